"""The result of screening y: its gaps, its outliers, and the pixels to hand back unchanged."""

import math
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, namespace
from mfoe.solvers.problem import Problem


@dataclass(frozen=True)
class Measurements:
    """A problem whose y has likely values in place of those that say nothing. Marks are like y."""

    problem: Problem
    blank: Array | None = None  #: the insides of wide gaps, whose likely values have no noise
    holes: Array | None = None  #: wide gaps that a denoising takes for measured, and fills in last
    #: Marks of pixels that are handed back as they came, and an image with their values.
    kept: tuple[Array, Array] | None = None
    padding: float | None = None
    void: bool = False  #: whether nothing at all was measured, so that the image is NaN
    outliers: int = 0  #: that were left out
    suspects: int = 0  #: that look like outliers, but are handed back
    pieces: tuple["Measurements", ...] = ()  #: of each picture or scan, where y has several

    def keeping(self, marks: Array, values: Array) -> "Measurements":
        """Return these, with more pixels to hand back."""
        if self.kept is not None:
            marks, values = marks | self.kept[0], namespace(marks).where(*self.kept, values)
        return replace(self, kept=(marks, values))

    def to_user(self, x: Array) -> Array:
        """Put what is kept back on an image that has its margin."""
        x = x * math.nan if self.void else x
        return x if self.kept is None else self._with(x, *self.kept)

    def from_user(self, x: Array) -> Array:
        """Undo `to_user`, for an image to start from."""
        return x if self.kept is None else self._with(x, self.kept[0], self.problem.y)

    def _with(self, x: Array, marks: Array, values: Array) -> Array:
        xp, crop = namespace(x), (..., *self.problem.crop)
        x = xp.asarray(x, copy=True)
        x[crop] = xp.where(marks, values, x[crop])
        return x
