"""Which of an image's measurements can be taken at their word."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, is_complex, like, namespace
from mfoe.estimate import outliers
from mfoe.estimate.noise import gives_images, whole_images
from mfoe.estimate.options import Options
from mfoe.model.weights import weights_for
from mfoe.noise.blocks import least_step
from mfoe.noise.censored import Censored
from mfoe.noise.models import Misfit
from mfoe.noise.uneven import each_part
from mfoe.operators.inputs import host_copy
from mfoe.operators.mask import interpolated, restricted
from mfoe.solvers.problem import Problem

# Padding lies this share of the range below or above every other value, and fills this share.
PADDING_GAP, LEAST_PADDING = 0.2, 0.005
REACH = 12  # in pixels, of two filters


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

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Measurements":
        """Sort out an alpha channel, missing values, padding, outliers and saturation."""
        found = cls(problem)._without_alpha()._without_missing()._without_padding(options.padding)
        y, op = found.problem.y, found.problem.op
        if options.outliers is not False:
            mended, spikes = outliers.screen(
                y, op, bool(options.outliers), found.problem.deviations
            )
            if spikes is not None and op is None and options.outliers is None:
                found = replace(found, suspects=count(spikes))
            elif spikes is not None:
                found = found.without(spikes, mended)
        return replace(found, saturated=_saturated(found.problem))

    def without(self, spikes: Array, likely: Array) -> "Measurements":
        """Leave out further outliers, and put `likely` values wherever nothing is measured."""
        left = self._ignoring(spikes, likely)
        return replace(left, outliers=self.outliers + count(spikes))

    def for_diagnosis(self) -> Problem:
        """Return the problem with its padding back in, which estimates of the noise pass over."""
        if self.ignored is None and self.padded is None:
            return self.problem
        xp, y = namespace(self.problem.y), self.problem.y
        y = y if self.padded is None else xp.where(self.padded, xp.min(y), y)
        return replace(self.problem, y=y, missing=self.ignored)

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

    def _ignoring(self, marks: Array, likely: Array) -> "Measurements":
        xp = namespace(marks)
        ignored = marks if self.ignored is None else marks | self.ignored
        y = xp.where(ignored, likely, self.problem.y)
        return replace(self, problem=replace(self.problem, y=y), ignored=ignored)

    def _without_alpha(self) -> "Measurements":
        """Take four channels for RGBA if the last is mostly even and the others are not."""
        problem, y, xp = self.problem, self.problem.y, namespace(self.problem.y)
        takes_colour = problem.default_weights or problem.weights.channels == 3
        if y.shape[0] != 4 or not takes_colour or not gives_images(problem.op):
            return self
        even = [_share(y[c, ..., 1:] == y[c, ..., :-1]) for c in range(4)]
        if problem.default_weights and not (even[3] == 1 or even[3] > 0.5 + max(even[:3]) / 2):
            return self

        def colours(array: Array | None) -> Array | None:
            return array if array is None or array.shape[0] == 1 else array[:3, ...]

        weights = weights_for(None, 3) if problem.default_weights else problem.weights
        rest = replace(
            problem,
            y=y[:3, ...],
            weights=weights,
            deviations=colours(problem.deviations),
            missing=colours(problem.missing),
        )
        return replace(self, problem=rest, alpha=xp.asarray(y[3:, ...], copy=True))

    def _without_missing(self) -> "Measurements":
        problem = self.problem
        if problem.missing is None or not bool(namespace(problem.y).any(problem.missing)):
            return self
        xp, op = namespace(problem.y), problem.op
        known = ~host_copy(xp.any(problem.missing, axis=0), "y")
        if op is not None and (sampled := op.sampled()) is not None:
            known = known & sampled if op._parts()[0].measurement_kind() == "image" else known
        if not known.any():
            raise ValueError("all of an image of y is masked or NaN, so nothing is measured")
        if is_complex(problem.y) and op is None:
            raise TypeError("y is complex and masked; pass its two parts as a batch of two")
        if not gives_images(op):
            fill = known.ndim == 2 and not is_complex(problem.y)
            return self._ignoring(
                problem.missing, interpolated(problem.y, known) if fill else problem.y
            )
        return replace(self, problem=replace(problem, op=restricted(op, known), missing=None))

    def _without_padding(self, stated: float | None) -> "Measurements":
        y, op = self.problem.y, self.problem.op
        if is_complex(y) or not whole_images(op) or not (op is None or op._keeps_grid()):
            return self
        xp, value = namespace(y), _padding(y) if stated is None else stated
        if value is None:
            return self
        padded = xp.broadcast_to(xp.all(y == value, axis=0), y.shape)
        if not 0 < (share := _share(padded)) < 1:
            return replace(self, padding=value if share or stated is not None else None)
        if op is None:  # as at the frame; pixels with no data would settle slowly, and worse
            found = replace(self, problem=replace(self.problem, y=_mirrored_into(y, padded)))
        else:
            found = self._ignoring(padded, _mirrored_into(y, padded))
        return replace(found, padding=value, padded=padded)


def count(marks: Array) -> int:
    """Return how many are true."""
    xp = namespace(marks)
    return int(xp.sum(xp.astype(marks, xp.int32), dtype=xp.int64))


def _share(marks: Array) -> float:
    return count(marks) / max(math.prod(marks.shape), 1)


def _mirrored_into(y: Array, holes: Array) -> Array:
    """Fill holes with the image mirrored at their rim, and smoothly beyond the filters' reach."""
    from scipy.ndimage import distance_transform_cdt

    xp, empty = namespace(y), host_copy(holes[0, ...], "y")
    distance, nearest = distance_transform_cdt(empty, "taxicab", return_indices=True)
    outward = np.indices(empty.shape, np.int32) - nearest
    source = np.ravel_multi_index(tuple(nearest - outward + np.sign(outward)), empty.shape, "clip")
    usable = ~empty.ravel()[source] & (distance <= REACH)
    mirrored = xp.take(xp.reshape(y, (y.shape[0], -1)), like(source.ravel(), y, xp.int64), axis=1)
    return interpolated(xp.reshape(mirrored, y.shape), usable)


def _padding(y: Array) -> float | None:
    """Return the value of a solid area at the frame that lies far from every other, if any."""
    xp = namespace(y)
    corners = y[0, *(slice(None, None, max(side - 1, 1)) for side in y.shape[1:])]
    for extreme in xp.min, xp.max:
        if (value := float(extreme(corners))) != float(extreme(y)):
            continue
        marks = y == value
        if not LEAST_PADDING < _share(marks) < 0.98:
            continue
        rest = y[~marks]
        low, high = float(xp.min(rest)), float(xp.max(rest))
        solid = _share(marks[..., 1:] != marks[..., :-1]) < 0.5 * min(_share(marks), _share(~marks))
        gap = max(low - value, value - high)
        if solid and high > low and gap > max(PADDING_GAP * (high - low), 3 * least_step(y)):
            return value
    return None


def _saturated(problem: Problem) -> Array | None:
    """Return where y has its greatest value, if measurements pile up there."""
    y, op, xp = problem.y, problem.op, namespace(problem.y)
    # Without a blur, a clipped pixel does no harm to the others.
    blurs = op is not None and any(part.impulse_response() is not None for part in op._parts())
    if is_complex(y) or (gives_images(op) and not blurs):
        return None
    top = y == xp.max(y)
    if (piled := count(top)) < 4 or bool(xp.all(top)):
        return None
    return top if piled > 2 * count(y == xp.max(y[~top])) else None
