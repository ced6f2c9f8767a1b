"""An image's measurements, with marks on those that the data term does not take at their word."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, like, namespace
from mfoe.noise.censored import Censored
from mfoe.noise.models import Misfit
from mfoe.noise.uneven import each_part
from mfoe.solvers.problem import Problem


@dataclass(frozen=True)
class Measurements:
    """A problem whose y has likely values in place of those that say nothing. Marks are like y."""

    problem: Problem
    ignored: Array | None = None  #: what the data term leaves out
    saturated: Array | None = None  #: what it takes as "at least this much"
    padding: float | None = None
    padded: Array | None = None
    alpha: Array | None = None  #: a fourth channel, which is handed back as it is
    outliers: int = 0  #: that were left out
    suspects: int = 0  #: that look like outliers, but were kept

    def censored(self, problem: Problem) -> Problem:
        """Return `problem`, with a data term that heeds the marks."""
        if self.ignored is None and self.saturated is None:
            return problem
        marks = self.ignored, self.saturated
        if problem.op is not self.problem.op and self.ignored is not None:
            # Mixed coils pass a wrong sample on to all of them.
            xp = namespace(self.ignored)
            marks = (
                xp.broadcast_to(xp.any(self.ignored, axis=1, keepdims=True), problem.y.shape),
                None,
            )
        rows = [None if mark is None else each_part(mark, problem.y) for mark in marks]
        inner: Callable[[float], Misfit] | None = problem.misfit
        return replace(problem, misfit=lambda unit: Censored(inner and inner(unit), *rows))

    def to_user(self, x: Array) -> Array:
        """Put padding and alpha back on an image that has its margin."""
        xp, op = namespace(x), self.problem.op
        if self.padded is not None:
            x, crop = xp.asarray(x, copy=True), (..., *self.problem.crop)
            x[crop] = xp.where(self.padded, like(self.padding, x), x[crop])
        if self.alpha is None:
            return x
        return xp.concat([x, self.alpha if op is None else op.start(self.alpha)])

    def from_user(self, x: Array) -> Array:
        """Undo `to_user`, for an image to start from."""
        x = x if self.alpha is None else x[:3, ...]
        if self.padded is None:
            return x
        xp, crop = namespace(x), (..., *self.problem.crop)
        x = xp.asarray(x, copy=True)
        x[crop] = xp.where(self.padded, self.problem.y, x[crop])
        return x


def count(marks: Array) -> int:
    """Return how many are true."""
    xp = namespace(marks)
    return int(xp.sum(xp.astype(marks, xp.int32), dtype=xp.int64))
