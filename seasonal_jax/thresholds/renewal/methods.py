"""Which methods serve a renewal model, and in which order."""

from functools import partial

from ...errors import InputError, suggest
from ...models.forcing import Sinusoid
from ...models.kernels import Stages
from ...models.renewal import Renewal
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

    fraction = partial(Attempt, continued_fraction.solve, vectorised=True)
    shallow, deep = (quantity, continued_fraction.SHALLOW), (quantity, continued_fraction.DEEP)
    fractions = (
        fraction(settings=shallow, highest_order=1, pays=Use.REPEATEDLY),
        fraction(settings=deep),
    )
    # These are slow to compile, so one compilation serves both quantities.
    growth = (quantity != "R0",)
    harmonic = (Attempt(fourier.solve, "forward", arguments=growth, heavy=True),)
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
    if method == "fourier":
        return harmonic
    if method == "positive_eigenfunction":
        return fixed_grid + adaptive
    if sinusoid:
        return fractions + fixed_grid + adaptive
    if forcing.smooth:
        return fixed_grid + harmonic + adaptive
    return (Attempt(extinction.solve, "forward", arguments=growth), *adaptive, *harmonic)
