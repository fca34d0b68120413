"""How many are ever infected."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from jax import Array

from ..errors import InputError
from ..models.named.base import NamedModel
from ..numerics.checks import as_real
from ..numerics.types import Real
from .methods import solve_or_raise, solvers
from .problem import Problem, Times

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver

Among = str | Iterable[str] | None


def final_size(
    model: NamedModel,
    until: Real | None = None,
    among: Among = None,
    solver: "AbstractAdaptiveSolver | None" = None,
    by: str | None = None,
) -> Array:
    """Everyone infected at the start plus every later infection, in the model's own units.

    It is the limit as t → ∞, second waves included, or the count up to the time `until`, which a
    model needs if births or waning immunity keep the disease endemic.
    An infection is a flow from an uninfected compartment into an infected one; `among` keeps those
    into the compartments that it names.
    For a compartment model, `solver` may be an adaptive solver of diffrax. With `by`, the name of a
    stratum, there is one entry for each group; compartments without that stratum are left out.

    >>> sir = sj.load_model("plain_sir")
    >>> round(float(sj.final_size(sir)), 6)
    0.941203
    """
    problem = problem_of(model, until, among)
    if by is None:
        return solve_or_raise(problem, "size", "the final size", solver)
    model.spec.strata.axis(by)
    return solve_or_raise(problem._replace(by=(by,)), "size_by_group", "the final size", solver)


def why_no_final_size(model: NamedModel, among: Among = None, invades: bool = False) -> str | None:
    """Why the model has no final size without `until`, or None if nothing known says so.

    `invades` says that R0 is known to be above 1.
    """
    try:
        problem, module = problem_of(model, None, among), solvers(model)
        module.require_solvable(problem)
        return module.why_no_final_size(model, problem.among, invades)
    except InputError as error:
        return str(error)


def problem_of(model: NamedModel, until: Real | None, among: Among) -> Problem:
    """What `final_size` solves."""
    solvers(model)
    if isinstance(among, str):
        among = [among]
    if among is not None and not isinstance(among, Iterable):
        raise InputError(f"among must be a list of compartments, but is {among!r:.60}.")
    end = None if until is None else Times(as_real(until, "until"), model.start, "until")
    return Problem(model, end, None if among is None else tuple(sorted(map(str, among))))
