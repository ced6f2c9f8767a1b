"""Finds measurements that no image explains: hot pixels, cosmic rays, zingers and spikes.

Each kind of operator is screened before the solve, by what is known of its measurements. What
that misses, and all under other operators, shows afterwards in the residual.
"""

import math
import statistics

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfoe._util.arrays import (
    Array,
    Host,
    count,
    fetch,
    is_complex,
    like,
    mirror,
    namespace,
    to_host,
)
from mfoe.estimate import joint, spikes
from mfoe.estimate.gaps import Gaps
from mfoe.estimate.noise import gives_images
from mfoe.estimate.spikes import Windows, quantiles
from mfoe.estimate.unpredicted import Predictor
from mfoe.operators import Operator
from mfoe.operators.mask import restricted

ROUNDS = 8  # of screening, since a large spike hides the small ones beside it
# The most by which a measurement can exceed its largest neighbour, beyond the bulk of them. In a
# star of deviation 0.6 it is 260 at three pixels' distance. In k-space, or under a PSF with sharp
# edges, only precision limits it.
STEP, ANY_STEP = 300.0, 1e6
LEVELS = 8  # an image with fewer may be a drawing
BACKGROUND_RANGES = (
    20.0  # a value that covers most of an image may be its ground, up to so many ranges away
)
WINGS = 0.02  # the share of a rim that must be bright; chance makes half of that at most
# In k-space, over the rival. Straight edges leave streaks that stand out less.
K_SPACE_HEIGHT, K_SPACE_SIDE = 16.0, 11
LOST_VIEW = 20.0  # a view's sum is off by half of its neighbours', and so many times the usual
# In the residual: over its deviation, over the rival, and as a share of the largest spike, which
# has pulled the image its way and so raised false ones.
RESIDUAL_HEIGHT, ISOLATION, SHARE_OF_LARGEST = 7.0, 2.5, 0.25


def screen_outliers(
    y: Array, op: Operator | None, eager: bool = False, deviations: Array | None = None
) -> Array | None:
    """Return a mask of y's outliers, or None if it has none.

    In a sharp image, only lone pixels beyond the range of the others count, or with `eager` any
    lone pixel. A value that the noise's known `deviations` explain is no outlier.
    """
    xp, sizes = namespace(y), abs(y) if is_complex(y) else y
    ordered, (least, most) = spikes.percentiles(sizes), fetch(xp.min(sizes), xp.max(sizes))
    low, middle, high = ordered[1], ordered[50], ordered[99]
    if (fills := _fill_values(y, op, deviations, ordered, least, most)) is not None:
        others = screen_outliers(*_as_gaps(y, op, fills), eager, deviations)
        return fills if others is None else fills | others
    beyond = max(most - high, low - least)
    if _is_sharp(y, op) and not eager and beyond <= spikes.BEYOND * (high - low):
        return None
    found, step = None, STEP if _is_sharp(y, op) else ANY_STEP
    if beyond > step * (high - low) > 0:
        found = _unsupported(xp.abs(sizes / 2 - middle / 2), (high - low) / 2, step)
        y = xp.where(found, xp.full_like(y, 0 if is_complex(y) else middle), y)
    for _ in range(ROUNDS):
        if (excess := _spike_heights(y, op, eager)) is None:
            break
        if op is None and not eager:
            excess = excess * xp.astype(spikes.beyond_tail(y, excess != 0), y.dtype)
        if deviations is not None:
            excess = xp.where(xp.abs(excess) > spikes.HEIGHT * deviations, excess, xp.zeros_like(y))
        if not bool(xp.any(excess != 0)):
            break
        y, found = y - excess, (excess != 0) if found is None else found | (excess != 0)
    if found is None or not bool(xp.any(found)):
        return None
    if not is_complex(y):  # a spike may have lain beyond a fill value
        fills = _fill_values(y, op, deviations, ordered, *fetch(xp.min(y), xp.max(y)))
    return found if fills is None else found | fills


def _fill_values(
    y: Array,
    op: Operator | None,
    deviations: Array | None,
    ordered: list[float],
    least: float,
    most: float,
) -> Array | None:
    """Mark a fill value: one that repeats, lies far from all others, and has sharp borders.

    It may fill most of the image, so it is compared with the other values alone. The `ordered`
    percentiles of y rule it out in a sound image, with no work on the device.
    """
    if is_complex(y) or not (op is None or op.measurement_kind()):
        return None
    xp, drawn = namespace(y), len(set(ordered)) < LEVELS
    for value in dict.fromkeys((most, least, statistics.mode(ordered))):
        # The other end may be filled too.
        others = [v for v in ordered if v != value and (drawn or least < v < most)] or [value]
        low, high = others[0], others[-1]
        distance = max(value - high, low - value)
        if not distance > (STEP if drawn else 1) * (high - low) > 0:
            continue
        marks = y == value
        if deviations is not None:
            marks = marks & (spikes.HEIGHT * deviations < distance)
        sampled = None if op is None else op.measured_entries()
        known = xp.broadcast_to(like(True if sampled is None else sampled, marks), y.shape)
        if count(marks := marks & known) < 2:
            continue
        share = count(xp.any(marks, axis=0)) / count(xp.any(known, axis=0))
        if share == 1 or (share > 0.5 and distance <= BACKGROUND_RANGES * (high - low)):
            continue
        near = xp.abs(y / 2 - value / 2) < (high - low) / 2
        if not bool(xp.any(near & (y != value))) and not _has_wings(y, marks, value > high):
            return marks
    return None


