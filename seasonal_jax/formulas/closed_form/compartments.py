"""Closed forms for compartment models and for matrix models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from ...errors import InputError
from ...models.spec.amounts import in_order_of_use
from ...status import Status
from ...symbolic.algebra import dominant_eigenvalue, numbers, right_divide, tidy
from ...symbolic.numeric import translate
from .derivation import Derivation

State = dict[sympy.Symbol, sympy.Expr]

_T = sympy.Symbol("t")
_TOO_HARD = "No closed form was found for {}. It is {}; sj.threshold gives the number."


def derive(derivation: Derivation) -> None:
    """Record F, V, the next-generation matrix, R0 and r, and what a renewal form adds."""
    model: Any = derivation.model
    if model.spec.clocks.keys() & model.spec.rate_sources:
        raise InputError(
            "There are no formulas for pulses, or for a rate with a floor, a remainder or a "
            'condition on t. Such a term can be written as a forcing of type = "steps".'
        )
    derivation.notes.append(
        f"Rows and columns are {', '.join(model.infected)}. "
        f"New infections are {', '.join(model.new_infections)}."
    )
    F, V = (_entrywise(derivation.plain, matrix) for matrix in model.linearisation())
    equations = _equations_behind(derivation, _symbols_in(F, V))
    seasonal = {_T, *derivation.means()}
    moves = any(rate.free_symbols & seasonal for rate in equations.values())
    state = derivation.attempt(_disease_free_state, derivation, equations) if equations else {}
    if state is None:
        names = ", ".join(symbol.name for symbol in equations)
        derivation.notes.append(
            f"No closed form was found for the disease-free state: {names} stay."
        )
        derivation.values |= {symbol.name: 1.0 for symbol in equations}
    elif state:
        derivation.uninfected = [symbol.name for symbol in state]
        derivation.notes.append(
            f"The disease-free state is that of {', '.join(derivation.uninfected)}."
        )
        derivation.results["disease_free"] = sympy.ImmutableMatrix(list(state.values()))
    at_rest = [_entrywise(lambda entry: entry.xreplace(state or {}), each) for each in (F, V)]
    at_rest = [derivation.attempt(_entrywise, tidy, each) or each for each in at_rest]
    if moves:
        derivation.notes.append(
            "The disease-free state is seasonal, so F and V keep its compartments."
        )
    derivation.results["F"], derivation.results["V"] = (F, V) if moves else at_rest
    F0, V0 = (
        derivation.attempt(_entrywise, lambda x: _unforced(derivation, x), each) for each in at_rest
    )
    if F0 is None or V0 is None or _T in _symbols_in(F0, V0):
        derivation.notes.append(
            "The rates depend on t, and have no mean over a period in closed form."
        )
        return
    _add_thresholds(derivation, F0, V0)
    if not moves:
        _add_renewal_form(derivation, at_rest[0], at_rest[1], F0)


def _add_thresholds(derivation: Derivation, F: sympy.Matrix, V: sympy.Matrix) -> None:
    K = derivation.attempt(right_divide, F, V)
    if K is not None and K.has(sympy.zoo, sympy.nan):
        derivation.notes.append("R0 is infinite, because nobody leaves one of the infected stages.")
    else:
        K = K if K is None else derivation.attempt(_entrywise, tidy, K) or K
        derivation.record(
            "next_generation_matrix", K, "F V^-1 is too large to work out in symbols."
        )
        _add_number(derivation, K)
    rate = derivation.attempt(dominant_eigenvalue, F - V, derivation.values, False)
    missing = _TOO_HARD.format("the growth rate", "the largest real eigenvalue of F - V")
    derivation.record("growth_rate", rate, missing)


def _add_number(derivation: Derivation, K: sympy.Matrix | None) -> None:
    number = (
        None if K is None else derivation.attempt(dominant_eigenvalue, K, derivation.values, True)
    )
    derivation.record("R0", number, _TOO_HARD.format("R0", "the spectral radius of F V^-1"))


def _add_renewal_form(
    derivation: Derivation, F: sympy.Matrix, V: sympy.Matrix, F0: sympy.Matrix
) -> None:
    """With one way in, and seasons only as a factor on F, φ(s) is an entry of F (V + s)⁻¹."""
    seasons = sorted({_T, *derivation.means()} & _symbols_in(F, V), key=str)
    rows, factor = {row for row, _ in F0.todok()}, sympy.Mul(*seasons)
    bare = _entrywise(lambda entry: sympy.factor_terms(entry) / factor, F)
    if len(rows) != 1 or _T in seasons or _symbols_in(bare, V).intersection(seasons):
        if seasons:
            derivation.notes.append(
                "There is no transform or series in symbols, which needs one compartment of new "
                "infections and a forcing that multiplies all of F. sj.expansion gives numbers."
            )
        return
    (row,) = rows

    def entry(s: sympy.Expr) -> sympy.Expr:
        return right_divide(bare[row, :], V + s * sympy.eye(V.rows))[row]

    transform, total = (derivation.attempt(entry, s) for s in (derivation.s, sympy.S.Zero))
    if transform is not None and total is not None and "R0" in derivation.results:
        derivation.add_series(tidy(transform), tidy(total), [season.name for season in seasons])


def _entrywise(function: Callable[[sympy.Expr], sympy.Expr], matrix: sympy.Matrix) -> sympy.Matrix:
    entries = {place: function(entry) for place, entry in matrix.todok().items()}
    return sympy.ImmutableMatrix(sympy.SparseMatrix(*matrix.shape, entries))


def _symbols_in(*matrices: sympy.Matrix) -> set[sympy.Symbol]:
    entries = {entry for matrix in matrices for entry in matrix.todok().values()}
    return set().union(*(entry.free_symbols for entry in entries))


def _unforced(derivation: Derivation, expression: sympy.Expr) -> sympy.Expr:
    """The expression with each forcing at its mean, averaged over t where that can be done."""
    period = derivation.model.spec.table.period
    expression = expression.xreplace(derivation.means())
    if period is None or not expression.has(_T):
        return expression
    turn = sympy.Dummy(real=True)
    phased = expression.xreplace({_T: turn * derivation.amount(period)}).expand()
    mean = sympy.integrate(phased, (turn, 0, 1))
    return expression if mean.has(sympy.Integral, sympy.Piecewise) else tidy(mean)


def _equations_behind(derivation: Derivation, symbols: set[sympy.Symbol]) -> State:
    """The disease-free equations of the compartments among `symbols`, and of all that they read."""
    every = derivation.model.disease_free_equations()  # type: ignore[attr-defined]
    found, pending = {}, [symbol.name for symbol in symbols]
    while pending:
        if (name := pending.pop()) in every and name not in found:
            found[name] = derivation.plain(every[name])
            pending += [symbol.name for symbol in found[name].free_symbols]
    return {sympy.Symbol(name): found[name] for name in every if name in found}


def _guess(derivation: Derivation) -> State:
    network: Any = derivation.model.spec
    known = {_T: derivation.amount(network.table.start)}
    for name in in_order_of_use(network.initial_rules, "initial"):
        if name in network.initial:
            known[sympy.Symbol(name)] = derivation.amount(network.initial[name]).xreplace(known)
    amounts = network.table.disease_free
    if amounts is None:
        amounts = {name: name for name in network.names if name not in network.infected}
    guess = {name: derivation.amount(amounts.get(name, 0.0)) for name in network.names}
    for row, rows in network.drawn_on.items() if network.table.disease_free is None else ():
        name, homes = network.names[row], [network.names[each] for each in rows]
        sizes = list(map(sympy.Symbol, homes))
        for home, size in zip(homes, sizes, strict=True):
            guess[home] += sympy.Symbol(name) * size / sum(sizes)
    return {sympy.Symbol(name): size.xreplace(known) for name, size in guess.items()}


def _disease_free_state(derivation: Derivation, equations: State) -> State | None:
    """The steady state that is reached from the model's guess."""
    names, guess = list(equations), _guess(derivation)
    start = sympy.Matrix([guess[name] for name in names])
    rates = [_unforced(derivation, rate) for rate in equations.values()]
    if start.has(*derivation.means()) or any(rate.has(_T) for rate in rates):
        return None
    if not any(rates):
        return {name: tidy(guess[name]) for name in names}
    # A combination of the rates that vanishes in every state is a conserved total.
    terms = [sympy.expand(rate).as_coefficients_dict(*names) for rate in rates]
    shapes = dict.fromkeys(shape for each in terms for shape in each)
    coefficients = sympy.Matrix([[each.get(shape, 0) for each in terms] for shape in shapes])
    totals = [law.dot(sympy.Matrix(names) - start) for law in coefficients.nullspace(simplify=True)]
    # Which solution is reached depends on the values, so follow the equations and see.
    program, letters = translate(rates), [name.name for name in names]
    reached = solve_ivp(
        lambda _, y: program(derivation.values | dict(zip(letters, y, strict=True))),
        (0, 1e10),
        first := numbers(start, derivation.values),
        method="LSODA",
        rtol=1e-8,
        atol=1e-14 * (first.max() or 1),
    ).y[:, -1]
    solutions = sympy.solve(rates + totals, names, dict=True, simplify=False, check=False)
    for solution in solutions:
        found = [tidy(solution.get(name, name)) for name in names]
        if not sympy.Matrix(found).has(*names, sympy.LambertW) and np.allclose(
            numbers(found, derivation.values),
            reached,
            rtol=1e-5,
            atol=1e-10 * max(*reached, *first),
        ):
            if len(solutions) > 1:
                derivation.notes.append(
                    "There are several disease-free states. These formulas are for the one that "
                    "the present values reach, and do not hold for values that reach another."
                )
            return dict(zip(names, found, strict=True))
    return None


