"""Check the keys of `[fit]` against one another."""

from collections.abc import Callable, Iterator

from ...symbolic.arrays import Axes
from .amounts import amounts_in
from .messages import Key, blame, fault
from .schema import FitTable
from .strata import Strata


def read_fit(
    fit: FitTable, strata: Strata, require_parameter: Callable[[Key, str], None]
) -> Iterator[tuple[Key, float | str | None, Axes | None]]:
    """Each amount with its key, and the axes over which it may vary: any, if they are None."""
    if fit.observe is None and not fit.series:
        raise fault(("fit",), "The key observe is missing.")
    for word, given in (("observe", fit.observe), ("by", fit.by), ("scale", fit.scale != 1)):
        if fit.series and given not in (None, False):
            raise fault(("fit", word), "Each [[fit.series]] has its own. Move it there.")
    for place, each in fit.observed.items():
        if each.likelihood is None:
            raise fault(place, "The key likelihood is missing.")
        if each.by is not None:
            with blame((*place, "by")):
                strata.axis(each.by)
        yield (*place, "scale"), each.scale, None
    for word, amount in (("from", fit.from_), ("to", fit.to)):
        yield ("fit", word), amount, ()
    for name, bounds in fit.estimate.items():
        require_parameter(("fit", "estimate", name), name)
        for key, amount in amounts_in(bounds, ("fit", "estimate", name)):
            yield key, amount, ()