def _as_gaps(y: Array, op: Operator | None, marks: Array) -> tuple[Array, Operator | None]:
    """Return y and its operator as they would be screened if the marked values were NaN."""
    if op is not None and (sampled := op.measured_entries()) is not None:
        marks = marks | ~like(sampled, marks)
    gaps = Gaps.of(marks)
    if gaps.pervasive and op is not None and gives_images(op):
        op = restricted(op, gaps.depth == 0)
    return namespace(y).where(marks, gaps.mirrored(y), y), op


def _has_wings(y: Array, marks: Array, bright: bool) -> bool:
    """Tell whether the rim of the marks rises towards them, as that of a saturated star does."""
    xp, y = namespace(y), y if bright else -y
    near = _dilated(xp.astype(marks, y.dtype)) > 0
    rim, away = y[near & ~marks], y[~near]
    low, high = quantiles(away if away.shape[0] >= 100 else y[~marks], 0.01, 0.99)
    return count(rim / 2 - high / 2 > (high / 2 - low / 2) / 2) > WINGS * rim.shape[0]


def _dilated(values: Array) -> Array:
    """Return the largest of each pixel and its neighbours."""
    xp = namespace(values)
    for axis in range(1, values.ndim):
        wider = xp.moveaxis(mirror(values, axis, 1, 1), axis, 0)
        values = xp.maximum(
            values, xp.moveaxis(xp.maximum(wider[2:, ...], wider[:-2, ...]), 0, axis)
        )
    return values


def _unsupported(sizes: Array, bulk: float, step: float) -> Array:
    """Mark the values that are cut off from the `bulk` by a jump of over `step` times."""
    xp, left = namespace(sizes), -1
    wild = sizes / step > bulk
    while left != (left := count(wild)):
        wild = wild & (sizes / step > _dilated(xp.where(wild, xp.zeros_like(sizes), sizes)))
    return wild


def in_residual(sizes: Array, missed: Array, y: Array, op: Operator) -> Array | None:
    """Return where residuals stand out from the others; or None.

    Their `sizes` are in units of the noise, and `missed` has them in y's.
    """
    if op._pieces():
        return joint.in_pieces(op, in_residual, sizes, missed, y)
    xp = namespace(sizes)
    if _is_sharp(y, op) or float(xp.max(sizes)) < RESIDUAL_HEIGHT or not bool(xp.any(sizes > 0)):
        return None
    median, high = quantiles(sizes[sizes > 0], 0.5, 0.99)
    least = max(RESIDUAL_HEIGHT * max(1.4826 * median, 1), ISOLATION * high)
    found = sizes > max(least, SHARE_OF_LARGEST * float(xp.max(sizes)))
    if sizes.ndim > 2 and math.prod(min(n, spikes.SIDE) for n in sizes.shape[-2:]) > 20:
        # The strong middle of k-space leaves large residuals too, as no coil map is exact.
        for values in (sizes, xp.abs(y)) if is_complex(y) else (sizes,):
            windows = Windows.around(values, found)
            found = windows.scatter(windows.exceeds(ISOLATION), values)
        if gives_images(op):  # a prior dims the peak of a star, but leaves most of it
            windows = Windows.around(y, found)
            height = xp.abs(windows.own - windows.quantile(0.5))
            found = windows.scatter(missed[found] > SHARE_OF_LARGEST * height, y)
    return found if bool(xp.any(found)) else None


def beyond_quantile(y: Array) -> Array | None:
    """Return where y is several times its 99th percentile, valid or not; or None."""
    xp = namespace(y)
    sizes = xp.abs(y if is_complex(y) else y - quantiles(y, 0.5)[0])
    found = sizes > ISOLATION * quantiles(sizes, 0.99)[0]
    return found if bool(xp.any(found)) else None


def _spike_heights(y: Array, op: Operator | None, eager: bool) -> Array | None:
    kind = "image" if op is None else op.measurement_kind()
    outer, xp = None if op is None else op._parts()[0], namespace(y)
    if kind is not None and outer is not None and (slices := outer._slices()):
        each = [_spike_heights(y[:, i, ...], one, eager) for i, one in enumerate(slices)]
        if all(one is None for one in each):
            return None
        return xp.stack([xp.zeros_like(y[:, 0, ...]) if e is None else e for e in each], axis=1)
    if outer is not None and kind == "k-space":
        return _in_k_space(y, outer)
    if kind is None or is_complex(y):
        return None
    if kind == "projections":
        return _in_views(y)
    if outer is not None and (sampled := outer.measured_entries()) is not None:
        mask = like(sampled, y, xp.bool)
        (usual,) = quantiles(y[xp.broadcast_to(mask, y.shape)], 0.5)
        y = xp.where(mask, y, xp.full_like(y, usual))
    if (predictor := _predictor(y, op)) is not None:
        return predictor.excess(y)
    blurs = op is not None and op.impulse_response() is not None
    return spikes.in_image(y, eager, 3 * blurs)


