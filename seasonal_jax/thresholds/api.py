"""R0 and the growth rate of any model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..display import html_table, known_digits, text_table
from ..errors import InputError, suggest
from ..models.base import Model
from ..models.periodic_matrix import is_projection
from ..numerics.attempts import Attempt, Estimate, Use, value_or_raise
from ..numerics.checks import concrete
from ..numerics.driver import cascade
from ..status import Method, Status
from .families import family, linear_model

QUANTITIES = {"R0": "R0", "growth_rate": "the growth rate"}


def require_quantity(quantity: str) -> None:
    """Raise unless `quantity` is "R0" or "growth_rate"."""
    if quantity not in QUANTITIES:
        raise InputError(f"Unknown quantity {quantity!r}. {suggest(quantity, QUANTITIES)}")


def attempts(model: Model, quantity: str, method: str = "auto") -> tuple[Attempt, ...]:
    """The methods to try on a `linear_model`, cheapest first. Raises if it has no such quantity."""
    require_quantity(quantity)
    return family(model, "methods").attempts(model, quantity, method)


def estimate(
    model: Model, quantity: str, method: str = "auto", use: Use = Use.REPEATEDLY
) -> Estimate:
    """`quantity` with its error and status. A failed solve is NaN and raises nothing."""
    model = linear_model(model)
    return cascade(attempts(model, quantity, method), model, use)


def reproduction_number(model: Model, method: str = "auto") -> Array:
    """R0: the factor by which infections multiply from one generation to the next in the long run.

    It has no unit, and describes the model before any intervention. `method` can be left alone:
    "auto" takes the fastest method that passes its error check.

    >>> round(float(sj.reproduction_number(sj.load_model("seis_fixed_latency"))), 6)
    1.131851
    """
    return value_or_raise(estimate(model, "R0", method), QUANTITIES["R0"])


def growth_rate(model: Model, method: str = "auto") -> Array:
    """r: early incidence is exp(rt) times a periodic function. It is per unit of the model's time.

    It describes the model before any intervention, and has the sign of R0 − 1.

    >>> round(float(sj.growth_rate(sj.load_model("seis_fixed_latency"))), 6)
    0.33517
    """
    return value_or_raise(estimate(model, "growth_rate", method), QUANTITIES["growth_rate"])


class Threshold(NamedTuple):
    """What `threshold` returns. Errors are absolute; statuses are `Status` codes."""

    reproduction_number: Array
    growth_rate: Array
    reproduction_number_error: Array
    growth_rate_error: Array
    reproduction_number_status: Array
    growth_rate_status: Array
    method_code: Array

    @property
    def status(self) -> Status | Array:
        """The worse of the two statuses: a `Status`, or an array of codes for a batch."""
        code = jnp.maximum(self.reproduction_number_status, self.growth_rate_status)
        known = concrete(code)
        return code if known is None or known.ndim else Status(int(known))

    @property
    def method(self) -> str | np.ndarray | Array:
        """The name of the method that gave R0 (or r, if there is none); an array for a batch."""
        known = concrete(self.method_code)
        if known is None:
            return self.method_code
        names = np.array([method.name.lower() for method in Method])[known]
        return names if known.ndim else str(names)

    def _rows(self) -> list[tuple[str, object]]:
        if concrete(self.method_code) is None or np.ndim(self.method_code):
            return list(self._asdict().items())

        def shown(value: Array, error: Array, code: Array) -> str:
            status = Status(int(code))
            if not status.succeeded:
                return f"none: {status.message}"
            return f"{known_digits(float(value), float(error))} ± {float(error):.0e}"

        return [
            ("R0", shown(*self[0:6:2])),
            ("growth rate", shown(*self[1:6:2])),
            ("method", self.method),
            ("status", Status(int(self.status)).name),
        ]

    def __repr__(self) -> str:
        return text_table("Threshold", self._rows())

    def _repr_html_(self) -> str:
        return html_table("Threshold", self._rows())


def threshold(model: Model, method: str = "auto") -> Threshold:
    """R0 and r (per unit of time) with error estimates, the method used and a status.

    A quantity that cannot be computed is NaN and its status says why; a model that is wrong in
    itself raises, where its values are concrete.

    >>> result = sj.threshold(sj.load_model("seis_fixed_latency"))
    >>> result.method, result.status.name, bool(result.reproduction_number_error < 1e-9)
    ('continued_fraction', 'OK', True)
    """
    model = linear_model(model)
    if is_projection(model):
        rate = _unless_wrong(model, "growth_rate", method)
        missing, status = jnp.asarray(np.nan, float), np.int32(Status.NO_REPRODUCTION_NUMBER)
        number = Estimate(missing, missing, jnp.asarray(status), rate.method)
    else:
        number, rate = _unless_wrong(model, "R0", method), estimate(model, "growth_rate", method)
    errors, statuses = (number.error, rate.error), (number.status, rate.status)
    return Threshold._make((number.value, rate.value, *errors, *statuses, number.method))


def _unless_wrong(model: Model, quantity: str, method: str) -> Estimate:
    """`estimate`, but a failure that is known to be the model's fault raises."""
    found = estimate(model, quantity, method)
    code = concrete(found.status)
    if code is not None and Status(int(code)).exception is InputError:
        value_or_raise(found, QUANTITIES[quantity])
    return found
