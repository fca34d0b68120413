import gc
import importlib.metadata
import os
from pathlib import Path

import hypothesis
import pytest

import seasonal_jax  # noqa: F401  (turns float64 on before any test builds an array)

# Most of the tests' time is compilation, which workers, subprocesses and later runs can share.
_CACHE = Path(__file__).parents[1] / ".pytest_cache" / "compiled"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Less optimisation saves more of it. CI also checks the references as users compile them.
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,while-loop-constant-sinking",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
# Tracing makes millions of lasting objects, which the collector would keep revisiting.
gc.set_threshold(200_000, 30, 30)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Choose methods and blocks as for a GPU, which `jax.export` alone would not."""
    from seasonal_jax.numerics.xla import executables

    executables.machine()  # It is remembered, and later tests need the true one.
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
