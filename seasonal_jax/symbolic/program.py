"""Many expressions as one function of arrays, whose size does not grow with their number.

Each distinct subexpression is one step. Steps of the same form, such as one term for every pair of
age groups, are then carried out together as one operation on an array. So a model that a script
wrote out term by term compiles like one that was written with arrays.
"""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..numerics.sparse import Sparse
from ..numerics.types import Numbers, Real, RealOrComplex
from . import arithmetic
from .arrays import Axes, Layout, Operation
from .expression import Node

Values = Mapping[str, Real]
# Keys that stand for several names at once: their values are the rows of one array.
Vectors = Mapping[str, Sequence[str]]

# Up to this many steps and results, scalar code compiles as soon and runs faster.
_FEW_STEPS = 64
_SUMS = ("sum", "settled sum")
_CLIPPED = "(of a maximum)"


class Step(NamedTuple):
    """An operation on the results of earlier steps, or else an input or a constant."""

    operation: str
    operands: tuple[int, ...] = ()
    name: str = ""
    """That of an input, or a mark on the root of a maximum."""
    number: Real = 0.0
    """A constant, which may also be complex, or the exponent of a power that has one operand."""
    array: Operation | None = None


def _carry_out(step: Step, operands: Sequence[Real]) -> Real:
    if step.name == _CLIPPED:  # Where its operand rests at 0, an infinite slope must not meet that.
        xp, plain = arithmetic.library(*operands), step._replace(name="")
        at_rest = operands[0] == 0
        moving = _carry_out(plain, [xp.where(at_rest, 1.0, operands[0]), *operands[1:]])
        return xp.where(at_rest, 0.0, moving)
    if step.array is not None:
        return step.array(*operands)
    if step.operation in _SUMS:
        return arithmetic.total(operands, settle=step.operation == "settled sum")
    if step.operation == "power":
        return arithmetic.power(operands[0], operands[1] if operands[1:] else step.number)
    if step.operation in ("*", "/"):
        return operands[0] * operands[1] if step.operation == "*" else operands[0] / operands[1]
    return -operands[0] if step.operation == "-" else arithmetic.call(step.operation, operands)


class Graph:
    """The steps of a program while it is built. Each method returns the number of a step."""

    def __init__(self, varying: Collection[str] = (), layout: Layout | None = None) -> None:
        self.layout = layout or Layout()
        self.steps: list[Step] = []
        self.varies: list[bool] = []
        self._varying = varying
        self._numbers: dict[Step, int] = {}

    def name(self, name: str) -> int:
        """An input."""
        return self._add(Step("name", name=name), name in self._varying)

    def number(self, value: RealOrComplex) -> int:
        """A constant."""
        return self._add(Step("number", number=np.asarray(value + 0.0)[()]), False)

    def apply(self, operation: str, *operands: int) -> int:
        """A sum, "*", "/", "-" of one operand, "power", or a function of `arithmetic.call`."""
        given = [self.steps[each] for each in operands]
        step = Step(operation, operands)
        if all(each.operation == "number" for each in given):
            with np.errstate(all="ignore"):
                return self.number(_carry_out(step, [each.number for each in given]))
        if operation == "power" and given[1].operation == "number":
            step = Step(operation, operands[:1], number=given[1].number)
        is_root = operation == "sqrt" or (
            operation == "power" and 0 < complex(step.number).real < 1
        )
        if is_root and given[0].operation == "max":
            step = step._replace(name=_CLIPPED)
        return self._add(step, any(self.varies[each] for each in operands))

    def array(self, operation: Operation, *operands: int) -> int:
        """An operation along strata."""
        step = Step("array", operands, array=operation)
        return self._add(step, any(self.varies[each] for each in operands))

    def expression(self, node: Node, meanings: Mapping[str, int]) -> int:
        """An expression in the order of its text. A name without a meaning is an input."""
        if node.kind == "number":
            return self.number(node.detail)
        if node.kind == "name":
            if node.detail in meanings:
                return meanings[node.detail]
            return self.number(np.pi) if node.detail == "pi" else self.name(node.detail)
        parts = [self.expression(child, meanings) for child in node.children]
        if node.kind == "array":
            return self.array(node.detail, *parts)
        if node.kind in ("call", "power"):
            return self.apply(node.detail if node.kind == "call" else "power", *parts)
        signed = list(zip(node.detail, parts, strict=True))
        if node.kind == "sum":
            terms = [self.apply("-", part) if sign == "-" else part for sign, part in signed]
            return self.apply(_SUMS["-" in node.detail], *terms) if terms[1:] else terms[0]
        return functools.reduce(lambda a, b: self.apply(b[0], a, b[1]), signed[1:], parts[0])

    def _add(self, step: Step, varies: bool) -> int:
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
            self.varies.append(varies)
        return self._numbers[step]


