"""From a growth rate to R0 and back, without seasons: R0 = φ₀(0) / φ₀(r), for any kernel."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..errors import InputError
from ..models.durations.basic import Duration
from ..models.kernels import GenerationTime, Kernel
from ..numerics.attempts import Attempt, Estimate, value_or_raise
from ..numerics.checks import Check, all_hold, as_real, enforce, finite, positive
from ..numerics.driver import cascade
from ..numerics.types import Number, Real, Scalar, Truth
from ..status import Method, Status
from .renewal.accuracy import ROUNDING, TOLERANCE, error_scale, judged, mean_age
from .renewal.unforced import lotka_root


def growth_to_reproduction_number(growth_rate: Real, kernel: Kernel | Duration) -> Array:
    """The R0 (no unit) that gives `growth_rate`, which is per unit of the kernel's time.

    `kernel` is a kernel, of which only the shape counts, or the distribution of the generation
    time. For SEIR this is (1 + r/b)(1 + r/c), as in Bacaër (2020).

    >>> seir = sj.Stages(1.0, latent=sj.Exponential(4), infectious=sj.Exponential(1))
    >>> round(float(sj.growth_to_reproduction_number(0.225, seir)), 4)
    2.3275
    """
    subject = _shape(kernel), as_real(growth_rate, "The growth rate")
    enforce(_rate_checks(*subject))
    return value_or_raise(cascade([Attempt(_to_number, vectorised=True)], subject), "R0")


def reproduction_number_to_growth(reproduction_number: Real, kernel: Kernel | Duration) -> Array:
    """The growth rate, per unit of the kernel's time, that `reproduction_number` gives.

    It is the inverse of `growth_to_reproduction_number`, and takes the same `kernel`.

    >>> round(float(sj.reproduction_number_to_growth(2.0, sj.Fixed(5))), 4)  # log(2) / 5
    0.1386
    """
    number = as_real(reproduction_number, "The reproduction number")
    enforce([positive(number, "The reproduction number")])
    found = cascade([Attempt(_to_rate, vectorised=True)], (_shape(kernel), number))
    return value_or_raise(found, "the growth rate")


def _shape(kernel: object) -> Kernel:
    if isinstance(kernel, Duration):
        return GenerationTime(1.0, kernel)
    if isinstance(kernel, Kernel):
        return kernel
    raise InputError(
        "Expected a kernel, such as sj.Stages(...), or a generation time, such as "
        f"sj.Gamma(mean=5, shape=3), but got {kernel!r:.80}."
    )


def _rate_checks(kernel: Kernel, rate: Number) -> list[Check]:
    return [
        finite(rate, "The growth rate"),
        Check(
            (rate >= 0) | (rate > kernel.abscissa),
            "Incidence cannot fall faster than the tail of the kernel, so the growth rate must be "
            "above minus the rate of that tail (at least 0 for a log-normal duration)",
            rate,
        ),
    ]


def _to_number(subject: tuple[Kernel, Array]) -> Estimate:
    kernel, rate = subject[0].factorised()[1], subject[1]
    number = kernel.laplace(0.0) / kernel.laplace(rate)
    error = _relative_error(kernel, rate) * number
    found = judged(number, error, TOLERANCE * number, number > 0, Method.EULER_LOTKA)
    return _unless(all_hold(_rate_checks(kernel, rate)), found)


def _to_rate(subject: tuple[Kernel, Array]) -> Estimate:
    kernel, number = subject[0].factorised()[1], subject[1]
    root, status = lotka_root(kernel, number / kernel.laplace(0.0))
    kernel, rate = lax.stop_gradient((kernel, root))
    discounted, slope = jax.jvp(kernel.laplace, (rate,), (jnp.ones(()),))
    error = _relative_error(kernel, rate) * discounted / -slope
    limit = TOLERANCE * error_scale(True, rate, mean_age(kernel))
    found = judged(root, error, limit, True, Method.EULER_LOTKA)
    found = found._replace(status=jnp.where(status == Status.OK, found.status, status))
    return _unless(positive(number, "The reproduction number").ok, found)


def _relative_error(kernel: Kernel, rate: Array) -> Scalar | float:
    """That of φ₀(0) / φ₀(rate)."""
    return ROUNDING + sum(kernel.laplace_error(s) / kernel.laplace(s) for s in (0.0, rate))


def _unless(valid: Truth, found: Estimate) -> Estimate:
    return found._replace(status=jnp.where(valid, found.status, Status.INVALID_INPUT))
