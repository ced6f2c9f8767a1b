"""Finds a scan's zingers, stuck or shaded detectors, and blocked views.

Arrays are (views, rows, detectors), with NaN where nothing is measured.
"""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, mirror
from mfoe.ct.gaps import filled
from mfoe.ct.overhang import covered_edges
from mfoe.tasks.wild import FAR, is_outlier, robust_maximum

WINDOW = 7  # detectors, whose median predicts the middle one
LEAST_VIEWS = 12  # to tell anything of a detector or of a view
BLOCKED = FAR**2  # times less light than its neighbours get, from which a detector sees no beam
STRAY = 0.2  # of the shadow's mass. A fan's views differ by up to half of this.


def motion_per_view(sample: Host) -> int:
    """Return by how many detectors a point may move from one view to the next."""
    views, detectors = len(sample), sample.shape[-1]
    smooth = _median(filled(sample), -1)
    near, far = (
        np.median(np.abs(smooth - np.roll(smooth, by, axis=0)).mean(axis=(1, 2)))
        for by in (1, views // 4)
    )
    # In the order of their angles, neighbouring views are alike.
    return max(math.ceil(np.pi * detectors / views), 8) if near < 0.8 * far else detectors


def without_zingers(y: Array, reach: int) -> Array:
    """Put NaN in place of zingers. A wire shows in the next views too, within `reach` detectors."""
    if min(len(y), y.shape[-1]) < WINDOW:
        return y
    whole = filled(y)
    predicted = _median(whole, -1)
    misses = np.abs(whole - predicted)
    near = _largest_near(misses, reach)
    rivals = np.concatenate([near[1:2], np.minimum(near[:-2], near[2:]), near[-2:-1]])
    wild = is_outlier(misses, np.maximum(rivals, robust_maximum(misses, (0, 2))))
    if not wild.any():
        return y
    # A plate that is seen from its edge stands out too, but its view needs it to weigh the usual.
    both: list[Array] = [whole, np.where(wild, predicted, whole)]
    given, mended = (values.sum(axis=-1, keepdims=True, dtype=np.float64) for values in both)
    given, mended = (np.abs(mass - _median(mended, 0)) for mass in (given, mended))
    real = is_outlier(mended, np.maximum(given, np.median(mended, axis=0, keepdims=True)))
    return np.where(wild & ~real, np.float32("nan"), y)


def stuck_detectors(some: Host) -> Host:
    """Return the (rows, detectors) that read the same in `some` views, where the others do not."""
    frames = some.reshape(len(some), -1)
    shows = np.fmin.reduce(frames, axis=1) < np.fmax.reduce(frames, axis=1)
    some = some[shows] if shows.any() else some  # in a blank view, they are blank too
    low, high = np.fmin.reduce(some), np.fmax.reduce(some)
    still, varies = (low == high) & (np.isfinite(some).sum(axis=0) >= LEAST_VIEWS), low < high
    if not (still.any() and varies.any()):
        return np.zeros(low.shape, bool)
    # Air without noise, padding, and a saturated or a starved ray lie at an end of the range.
    ordered = np.sort(some[:, varies], axis=0), -np.sort(-some[:, varies], axis=0)
    least, most = np.fmin.reduce(ordered[0][1]), np.fmax.reduce(ordered[1][1])
    blank = still.all(axis=1, keepdims=True) & (np.ptp(low, axis=1, keepdims=True) == 0)
    amid = (
        (_between(varies, 1) | (blank & _between(varies.any(axis=1, keepdims=True), 0)))
        & (low != least)
        & (low != most)
    )
    beyond = is_outlier(np.maximum(least - low, low - most), most - least) & (varies.mean() > 0.5)
    return np.asarray(still & (amid | beyond))


def shaded_detectors(some: Host) -> Host:
    """Return the (rows, detectors) that lie behind a sharp edge in `some` views of counts.

    An opaque object on the axis casts such a shadow too, so one near the middle is left alone.
    """
    from scipy.ndimage import find_objects, label

    light, detectors = np.quantile(filled(some), 0.9, axis=0), some.shape[-1]
    dark = light * BLOCKED < np.quantile(light, 0.9, axis=1, keepdims=True)
    found = np.zeros(dark.shape, bool)
    for row, run in find_objects(label(dark, np.outer([0, 1, 0], [1, 1, 1]))[0]):
        beside = light[row, [i for i in (run.start - 2, run.stop + 1) if 0 <= i < detectors]]
        central = run.start < 5 * detectors / 8 and run.stop > 3 * detectors / 8
        if not central and (beside > BLOCKED * np.abs(light[row, run]).mean()).all():
            found[row, max(run.start - 1, 0) : run.stop + 1] = True  # with its half shadow
    return found & (len(some) >= LEAST_VIEWS)


def blocked_views(sample: Host) -> tuple[Host, Host]:
    """Return which views are blocked or blank, and the offsets of those that are only dimmer.

    An object weighs the same in every view, or if it overhangs, about as much as in the next.
    """
    seen = np.asarray(~np.isnan(sample).all(axis=(1, 2)))
    lost, offsets, y = np.zeros(len(seen), bool), np.zeros(len(seen)), filled(sample[seen])
    if len(y) < LEAST_VIEWS:
        return lost, offsets
    levels = np.stack([y.mean(axis=(1, 2), dtype=np.float64), np.quantile(y, 0.1, axis=(1, 2))])
    steps = np.diff(levels, prepend=levels[:, :1])
    jumps = np.cumsum(steps * is_outlier(np.abs(steps[0]), np.quantile(np.abs(steps[0]), 0.75)), 1)
    mass, air = jumps - np.median(jumps, axis=1, keepdims=True)
    least = STRAY * np.median(levels[0] - levels[1])
    if not (strays := np.abs(mass) > least).any() or least <= 0 or strays.mean() >= 0.5:
        return lost, offsets
    roughness = np.median(np.abs(np.diff(y)), axis=(1, 2)) + 1e-3 * least
    dimmer = (np.abs(mass - air) < least) & (np.abs(np.log2(roughness / np.median(roughness))) < 1)
    # An object that overhangs can bring more of itself into view, but not darken all of it at once.
    impossible = (air * np.sign(mass) > least) | (not any(covered_edges(y[~strays])))
    lost[seen], offsets[seen] = strays & ~dimmer & impossible, mass * (strays & dimmer)
    return lost, offsets


def _median(values: Array, axis: int) -> Array:
    """Return the median of each `WINDOW` along an axis."""
    lines = np.moveaxis(values, axis, -1)
    index = np.pad(np.arange(lines.shape[-1]), WINDOW // 2, "reflect")
    windows = lines[..., np.lib.stride_tricks.sliding_window_view(index, WINDOW)]
    return np.moveaxis(np.sort(windows, axis=-1)[..., WINDOW // 2], -1, axis)


def _largest_near(values: Array, reach: int) -> Array:
    """Return the largest value within `reach` along the last axis."""
    done = 0
    while done < reach:
        step = min(done + 1, reach - done)
        wide = mirror(values, -1, step, step)
        values = np.maximum(values, np.maximum(wide[..., : -2 * step], wide[..., 2 * step :]))
        done += step
    return values


def _between(marks: Host, axis: int) -> Host:
    """Return the places that have a mark on both sides along an axis."""
    count = np.cumsum(marks, axis=axis)
    return np.asarray((count > 0) & (count < marks.sum(axis=axis, keepdims=True)))
