"""How many are ever infected."""

from collections.abc import Iterable
from typing import Any

from jax import Array

from ..errors import InputError
from ..numerics.checks import as_real
from ..numerics.driver import Estimate
from .problem import Problem, Times, solve, solve_or_raise, solvers

Among = str | Iterable[str] | None


def final_size(model: Any, until: Any = None, among: Among = None) -> Array:
    """Everyone infected at the start plus every later infection, in the model's own units.

    It is the limit as t → ∞, second waves included, or the count up to the time `until`, which a
    model with births or waning immunity needs. An infection is a flow from an uninfected
    compartment into an infected one; `among` keeps those into the compartments that it names.

    >>> sir = sj.load_model("plain_sir")
    >>> round(float(sj.final_size(sir)), 6)
    0.941203
    """
    return solve_or_raise(_problem(model, until, among), "size", "the final size")


def estimate(
    model: Any, until: Any = None, among: Among = None, first_only: bool = False
) -> Estimate:
    """The final size with its error and status. A failed solve is NaN and raises nothing.

    With `first_only`, only the cheapest method runs, and `NOT_CONVERGED` marks what it left.
    """
    return solve(_problem(model, until, among), "size", first_only)


def why_no_final_size(model: Any, among: Among = None) -> str | None:
    """Why the model has no final size without `until`, or None if nothing known says so."""
    try:
        problem, module = _problem(model, None, among), solvers(model)
        module.require_solvable(problem)
        return module.why_no_final_size(model, problem.among)
    except InputError as error:
        return str(error)


def _problem(model: Any, until: Any, among: Among) -> Problem:
    solvers(model)
    if isinstance(among, str):
        among = [among]
    if among is not None and not isinstance(among, Iterable):
        raise InputError(f"among must be a list of compartments, but is {among!r:.60}.")
    end = None if until is None else Times(as_real(until, "until"), model.start, "until")
    return Problem(model, end, None if among is None else tuple(sorted(map(str, among))))