def _predictor(y: Array, op: Operator | None) -> Predictor | None:
    """Return one for a blur under which a point of light does not look like a spike."""
    if op is None or (psf := op.impulse_response()) is None or min(y.shape[-2:]) < spikes.SIDE:
        return None
    found = op._cached(("predictor", y.shape[1:], *op._place(y)), lambda: Predictor.of(psf, y))
    return found if found.point_share < 0.6 else None


def _is_sharp(y: Array, op: Operator | None) -> bool:
    """Tell whether y is an image in which a point of light may be a single pixel."""
    return gives_images(op) and (is_complex(y) or _predictor(y, op) is None)


def _in_views(y: Array) -> Array | None:
    """Find zingers, and then blocked or blank views. Each changes a view's sum, as no wire does."""
    if y.shape[-1] < 16:
        return None
    xp, axes = namespace(y), tuple(range(2, y.ndim))
    totals = to_host(xp.sum(y, axis=axes, dtype=xp.float64))
    near = sliding_window_view(np.pad(totals, ((0, 0), (4, 4)), "reflect"), 9, axis=1)
    surplus = totals - np.median(near, axis=-1)
    usual = np.median(np.abs(surplus), axis=1, keepdims=True)
    if (zingers := _zingers(y, surplus, usual)) is not None:
        return zingers
    expected = totals - surplus
    lost = np.abs(surplus) > LOST_VIEW * usual + np.abs(expected) / 2
    if y.shape[1] < near.shape[-1] or not lost.any():
        return None
    # An object that overhangs can bring more of itself into view, but not darken all of it.
    darkened = to_host(xp.min(y, axis=axes)) * math.prod(y.shape[2:]) > expected
    if not (lost := lost & (darkened | (np.abs(totals) < np.abs(expected)))).any():
        return None
    return (y - xp.mean(y, axis=1, keepdims=True)) * like(np.expand_dims(lost, axes), y)


def _zingers(y: Array, surplus: Host, usual: Host) -> Array | None:
    """Return the spikes that explain the `surplus` of their views' sums."""
    if (excess := spikes.along_rows(y)) is None:
        return None
    xp, axes = namespace(y), tuple(range(2, y.ndim))
    # Edges are among the suspects, so a view's largest go first.
    largest = xp.max(xp.abs(excess), axis=axes, keepdims=True)
    tall = xp.where(xp.abs(excess) > SHARE_OF_LARGEST * largest, excess, xp.zeros_like(excess))
    added = to_host(xp.sum(tall, axis=axes, dtype=xp.float64))
    spoiled = (np.abs(added) > 5 * usual) & (np.abs(surplus - added) < np.abs(surplus) / 2)
    return tall * like(np.expand_dims(spoiled, axes), y) if spoiled.any() else None


def _in_k_space(y: Array, op: Operator) -> Array | None:
    """Find spikes. A pattern in the image makes peaks too, but on both sides of the centre."""
    xp, axes, centred = namespace(y), op._axes, op._centred_k_space
    grid, sampled = y.shape[-len(axes) :], op.measured_entries()
    sizes = xp.abs(y) * like(1 if sampled is None else sampled, y, xp.finfo(y.dtype).dtype)
    if min(grid[-2:]) < K_SPACE_SIDE or not bool(xp.any(sizes > 0)):
        return None
    opposite = xp.flip(sizes, axis=axes)
    shifts = tuple(1 - n % 2 if centred else 1 for n in grid)
    (usual,) = quantiles(sizes[sizes > 0], 0.9)
    marks = (sizes > 3 * xp.roll(opposite, shifts, axis=axes)) & (sizes > 2 * usual)
    # The image's frame makes streaks along the axes, though none that outdoes the centre.
    middle = tuple(n // 2 * centred for n in grid)
    on_axes = np.any(
        [index == m for index, m in zip(np.indices(grid)[-2:], middle[-2:], strict=True)],
        axis=0,
    )
    marks &= ~like(on_axes, marks) | (sizes > xp.max(sizes[(..., *middle)]))
    if not centred:
        sizes, marks = (
            xp.fft.fftshift(a, axes=axes) for a in (sizes, xp.astype(marks, sizes.dtype))
        )
    windows = Windows.around(sizes, marks != 0 if not centred else marks, (K_SPACE_SIDE,) * 2)
    spike = windows.exceeds(K_SPACE_HEIGHT) & (windows.ordered[:, -2 * spikes.RUN] > 0)
    if not bool(xp.any(spike)):
        return None
    found = windows.scatter(xp.astype(spike, sizes.dtype), sizes)
    return y * (found if centred else xp.fft.ifftshift(found, axes=axes))
