"""Which methods serve `LinearODE` and `Compartments`, and in which order."""

from functools import partial

from ...errors import InputError, suggest
from ...models.linear_ode import LinearODE
from ...numerics.attempts import Attempt, Estimate, Use
from ...numerics.linear import SMALL
from ...numerics.stepping import Stepping
from ...status import Method, Status
from . import floquet, one_type, power, power_in_step, small_matrix, unforced
from .linearise import OdeModel, is_constant
from .monodromy import EXPLICIT, ROBUST
from .structure import structure
from .system import LARGE, MOST_WRITTEN_OUT

METHODS = ("auto", "floquet")
_STEPPINGS = Stepping("explicit", 1e-11, 8192), Stepping("implicit", 3e-11, 4096)


def attempts(model: OdeModel, quantity: str, method: str) -> tuple[Attempt, ...]:
    """The methods to try, cheapest first."""
    if method not in METHODS:
        raise InputError(
            f"Unknown method {method!r} for a compartment model. {suggest(method, METHODS)}"
        )
    size = model.size if isinstance(model, LinearODE) else model.spec.infected_size
    has_strata = not isinstance(model, LinearODE) and bool(model.spec.strata)
    at_once = Attempt(unforced.solve, vectorised=size <= 4 * LARGE, settings=(quantity,))
    if is_constant(model) and not (has_strata and size > 8 * LARGE):
        return (at_once,)
    # A periodic disease-free state has forward derivatives only.
    orbit = not isinstance(model, LinearODE) and structure(model.spec).read.is_seasonal
    general = partial(Attempt, mode="forward" if orbit else "reverse", heavy=size > 4 * LARGE)
    one_vector = partial(general, power.solve, arguments=(quantity != "R0",), highest_order=1)
    explicit, implicit = (one_vector(settings=(stepping,)) for stepping in _STEPPINGS)
    robust = general(floquet.solve, settings=(quantity, ROBUST), heavy=True)
    first = (_in_step(size, quantity), explicit) if has_strata and not orbit else (explicit,)
    if has_strata and size > MOST_WRITTEN_OUT:
        return *first, Attempt(_too_large)
    if is_constant(model):
        return *first, at_once
    if size > LARGE:
        return *first, implicit, general(floquet.solve, settings=(quantity, EXPLICIT)), robust
    if orbit or has_strata or (not isinstance(model, LinearODE) and model.spec.pulsed_infected):
        return *first, robust
    side_by_side = partial(Attempt, vectorised=True, settings=(quantity,))
    if size == 1:
        return side_by_side(one_type.solve), robust
    pays = Use.REPEATEDLY if size <= SMALL else Use.IN_SWEEPS
    return side_by_side(small_matrix.solve, pays=pays), explicit, robust


def _in_step(size: int, quantity: str) -> Attempt:
    # A block's vectors fill the cache, and share the cost of starting each operation.
    block = min(max(2 ** (2**13 // size).bit_length() // 2, 8), 256)
    settings = (quantity != "R0",)
    return Attempt(
        power_in_step.solve,
        "forward",
        True,
        settings,
        highest_order=0,
        pays=Use.IN_SWEEPS,
        block=block,
    )


def _too_large(model: OdeModel) -> Estimate:
    return Estimate(0.0, 0.0, Status.TOO_LARGE, Method.NONE)
