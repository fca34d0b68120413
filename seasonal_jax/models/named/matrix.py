"""A model in discrete seasons from the `[matrices]` table of a model file."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...numerics.checks import Check, non_negative
from ...numerics.types import Real
from ...symbolic.arithmetic import library
from ..periodic_matrix import (
    PeriodicMatrix,
    entry_name,
    require_chain,
    require_one_form,
    season_name,
)
from ..spec.amounts import amounts_in
from ..spec.messages import blame, fault
from ..spec.scope import Scope
from ..spec.specification import Specification
from .base import NamedModel
from .outline import labelled, show


class MatrixSpecification(Specification):
    """`matrices` holds births and survival, or the projection, by season, row and column.

    `stages` holds each season's number of types.
    """

    def read_body(self) -> None:
        self.matrices: dict[str, list[list[list[float | str]]]] = {
            name: matrices for name, matrices in self.table.matrices or () if matrices is not None
        }
        with blame(("matrices",)):
            require_one_form(
                *(key in self.matrices for key in ("births", "survival", "projection"))
            )
        self.stages = self._chained() if "projection" in self.matrices else self._square()
        self.seasons = len(self.stages)
        for name, matrices in self.matrices.items():
            for key, amount in amounts_in(matrices, ("matrices", name)):
                self.read(key, amount, ["t", *self.table.forcing])
        if self.table.period not in (None, self.seasons):
            message = f"The period of [matrices] is their number of seasons, {self.seasons}."
            raise fault(("period",), f"{message} Write that number, or leave the key out.")

    def _square(self) -> list[int]:
        seasons, types = len(self.matrices["births"]), len(self.matrices["births"][0])
        for name, matrices in self.matrices.items():
            if len(matrices) != seasons:
                message = f"It has {len(matrices)} matrices and births has {seasons}."
                raise fault(("matrices", name), f"{message} Give one for each season.")
            for season, matrix in enumerate(matrices):
                if {len(matrix), *map(len, matrix)} != {types} or not matrix:
                    message = "Every matrix must be square, and as large as the first of births."
                    raise fault(("matrices", name, season), message)
        return [types] * seasons

    def _chained(self) -> list[int]:
        key, matrices = ("matrices", "projection"), self.matrices["projection"]
        for season, matrix in enumerate(matrices):
            lengths = sorted(set(map(len, matrix)))
            if len(lengths) != 1 or not lengths[0]:
                found = (
                    f"has rows of {lengths[0]} and {lengths[-1]}" if any(lengths) else "is empty"
                )
                message = f"The matrix of {season_name(season)} {found}."
                raise fault(
                    key, f"{message} Give every row one entry for each stage of the season."
                )
        with blame(key):
            require_chain([(len(matrix), len(matrix[0])) for matrix in matrices])
        return [len(matrix[0]) for matrix in matrices]


class NamedMatrix(NamedModel):
    """A matrix model with named parameters. In its entries, t is the season, counted from 0."""

    if TYPE_CHECKING:
        spec: MatrixSpecification

    @property
    def period(self) -> float:
        """The number of seasons."""
        return np.float64(self.spec.seasons)

    def linear(self, parameters: Mapping[str, Real] | None = None) -> PeriodicMatrix:
        """The linear model at this model's parameters, or at the given ones."""
        return self._linear(self.scope(parameters))

    def _by_season(self, scope: Scope) -> list[Scope]:
        forcings = scope.forcings()
        return [
            scope.given({"t": t} | {name: forcing.at(t) for name, forcing in forcings.items()})
            for t in np.arange(self.period)
        ]

    def _linear(self, scope: Scope) -> PeriodicMatrix:
        scopes, arrays = self._by_season(scope), {}
        for name, matrices in self.spec.matrices.items():
            values = [season(matrix) for season, matrix in zip(scopes, matrices, strict=True)]
            arrays[name] = values if name == "projection" else library(*values).stack(values)
        with scope.blame(("matrices",), list(self.spec.matrices.values())):
            return PeriodicMatrix(**arrays)

    def body_checks(
        self, scope: Scope, at: Real | None, changed: set[str] | None
    ) -> Iterator[Check]:
        scopes = self._by_season(scope)
        for name, matrices in self.spec.matrices.items():
            for key, amount in amounts_in(matrices, ("matrices", name)):
                if isinstance(amount, str) or amount < 0:
                    t, row, column = map(int, key[2:])
                    check = non_negative(scopes[t](amount), entry_name(name, t, row, column))
                    yield scopes[t].explain(check, key[:2], amount)
        yield from self._linear(scope).checks()

    def outline(self) -> tuple[str, list[tuple[str, str]]]:
        least, most = min(self.spec.stages), max(self.spec.stages)
        types = most if least == most else f"{least} to {most}"
        title = f"Matrix model of {types} types in {self.spec.seasons} seasons"
        return title, [
            row
            for name, matrices in self.spec.matrices.items()
            for row in labelled(name, [show(show(matrix)) for matrix in matrices])
        ]
