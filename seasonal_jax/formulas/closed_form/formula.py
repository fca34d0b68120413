"""Closed forms for a model, derived in SymPy."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import sympy
from jax import Array

from ...display import text_table
from ...errors import InputError, SolveError, suggest
from ...models.base import Model
from ...models.named.base import NamedModel
from ...models.named.compartments import Compartments
from ...models.named.matrix import NamedMatrix
from ...models.named.renewal import NamedRenewal
from ...models.renewal import Renewal
from ...numerics.checks import concrete
from ...numerics.types import Real
from ...status import Status
from ...symbolic.arithmetic import operand
from ...symbolic.numeric import translate
from ...symbolic.printing import as_latex, as_text, latex_text
from ...thresholds.api import growth_rate
from ...thresholds.renewal.unforced import lotka_root
from ..expansion.expansion import require_order
from . import compartments, renewal
from .derivation import Derivation

MAX_ORDER = 12

_LARGEST_GRID = 8
_LEAST_LEFT = 1e-7  # of terms that cancel, which keeps eight digits
_MOST_STATES = 12
_LATEX_LABELS = {
    "disease_free": r"x_0",
    "next_generation_matrix": r"F V^{-1}",
    "R0": r"R_0",
    "growth_rate": r"r",
}


class Formulas(Mapping[str, sympy.Basic]):
    """What `formula` returns: SymPy expressions by name, with `notes` on them and on any gaps."""

    def __init__(self, derivation: Derivation) -> None:
        own = {sympy.Symbol(s.name): s for s in getattr(derivation.model, "own_symbols", ())}
        self._derivation = derivation
        self._results = {key: result.xreplace(own) for key, result in derivation.results.items()}
        self.notes = tuple(derivation.notes)

    def __getitem__(self, key: str) -> sympy.Basic:
        if key not in self._results:
            known = ", ".join(self._results)
            raise KeyError(f"There is no formula {key!r}, only {known}. {' '.join(self.notes)}")
        return self._results[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_jax(self, key: str) -> Callable[..., Array]:
        """One formula as a differentiable function of keyword arguments named as its symbols are.

        Parameters that are left out keep the model's values, and `r0` follows from them.
        """
        if key not in self:
            message = f"There is no formula {key!r}. {suggest(key, self)}"
            raise InputError(" ".join([message, *self.notes]))
        derivation, result = self._derivation, self._derivation.results[key]
        if result.has(sympy.LambertW):  # JAX has no Lambert W
            result = derivation.r0
        is_matrix = isinstance(result, sympy.MatrixBase)
        program = translate(result if is_matrix else [result])
        further = program.names - {*derivation.model.parameters, derivation.r0.name}

        def function(**given: Real) -> Array:
            if missing := sorted(further - set(given)):
                raise InputError(f"The formula {key!r} needs a value for {', '.join(missing)}.")
            model = derivation.model.with_parameters(
                **{name: value for name, value in given.items() if name not in further}
            )
            values = model.parameters | {name: jnp.asarray(given[name]) * 1.0 for name in further}
            if derivation.r0.name in program.names:
                values[derivation.r0.name] = operand(_unforced_growth_rate(model))
            entries = jnp.stack(jnp.broadcast_arrays(*program.separately(values)), axis=-1)
            if derivation.spans and key.startswith("growth_rate_"):
                entries = entries * _unless_cancelled(derivation, key, model)
            return entries.reshape(*entries.shape[:-1], *(result.shape if is_matrix else ()))

        return function

    def latex(self, key: str | None = None) -> str:
        """One formula as LaTeX mathematics, or all of them as an `aligned` environment."""
        if key is not None:
            return as_latex(self[key])
        lines = [rf"{self._latex_label(name)} &= {self.latex(name)}" for name in self]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _is_unforced(self, key: str) -> bool:
        """Whether the formula leaves out seasons that the model has."""
        model = self._derivation.model
        seasonal = model.period is not None and not isinstance(model, NamedMatrix)
        return seasonal and key in ("disease_free", "next_generation_matrix", "R0", "growth_rate")

    def _latex_label(self, key: str) -> str:
        quantity, _, power = key.rpartition("_")
        if key == "transform":
            index = self._derivation.n if self[key].has(self._derivation.n) else sympy.S.Zero
            return rf"\varphi_{{{as_latex(index)}}}({as_latex(self._derivation.s)})"
        if power.isdigit():
            return f"R_{{0,{power}}}" if quantity == "R0" else f"r_{{{power}}}"
        return _LATEX_LABELS.get(key, key) + latex_text(" without seasons") * self._is_unforced(key)

    def _repr_latex_(self) -> str:
        notes = "".join(rf" \\ &{latex_text(note)}" for note in self.notes)
        return "$$" + self.latex().replace("\n\\end{aligned}", notes + "\n\\end{aligned}") + "$$"

    def __repr__(self) -> str:
        blocks = []
        for key, result in self.items():
            label = key + " (without seasons)" * self._is_unforced(key)
            if key == "transform":
                n, s = self._derivation.n, self._derivation.s
                label += f" phi_{n if result.has(n) else 0}({s})"
            if not isinstance(result, sympy.MatrixBase):
                rows = [[as_text(result)]]
            elif key == "disease_free":
                named = zip(self._derivation.uninfected, result, strict=True)
                rows = [[name, "=", as_text(value)] for name, value in named]
            elif result.cols <= _LARGEST_GRID:
                rows = [[*map(as_text, row)] for row in result.tolist()]
            else:
                entries = sorted(result.todok().items())
                rows = [[f"row {i + 1}, column {j + 1}:", as_text(x)] for (i, j), x in entries]
            blocks.append(text_table(label, rows))
        if self.notes:
            blocks.append(text_table("Notes", zip(self.notes)))
        return "\n".join(blocks)


def _unforced_growth_rate(model: Any) -> Array:
    if isinstance(model, Compartments):
        return growth_rate(model.with_constant_forcings(dict.fromkeys(model.forcings(), 1.0)))
    means = [model.forcings()[name].mean for name in model.spec.seasons]
    root, status = jax.jit(lotka_root)(model.linear().kernel, jnp.prod(jnp.array(means)))
    return root * jnp.where(status == Status.OK, 1.0, jnp.nan)


def _unless_cancelled(derivation: Derivation, key: str, model: NamedModel) -> Array:
    """1, unless r₀ is so near 0 that the derivatives of (1 − exp(−r₀L)) / r₀ lose their digits."""
    spans = jnp.array(translate(derivation.spans)(model.parameters))
    nearness = jnp.abs(_unforced_growth_rate(model)) * spans.max()
    enough = nearness ** (int(key.rpartition("_")[2]) // 2 + 1) > _LEAST_LEFT
    if (known := concrete(enough)) is not None and not known:
        raise SolveError(
            f"Cannot evaluate the formula {key!r}: this near the threshold it is nearly 0 / 0, "
            "and rounding swamps it. sj.expansion gives the number."
        )
    return jnp.where(enough, 1.0, jnp.nan)


def formula(model: Model, order: int = 2) -> Formulas:
    """Closed forms in the model's own symbols and units, as a mapping of SymPy expressions.

    The keys that apply are "disease_free", "F", "V", "next_generation_matrix", "R0" and
    "growth_rate" (all but F and V without seasons), "transform" (φₙ(s)), and the coefficients of
    the sinusoid's amplitude up to the power `order`: "R0_2", "growth_rate_2", "R0_4" and so on.
    `.notes` says what has no closed form, `.latex()` prints, and `.to_jax(key)` gives a function.

    >>> formulas = sj.formula(sj.load_model("plain_sir"))
    >>> formulas["R0"], float(formulas.to_jax("growth_rate")(beta=0.5))
    (beta/gamma, 0.4)
    """
    order = require_order(order, MAX_ORDER)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model)):
        raise InputError("Call formula outside jit, vmap and grad, and use its `to_jax` in them.")
    if isinstance(model, Renewal):
        model = renewal.with_names(model)
    if isinstance(model, Compartments):
        if model.spec.strata and model.spec.infected_size > _MOST_STATES:
            raise InputError(
                f"With {model.spec.infected_size} infected states the formulas would be far too "
                f"long; the limit with strata is {_MOST_STATES}. sj.sensitivity gives the numbers."
            )
        model = model.written_out()
    derivations: dict[type, Callable[[Derivation], None]] = {
        Compartments: compartments.derive,
        NamedMatrix: compartments.derive_for_matrices,
        NamedRenewal: renewal.derive,
    }
    if type(model) not in derivations:
        raise InputError(
            f"A {type(model).__name__} has no symbols to write formulas in. Describe the model in "
            "a model file, with sj.Compartments or with sj.Renewal."
        )
    derivation = Derivation(model, order)  # type: ignore[arg-type]
    derivations[type(model)](derivation)
    return Formulas(derivation)
