"""Count the points of a sweep that failed, and say why."""

from collections import Counter

import numpy as np

from ...status import Status
from .design import Design
from .job import Job


class Failures:
    """How many points ended in each failed status, and the first point that did."""

    def __init__(self, job: Job, design: Design) -> None:
        self.job, self.design = job, design
        self.counts: Counter[Status] = Counter()
        self.first: dict[Status, int] = {}
        self.ties = 0

    def add(self, chunk: range, status: np.ndarray) -> None:
        if not status.any():
            return
        self.ties += int(np.count_nonzero(status == Status.TIE.value))
        if status.max() <= Status.TIE.value:
            return
        for code, offset, count in zip(*np.unique(status, True, False, True), strict=True):
            if not (failure := Status(int(code))).succeeded:
                self.counts[failure] += int(count)
                index = chunk.start + int(offset)
                self.first[failure] = min(index, self.first.get(failure, index))

    @property
    def total(self) -> int:
        return self.counts.total()

    def raise_if_any(self, preface: str) -> None:
        """Raise what a single call would have raised for the commonest failure."""
        for status, _ in self.counts.most_common(1):
            raise status.exception(f"{preface} {self.reasons()}")

    def reasons(self) -> str:
        """A sentence for each kind of failure, with a point at which it happens."""
        sentences = []
        for status, count in self.counts.most_common():
            point = self.design.points(self.first[status], self.first[status] + 1)[:, 0]
            named = zip(self.design.columns, point, strict=True)
            where = ", ".join(f"{name} = {value:.6g}" for name, value in named)
            reason = self.job.explain(point, status)
            sentences.append(f"{count:,} with status {status.name}, the first at {where}: {reason}")
        return " ".join(sentences)
