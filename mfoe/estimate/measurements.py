"""Which of an image's measurements can be taken at their word."""

import math
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, is_complex, like, namespace
from mfoe.estimate import outliers
from mfoe.estimate.noise import gives_images, whole_images
from mfoe.estimate.options import Options
from mfoe.estimate.spikes import Windows, beyond_tail, quantiles
from mfoe.estimate.weights import weights_for
from mfoe.noise.blocks import least_step
from mfoe.operators.inputs import host_copy
from mfoe.operators.mask import interpolated, restricted
from mfoe.solvers.measurements import Measurements, count
from mfoe.solvers.problem import Problem

# Padding lies this share of the range below or above every other value, and fills this share.
PADDING_GAP, LEAST_PADDING = 0.2, 0.005
REACH = 12  # in pixels, of two filters
MOST_OUTLIERS = 0.02  # of the measurements; more are a wrong operator


def screened(problem: Problem, options: Options) -> Measurements:
    """Sort out an alpha channel, missing values, padding, outliers and saturation."""
    found = _without_missing(_without_alpha(Measurements(problem)))
    found = _without_padding(found, options.padding)
    y, op = found.problem.y, found.problem.op
    if options.outliers is not False:
        mended, spikes = outliers.screen(y, op, bool(options.outliers), found.problem.deviations)
        if spikes is not None and op is None and options.outliers is None:
            found = replace(found, suspects=beyond_tail(y, spikes))
        elif spikes is not None:
            found = _without(found, spikes, mended)
    return replace(found, saturated=_saturated(found.problem))


def without_outliers(found: Measurements, spikes: Array | None) -> Measurements | None:
    """Return the measurements less further outliers, unless there are none or too many."""
    y, xp = found.problem.y, namespace(found.problem.y)
    if spikes is None or found.outliers + count(spikes) > MOST_OUTLIERS * math.prod(y.shape):
        return None
    if is_complex(y):
        likely = xp.zeros_like(y)
    elif y.ndim > 2:
        windows = Windows.around(y, spikes)
        likely = windows.scatter(windows.quantile(0.5), y)
    else:
        likely = xp.full_like(y, *quantiles(y, 0.5))
    return _without(found, spikes, xp.where(spikes, likely, y))


def for_diagnosis(found: Measurements) -> Problem:
    """Return the problem with its padding back in, which estimates of the noise pass over."""
    if found.ignored is None and found.padded is None:
        return found.problem
    xp, y = namespace(found.problem.y), found.problem.y
    y = y if found.padded is None else xp.where(found.padded, xp.min(y), y)
    return replace(found.problem, y=y, missing=found.ignored)


def _without(found: Measurements, spikes: Array, likely: Array) -> Measurements:
    """Leave out further outliers, and put `likely` values wherever nothing is measured."""
    left = _ignoring(found, spikes, likely)
    return replace(left, outliers=found.outliers + count(spikes))


def _ignoring(found: Measurements, marks: Array, likely: Array) -> Measurements:
    xp = namespace(marks)
    ignored = marks if found.ignored is None else marks | found.ignored
    y = xp.where(ignored, likely, found.problem.y)
    return replace(found, problem=replace(found.problem, y=y), ignored=ignored)


def _without_alpha(found: Measurements) -> Measurements:
    """Take four channels for RGBA if the last is mostly even and the others are not."""
    problem, y, xp = found.problem, found.problem.y, namespace(found.problem.y)
    takes_colour = problem.default_weights or problem.weights.channels == 3
    if y.shape[0] != 4 or not takes_colour or not gives_images(problem.op):
        return found
    even = [_share(y[c, ..., 1:] == y[c, ..., :-1]) for c in range(4)]
    if problem.default_weights and not (even[3] == 1 or even[3] > 0.5 + max(even[:3]) / 2):
        return found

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
    return replace(found, problem=rest, alpha=xp.asarray(y[3:, ...], copy=True))


def _without_missing(found: Measurements) -> Measurements:
    problem = found.problem
    if problem.missing is None or not bool(namespace(problem.y).any(problem.missing)):
        return found
    xp, op = namespace(problem.y), problem.op
    known = ~host_copy(xp.any(problem.missing, axis=0), "y")
    if op is not None and (sampled := op.measured_entries()) is not None:
        known = known & sampled if op._parts()[0].measurement_kind() == "image" else known
    if not known.any():
        raise ValueError("all of an image of y is masked or NaN, so nothing is measured")
    if is_complex(problem.y) and op is None:
        raise TypeError("y is complex and masked; pass its two parts as a batch of two")
    if not gives_images(op):
        fill = known.ndim == 2 and not is_complex(problem.y)
        return _ignoring(
            found, problem.missing, interpolated(problem.y, known) if fill else problem.y
        )
    return replace(found, problem=replace(problem, op=restricted(op, known), missing=None))


def _without_padding(found: Measurements, stated: float | None) -> Measurements:
    y, op = found.problem.y, found.problem.op
    if is_complex(y) or not whole_images(op) or not (op is None or op._keeps_grid()):
        return found
    xp, value = namespace(y), _padding(y) if stated is None else stated
    if value is None:
        return found
    padded = xp.broadcast_to(xp.all(y == value, axis=0), y.shape)
    if not 0 < (share := _share(padded)) < 1:
        return replace(found, padding=value if share or stated is not None else None)
    if op is None:  # as at the frame; pixels with no data would settle slowly, and worse
        found = replace(found, problem=replace(found.problem, y=_mirrored_into(y, padded)))
    else:
        found = _ignoring(found, padded, _mirrored_into(y, padded))
    return replace(found, padding=value, padded=padded)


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
