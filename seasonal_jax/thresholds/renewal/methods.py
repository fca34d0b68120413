"""Which methods serve a renewal model, and in which order."""

from functools import partial

from ...errors import InputError, Undefined, suggest
from ...models.forcing import NO_HARMONICS, Product, Sinusoid
from ...models.kernels import Stages
from ...models.renewal import Renewal
from ...models.table import NO_REPETITION
from ...numerics.attempts import Attempt, Use
from . import collocation, extinction, fourier, spectral, unforced
from .continued_fraction import root as continued_fraction

METHODS = ("auto", "continued_fraction", "fourier", "positive_eigenfunction")


def attempts(model: Renewal, quantity: str, method: str) -> tuple[Attempt, ...]:
    """The methods to try, cheapest first."""
    if method not in METHODS:
        raise InputError(
            f"Unknown method {method!r} for a renewal model. {suggest(method, METHODS)}"
        )
    forcing, kernel, settings = model.forcing, model.kernel, (quantity,)
    if forcing is None:
        return (Attempt(unforced.solve, vectorised=True, settings=settings),)

    if not forcing.repeats:
        raise Undefined(NO_REPETITION)

    fraction = partial(Attempt, continued_fraction.solve, vectorised=True)
    shallow, deep = (quantity, continued_fraction.SHALLOW), (quantity, continued_fraction.DEEP)
    fractions = (
        fraction(settings=shallow, highest_order=1, pays=Use.REPEATEDLY),
        fraction(settings=deep),
    )
    # These are slow to compile, so one compilation serves both quantities.
    growth = (quantity != "R0",)
    harmonic: tuple[Attempt, ...] = (
        Attempt(fourier.solve, "forward", arguments=growth, heavy=True),
    )
    adaptive = (Attempt(collocation.solve, "forward", arguments=growth, heavy=True),)
    one_chain = not isinstance(kernel, Stages) or len(kernel.infectious.parts) == 1
    fixed_grid = (Attempt(spectral.solve, arguments=growth),) * (forcing.smooth and one_chain)
    sinusoid = isinstance(forcing, Sinusoid)

    if method == "continued_fraction":
        if not sinusoid:
            raise InputError(
                f"The continued fraction needs a Sinusoid, but the forcing is {forcing!r}. "
                'Use method="auto" or "fourier".'
            )
        return fractions
    if isinstance(forcing, Product) and forcing.is_tabulated:
        if method == "fourier":
            raise InputError(NO_HARMONICS)
        harmonic = ()
    if method == "fourier":
        return harmonic
    if method == "positive_eigenfunction":
        return fixed_grid + adaptive
    if sinusoid:
        return fractions + fixed_grid + adaptive
    if forcing.smooth:
        return fixed_grid + harmonic + adaptive
    if (
        forcing.is_tabulated
    ):  # It is continuous, so its harmonics converge however many points it has.
        return *harmonic, Attempt(extinction.solve, "forward", arguments=growth), *adaptive
    return (Attempt(extinction.solve, "forward", arguments=growth), *adaptive, *harmonic)
