"""R0 of `flu_stages` where the continued fraction fails, beside SciPy's power method on `flu_seir`.

Each figure is for one eager call of `sj.reproduction_number`, which tries the continued fraction
before it turns to the positive eigenfunction.
"""

from functools import partial

import seasonal_jax as sj

from . import monodromy_rival
from .harness import best_time, report, seconds


def main() -> None:
    model = sj.load_model("flu_stages")
    for index, (latent, infectious, eps) in enumerate([(0.5, 1, 1), (1.5, 1.5, 1), (0.5, 1, 0.5)]):
        values = {"eps": eps, "latent": latent, "infectious": infectious, "mean_r0": 1.5}
        ours = partial(sj.reproduction_number, model.with_parameters(**values))
        theirs = partial(monodromy_rival.reproduction_number, **values)
        if not index:
            report("First call, with compilation", seconds(ours), "s")
        label, time = f"Stages of {latent} and {infectious} days, ε = {eps}", best_time(ours, 100)
        report(label, 1e3 * time, "ms")
        report("  relative difference from SciPy", abs(ours() / theirs() - 1), at_most=1e-8)
        report("  faster than SciPy", best_time(theirs, 10) / time, "×", at_least=10)
