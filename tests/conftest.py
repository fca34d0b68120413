import os

import hypothesis

import seasonal_jax  # noqa: F401  (turns float64 on before any test builds an array)

os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
