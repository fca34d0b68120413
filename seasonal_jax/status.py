"""How a solve ended, and by which method. The numbers are stored in files: never change one."""

from enum import IntEnum

from .errors import InputError, SeasonalError, SolveError


class Status(IntEnum):
    """The outcome for one element of a solve. `OK` and `TIE` carry a value; the others carry NaN.

    >>> sj.Status(0), sj.Status.OK.succeeded
    (<Status.OK: 0>, True)
    """

    OK = 0
    TIE = 1
    NOT_CONVERGED = 2
    INVALID_INPUT = 3
    NEGATIVE_RATE = 4
    NO_EXIT = 5
    NOT_PERIODIC = 6
    NO_DISEASE_FREE_STATE = 7
    NO_GROWTH_RATE = 8
    NO_FINAL_SIZE = 9
    INTEGRATION_FAILED = 10
    NEGATIVE_STATE = 11
    NOT_FINITE = 12
    SURVIVAL_ABOVE_ONE = 13
    TRUNCATED = 14
    NO_CROSSING = 15
    SEVERAL_CROSSINGS = 16
    OUT_OF_RANGE = 17
    NO_TRANSMISSION = 18
    IMPORTED_INFECTION = 19
    NOT_COMPUTED = 20
    NOT_UNIQUE = 21
    NO_REPRODUCTION_NUMBER = 22
    TOO_LARGE = 23
    DIES_OUT = 24
    NO_CYCLE = 25
    NO_SUCH_CYCLE = 26

    @property
    def succeeded(self) -> bool:
        """Whether a value comes with this status."""
        return self <= Status.TIE

    @property
    def message(self) -> str:
        """The cause, and the remedy where there is one."""
        return _MEANINGS[self][1]

    @property
    def exception(self) -> type[SeasonalError]:
        """What a call with concrete inputs raises for this status."""
        return _MEANINGS[self][0]


class Method(IntEnum):
    """The algorithm behind a value."""

    NONE = 0
    CONTINUED_FRACTION = 1
    FOURIER = 2
    POSITIVE_EIGENFUNCTION = 3
    EULER_LOTKA = 4
    NEXT_GENERATION_MATRIX = 5
    FLOQUET = 6
    MATRIX_PRODUCT = 7
    INTEGRATION = 8
    COLLOCATION = 9
    CLOSED_FORM = 10
    GALERKIN = 11


_MEANINGS: dict[Status, tuple[type[SeasonalError], str]] = {
    Status.OK: (SolveError, "the solve succeeded."),
    Status.TIE: (
        SolveError,
        "uncoupled groups tie for the largest value. The value is right, but it has a derivative "
        "only in directions that keep the tie.",
    ),
    Status.NOT_CONVERGED: (
        SolveError,
        "the method could not reach its tolerance in float64. If you named a method, use "
        '"auto". If the model holds a function that jumps, list the jumps in `breakpoints`.',
    ),
    Status.INVALID_INPUT: (
        InputError,
        "a parameter is out of range or not a number. Build the model with these values outside "
        "jit and vmap to see which.",
    ),
    Status.NEGATIVE_RATE: (
        InputError,
        "a rate or kernel entry is negative at some time. Check its sign over the whole period.",
    ),
    Status.NO_EXIT: (
        InputError,
        "there is an infected stage that nobody leaves, so R0 is infinite. Give it a positive "
        "rate of recovery, death or progression.",
    ),
    Status.NOT_PERIODIC: (
        InputError,
        "a rate depends on t but does not repeat with the stated period. Correct the period or "
        "the rate.",
    ),
    Status.NO_DISEASE_FREE_STATE: (
        SolveError,
        "the disease-free state does not settle to a steady or periodic state. Check that births "
        "and deaths balance, or start the search elsewhere with [disease_free].",
    ),
    Status.NO_GROWTH_RATE: (
        SolveError,
        "the growth rate does not exist, because R0 is below 1 and the kernel's tail is too heavy "
        "for the decline to be exponential. Use R0, or a duration with a lighter tail (gamma).",
    ),
    Status.NO_FINAL_SIZE: (
        InputError,
        "infections never end: births, waning immunity, reinfection or importation keep them "
        "going, so there is no final size. Pass `until` to count infections up to a time.",
    ),
    Status.INTEGRATION_FAILED: (
        SolveError,
        "the integration could not keep its tolerance within its limit of steps. Look for an "
        "extreme rate or a state that grows without bound, or shorten the time span.",
    ),
    Status.NEGATIVE_STATE: (
        InputError,
        "a compartment goes negative. Each flow's rate must vanish when its source is empty, and "
        "a pulse must not take more people than there are.",
    ),
    Status.NOT_FINITE: (
        InputError,
        "a rate is infinite or not a number. Look for a division by zero, or a logarithm or root "
        "of a negative number.",
    ),
    Status.SURVIVAL_ABOVE_ONE: (
        InputError,
        "survival is above 1: transitions create individuals. Count new ones as births or "
        "infections instead.",
    ),
    Status.TRUNCATED: (
        InputError,
        "`max_age` cuts off transmission that matters. Raise it; or, if transmission really ends "
        "there, make the function return 0 from that age on.",
    ),
    Status.NOT_UNIQUE: (
        SolveError,
        "uncoupled groups tie for the largest value, so there is no single eigenfunction. Solve "
        "each group as a model of its own.",
    ),
    Status.NO_CROSSING: (SolveError, "R0 does not cross 1 within the bounds. Widen them."),
    Status.SEVERAL_CROSSINGS: (
        SolveError,
        "R0 crosses 1 more than once within the bounds. Narrow them to one crossing.",
    ),
    Status.OUT_OF_RANGE: (SolveError, "the formula does not hold for these values."),
    Status.NO_TRANSMISSION: (
        SolveError,
        "no chain of infection goes on for ever (R0 is 0), so there is no finite answer.",
    ),
    Status.IMPORTED_INFECTION: (
        InputError,
        "infections arise while nobody is infected, so there is no disease-free state. Set the "
        "rate of importation to 0.",
    ),
    Status.TOO_LARGE: (
        SolveError,
        "this needs F and V as whole matrices, which is beyond the limit of 512 infected states. "
        "A larger model must not be stiff, infection must reach every group, and it has only R0 "
        "and r, with first derivatives. Use fewer groups, or couple them.",
    ),
    Status.DIES_OUT: (
        SolveError,
        "the disease dies out from this start, so there is no endemic cycle. Look at R0 and the "
        "final size instead.",
    ),
    Status.NO_CYCLE: (
        SolveError,
        "no stable cycle of up to 8 periods is reached from this start. The epidemics may be "
        "chaotic or have a longer cycle, or the population may never settle. Look at a long "
        "simulation, or give `periods` for a cycle that may be unstable.",
    ),
    Status.NO_SUCH_CYCLE: (
        SolveError,
        "no cycle of exactly this many periods was found from this start; a shorter one traced "
        "several times does not count. Leave `periods` out to see which cycle is reached.",
    ),
    Status.NOT_COMPUTED: (SolveError, "this point is not computed yet. Resume the sweep."),
    Status.NO_REPRODUCTION_NUMBER: (
        InputError,
        "`projection` does not tell births from survival, so the model has a growth rate but no "
        "generations and no R0. Write `births` and `survival` in its place, or ask only for "
        "growth_rate.",
    ),
}