def derive_for_matrices(derivation: Derivation) -> None:
    """Record R0 and r of a matrix model, seasons included (Bacaër & Ait Dads 2011, section 4)."""
    spec: Any = derivation.model.spec
    matrices = {
        name: [
            sympy.Matrix([[*map(derivation.amount, row)] for row in matrix]).xreplace({_T: t})
            for t, matrix in enumerate(by_season)
        ]
        for name, by_season in spec.matrices.items()
    }
    if "projection" in matrices:
        derivation.notes.append(f"There is no R0: {Status.NO_REPRODUCTION_NUMBER.message}")
    if any(_symbols_in(*each) & set(derivation.means()) for each in matrices.values()):
        derivation.notes.append("There are no closed forms for matrices that read a forcing.")
        return
    if "projection" in matrices:
        steps = matrices["projection"]
    else:
        _add_matrix_number(derivation, **matrices)
        steps = [a + b for a, b in zip(*matrices.values(), strict=True)]
    # Any season may begin the period, and the one with fewest stages gives the smallest product.
    first = spec.stages.index(min(spec.stages))

    def rate() -> sympy.Expr | None:
        year = sympy.prod((steps[first:] + steps[:first])[::-1])
        factor = dominant_eigenvalue(year, derivation.values, True)
        return None if factor is None else sympy.log(factor) / len(steps)

    found = derivation.attempt(rate)
    if found is sympy.zoo:
        derivation.notes.append("There is no growth rate, because every lineage comes to an end.")
        return
    missing = _TOO_HARD.format("the growth rate", "that of the product of the seasons' matrices")
    derivation.record("growth_rate", found, missing)


def _add_matrix_number(
    derivation: Derivation, births: list[sympy.Matrix], survival: list[sympy.Matrix]
) -> None:
    seasons, size = len(births), births[0].rows
    F, V = sympy.diag(*births), -sympy.diag(*survival)
    for index in range(seasons * size):
        V[index, (index + size) % (seasons * size)] += 1
    derivation.results["F"], derivation.results["V"] = F.as_immutable(), V.as_immutable()
    derivation.notes.append(
        "Rows and columns run over the types within each season. Seasons are kept."
    )
    # Shifting the rows of both by a season puts the identity on the diagonal of V.
    shifted = [(index - size) % (seasons * size) for index in range(seasons * size)]
    K = derivation.attempt(lambda: _entrywise(tidy, right_divide(F[shifted, :], V[shifted, :])))
    _add_number(derivation, K)