class _Pick(NamedTuple):
    """`matrix` times the results of the groups in `sources`, one after another."""

    sources: tuple[int, ...]
    matrix: Sparse

    def __call__(self, results: Sequence[Numbers] | Mapping[int, Numbers]) -> Array:
        parts = [results[source] for source in self.sources]
        shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))
        parts = [jnp.broadcast_to(part, (len(part), *shape)) for part in parts]
        return self.matrix @ (jnp.concatenate(parts) if parts[1:] else parts[0])


class _Group(NamedTuple):
    """Steps of one form. Each operand of theirs is picked from earlier groups, or is constant."""

    step: Step
    operands: list[_Pick | np.ndarray]
    names: Sequence[str] = ()


def _aligned(rows: Numbers, rank: int) -> Numbers:
    return rows.reshape(len(rows), *[1] * (rank - rows.ndim), *rows.shape[1:])


class Program:
    """The results of some of a graph's steps, as a function of its inputs.

    With strata in the graph's layout, each result gives a row for each entry over its `axes`.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Iterable[int],
        vectors: Vectors | None = None,
        axes: Iterable[Axes] | None = None,
    ) -> None:
        self._outputs, self._vectors = list(outputs), dict(vectors or {})
        used = set(self._outputs)
        for number in reversed(range(len(graph.steps))):
            used.update(graph.steps[number].operands if number in used else ())
        self._steps = {number: graph.steps[number] for number in sorted(used)}
        self._graph, self._varies = graph, graph.varies
        self._layout = layout = graph.layout
        self._axes = [()] * len(self._outputs) if axes is None else list(axes)
        self._rows = {
            name: (key, row)
            for key, all_ in self._vectors.items()
            for name, row in zip(all_, accumulate(map(layout.count, all_), initial=0), strict=False)
        }
        self.names = frozenset(s.name for s in self._steps.values() if s.operation == "name")
        """The names that are read."""
        operations = sum(bool(step.operands) for step in self._steps.values())
        self.is_small = not layout.sizes and operations + len(self._outputs) <= _FEW_STEPS

    def functions_of(self, names: Collection[str], unknown: Collection[str]) -> "Program":
        """The steps that are not polynomials in their operands, read one of `names`, and read
        nothing that is `unknown`."""
        reading, unusable, found = set[int](), set[int](), []
        for number, step in self._steps.items():
            if step.name in unknown or not unusable.isdisjoint(step.operands):
                unusable.add(number)
            elif step.name in names or not reading.isdisjoint(step.operands):
                reading.add(number)
                is_linear = step.operation == "/" and step.operands[1] not in reading
                if step.operation not in (*_SUMS, "name", "*", "-", "array") and not is_linear:
                    found.append(number)
        return Program(self._graph, found, self._vectors)

    def __len__(self) -> int:
        return sum(math.prod(self._layout.shape(axes)) for axes in self._axes)

    def __call__(self, values: Values) -> Float[Numbers, "results ..."]:
        """The results along the first axis. Inputs broadcast, and plain numbers stay in NumPy."""
        xp = arithmetic.library(*values.values())
        if not self._outputs:
            return xp.zeros(0)
        if self._layout.sizes:
            parts = list(map(self._layout.rows, self.separately(values), self._axes))
            batch = np.broadcast_shapes(*(part.shape[1:] for part in parts))
            return xp.concatenate(
                [xp.broadcast_to(_aligned(x, 1 + len(batch)), (len(x), *batch)) for x in parts]
            )
        if xp is jnp and not self.is_small:
            return self._by_groups(values)
        return xp.stack(xp.broadcast_arrays(*self.separately(values)))

    def separately(self, values: Values) -> list[Real]:
        """The results one step at a time, each in the shape of the inputs that it reads."""
        results: dict[int, Real] = {}
        with np.errstate(all="ignore"):
            for number, step in self._steps.items():
                if step.operands or step.array:
                    results[number] = _carry_out(step, [results[each] for each in step.operands])
                elif step.operation == "number":
                    results[number] = step.number
                else:
                    results[number] = self._input(step.name, values)
        return [results[number] for number in self._outputs]

    def _input(self, name: str, values: Values) -> Real:
        (key, row), layout = self._rows.get(name, ("", 0)), self._layout
        if (given := cast(Numbers | None, values.get(key))) is None:
            return layout.spread(values[name], layout.axes.get(name, ()))
        return (
            layout.from_rows(given[row : row + layout.count(name)], name)
            if layout.sizes
            else given[row]
        )

    def _by_groups(self, values: Values) -> Array:
        groups, outputs = self._plan
        inputs = {
            number: jnp.asarray(values[group.step.name])
            if group.step.name in self._vectors.keys() & values.keys()
            else jnp.stack(jnp.broadcast_arrays(*(values[name] for name in group.names)))
            for number, group in enumerate(groups)
            if group.names
        }
        rank = max((x.ndim for x in inputs.values()), default=1)

        aligned = functools.partial(_aligned, rank=rank)
        results: list[Numbers] = []
        for number, (step, picks, names) in enumerate(groups):
            operands = [pick(results) if callable(pick) else aligned(pick) for pick in picks]
            if names:
                result: Real = aligned(inputs[number])
            elif step.operation == "settled sum":
                assert isinstance(picks[0], _Pick)
                sizes = picks[0]({k: cast(Numbers, abs(results[k])) for k in picks[0].sources})
                result = arithmetic.settled(operands[0], sizes)
            elif step.operation in ("sum", "number"):
                result = operands[0]
            else:
                result = _carry_out(step, operands)
            results.append(cast(Numbers, result))
        return outputs(results)

    @functools.cached_property
    def _plan(self) -> tuple[list[_Group], _Pick]:
        members, places = self._forms()

        def sizes(group: int) -> int:
            step = self._steps[members[group][0]]
            key = self._rows[step.name][0] if step.name in self._rows else None
            return len(self._vectors[key] if key else members[group])

        def pick(rows: list[tuple[int, ...]]) -> _Pick:
            sources = sorted({places[each][0] for row in rows for each in row})
            ends = np.cumsum([0, *map(sizes, sources)]).tolist()
            starts = dict(zip(sources, ends, strict=False))
            entries = (
                (i, starts[places[each][0]] + places[each][1], 1.0)
                for i, row in enumerate(rows)
                for each in row
            )
            return _Pick(tuple(sources), Sparse((len(rows), ends[-1]), entries))

        def operand(column: Sequence[int]) -> _Pick | np.ndarray:
            if self._steps[column[0]].operation == "number":
                return np.array([self._steps[each].number for each in column])
            return pick([(each,) for each in column])

        def group(numbers: list[int]) -> _Group:
            steps = [self._steps[number] for number in numbers]
            first = steps[0]
            if first.operation == "name" and first.name in self._rows:
                key = self._rows[first.name][0]
                return _Group(first._replace(name=key), [], self._vectors[key])
            if first.operation == "name":
                return _Group(first, [], [step.name for step in steps])
            if first.operation == "number":
                return _Group(first, [operand(numbers)])
            if first.operation in _SUMS:
                return _Group(first, [pick([step.operands for step in steps])])
            columns = zip(*(step.operands for step in steps), strict=True)
            return _Group(first, list(map(operand, columns)))

        return list(map(group, members)), pick([(each,) for each in self._outputs])

    def _forms(self) -> tuple[list[list[int]], dict[int, tuple[int, int]]]:
        """The steps of each form, after those that they read, and each step's form and row."""
        forms: dict[int, tuple[object, ...]] = {}
        found: dict[tuple[object, ...], list[int]] = {}
        depths: dict[int, int] = {}
        for number, step in self._steps.items():
            depths[number] = 1 + max((depths[each] for each in step.operands), default=0)
            if step.operation == "name":
                own = self._rows[step.name][0] if step.name in self._rows else None
                kind: object = own or (self._varies[number] and step.name)
            elif step.operation in (*_SUMS, "number"):
                kind = self._varies[number]
            else:  # A form is known by its first step.
                kind = step.number, *(found[forms[each]][0] for each in step.operands)
            forms[number] = depths[number], step.operation, kind
            found.setdefault(forms[number], []).append(number)
        members = sorted(found.values(), key=lambda numbers: depths[numbers[0]])
        places = {}
        for group, numbers in enumerate(members):
            for row, number in enumerate(numbers):
                places[number] = group, self._rows.get(self._steps[number].name, (0, row))[1]
        return members, places
