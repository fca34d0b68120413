"""What the derivations for each kind of model share: symbols, results and remarks."""

from collections.abc import Callable
from typing import TypeVar

import sympy

from ...errors import InputError
from ...models.named.base import NamedModel
from ...models.spec.schema import PointsTable, SinusoidTable, StepsTable
from ...symbolic.algebra import is_short, tidy
from ...symbolic.budget import within
from ...symbolic.continued_fraction import root_series
from ...symbolic.conversion import Power
from ...symbolic.printing import as_text

Result = TypeVar("Result")

_SECONDS = 2.0
_LONGEST_SERIES = 200_000


class Derivation:
    """Collects the formulas of one model, in plain symbols named as its parameters are."""

    def __init__(self, model: NamedModel, order: int) -> None:
        self.model, self.order = model, order
        self.values = {name: float(value) for name, value in model.parameters.items()}
        self.results: dict[str, sympy.Basic] = {}
        self.notes: list[str] = []
        self.uninfected: list[str] = []  # the rows of the result "disease_free"
        # The durations L for which the transform holds (1 − exp(−sL)) / s, or the like.
        self.spans: list[sympy.Expr] = []
        self._plain = {real: sympy.Symbol(name) for name, real in model.spec.symbols.items()}
        self.s, self.n, self.r0 = map(self._unused, ("s", "n", "r0"))

    def _unused(self, name: str) -> sympy.Symbol:
        while name in self.model.spec.kinds:
            name += "_"
        return sympy.Symbol(name)

    def plain(self, expression: sympy.Basic) -> sympy.Basic:
        """An expression without assumptions, so that `subs({"beta": 2})` finds its symbols."""

        def harmless(node: sympy.Basic) -> bool:
            if not isinstance(node, Power) or node.args[0] == sympy.E:
                return False
            return not node.args[1].is_number or all(
                power.args[1].is_number and abs(power.args[1]) <= 20
                for power in node.atoms(Power, sympy.Pow)
            )

        return expression.xreplace(self._plain).replace(harmless, lambda x: sympy.Pow(*x.args))

    def amount(self, amount: float | str) -> sympy.Expr:
        """A number or an expression of the model's file."""
        return self.plain(self.model.spec.symbolic(("definitions",), amount))

    def means(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The mean of each forcing over the period."""
        table, means = self.model.spec.table, {}
        for name, forcing in table.forcing.items():
            mean = sympy.S.One
            if isinstance(forcing, PointsTable):
                raise InputError(
                    f"There are no formulas for [forcing.{name}], which is a {forcing.type} of "
                    "points. sj.threshold and sj.sensitivity give the numbers."
                )
            if isinstance(forcing, StepsTable):
                period, starts = self.amount(table.period), [*map(self.amount, forcing.starts)]
                spans = zip(forcing.values, starts, [*starts[1:], starts[0] + period], strict=True)
                mean = tidy(sympy.Add(*(self.amount(v) * (b - a) for v, a, b in spans)) / period)
            means[sympy.Symbol(name)] = mean
        return means

    def attempt(self, work: Callable[..., Result], *arguments: object) -> Result | None:
        """The result of some algebra, unless it takes long or is too long to read."""
        result = within(_SECONDS, work, *arguments)
        if isinstance(result, sympy.MatrixBase):
            return result if is_short(result.todok().values()) else None
        return None if isinstance(result, sympy.Basic) and not is_short([result]) else result

    def record(self, key: str, result: sympy.Basic | None, otherwise: str) -> None:
        """Keep a result, or the remark on why there is none."""
        if result is None:
            self.notes.append(otherwise)
        else:
            self.results[key] = result

    def add_series(self, transform: sympy.Expr, total: sympy.Expr, seasons: list[str]) -> None:
        """Record φₙ(s) and the series in ε. `transform` is φ₀(s), and `total` is φ₀(0)."""
        table, s = self.model.spec.table, self.s
        if not seasons:
            self.results["transform"] = transform
            return
        shift = 2 * sympy.pi * sympy.I / self.amount(table.period)
        self.results["transform"] = transform.xreplace({s: s + self.n * shift})
        if len(seasons) > 1 or not isinstance(table.forcing[seasons[0]], SinusoidTable):
            self.notes.append("There is no series in the amplitude, which needs a single sinusoid.")
            return

        def for_number(n: int, k: int) -> sympy.Expr:
            """dₙ = R0 / φₙ(0) − 1."""
            inverse = 1 / (transform.xreplace({s: n * shift}) if n else total)
            return (tidy(total * inverse - 1), inverse, sympy.S.Zero)[min(k, 2)]

        rate = self.results.get("growth_rate", self.r0)
        rate = rate if rate.is_rational_function() and not rate.has(sympy.LambertW) else self.r0

        def for_rate(n: int, k: int) -> sympy.Expr:
            """dₙ = 1 / φₙ(r) − 1."""
            derivative = sympy.diff(1 / transform - 1, s, k) / sympy.factorial(k)
            return sympy.factor_terms(derivative).subs(s, rate + n * shift)

        for quantity, taylor in (("R0", for_number), ("growth_rate", for_rate)):
            series = within(_SECONDS * 2, root_series, taylor, self.order) or {}
            for power in range(2, self.order + 1, 2):
                if power not in series or not is_short([series[power]], _LONGEST_SERIES):
                    self.notes.append(
                        f"The series of {quantity} is too long to derive from power {power} on. "
                        "sj.expansion gives its numbers."
                    )
                    break
                self.results[f"{quantity}_{power}"] = series[power]
        if self.order >= 2:
            amplitude = as_text(self.amount(table.forcing[seasons[0]].amplitude))  # type: ignore
            self.notes.append(
                f"R0_k and growth_rate_k multiply the k-th power of the amplitude, {amplitude}."
                + f" {self.r0} is the growth rate without seasons." * (rate == self.r0)
            )
