"""A burst of frames of one scene: where each lies, what moved in it, and their operator."""

import math

import numpy as np
from scipy import ndimage, optimize

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.gaps import fill_nan
from mfoe.operators import Downsample, Operator, Shift, VStack
from mfoe.tasks import defects, notes

BLUR = 1.0  # pixels. It takes off the aliased detail, which does not move with the scene
WHITE = 1 / (4 * math.pi * BLUR**2)  # the share of white noise's variance that outlasts the blur
SAMPLES = 1 << 15  # pixels that a shift is fitted to
# A change is motion beyond this many deviations, plus what a shift by so many pixels explains.
SIGNIFICANT, SLACK = 5.0, 0.25
LEVELS, RIM = 8, 3  # of brightness, each with its own noise; and pixels added around what moved
# Frames that are this well aligned and this still are averaged, and then denoised, as the
# denoiser knows more kinds of noise.
ALIGNED, STILL = 1.0, 0.02


def burst_problem(frames: Host, zoom: int = 1) -> tuple[Host, Operator | None]:
    """Return y and the operator for (frames, rows, columns[, colours])."""
    y = frames.astype(np.result_type(frames.dtype, np.float32))
    spikes = defects.fixed_spikes(y)
    if (blank := _blank(y, spikes)).any():
        numbers = ", ".join(map(str, np.flatnonzero(blank) + 1))
        notes.note(f"left out for showing no scene: frame {numbers} of {len(y)}, counting from 1")
        y = y[~blank]
        spikes = defects.fixed_spikes(y)
    spikes = defects.in_every_frame(y, spikes)
    if spikes.any():
        rest = (_smoothed(defects.patched(frame, spikes)) for frame in y)
        first = next(rest)
        spikes &= any(_correlated(first, other) for other in rest)  # or they are all the scene
    first, offsets, shares = _smoothed(defects.patched(y[0], spikes)), [np.zeros(2)], [0.0]
    gains, moves = [1.0], {}
    for number, frame in enumerate(y[1:], 1):
        other = _smoothed(defects.patched(frame, spikes))
        offsets.append(offset := _offset(first, other))
        if _is_significant_shift(first, other, (whole := np.rint(offset).astype(int)).tolist()):
            moves[number] = whole
        gain, moved = _changes(ndimage.shift(first, offset, cval=np.nan), other)
        frame /= gain
        gains.append(gain)
        frame[moved] = np.nan
        shares.append(float(moved.mean()))
    largest = float(np.abs(offsets).max())
    notes.note(
        f"the {len(y)} frames lie within {largest:.2f} pixels of the first, and {max(shares):.1%} "
        "of one at most is left out for having changed"
    )
    if len(y) > 1 and np.median(shares[1:]) > 0.25:
        notes.warn(
            "much of most frames does not match the first, and is left out; they may be turned, "
            "or of another scene"
        )
    still = np.isnan(y).any(axis=0).mean() < STILL
    if (faulty := defects.not_moving_with_scene(y, spikes, moves)).any():
        notes.note(
            f"left out for staying put as the scene moves: {faulty.sum()} hot or dead pixels"
        )
    if zoom == 1 and largest <= ALIGNED and still:
        # A spike would ring if it were moved. One that may be a star is the denoiser's to judge.
        smooth = np.stack([defects.patched(frame, spikes) for frame in y])
        mean, doubtful = _mean(smooth, np.mean(offsets, axis=0) - offsets), spikes & ~faulty
        mean[doubtful] = np.ma.masked_invalid(y[:, doubtful]).mean(axis=0).filled(np.nan)
        return mean * float(np.mean(gains)), None
    y[:, faulty] = np.nan
    shape = zoom * y.shape[1], zoom * y.shape[2]
    shifts = [Shift(zoom * offset, shape) for offset in offsets]
    return y, VStack(shifts if zoom == 1 else [Downsample(zoom, shape) @ one for one in shifts])


def offset_between(first: Host, other: Host) -> Host:
    """Return how many rows and columns the scene has moved from one noisy frame to another."""
    return _offset(_smoothed(first), _smoothed(other))


def _blank(frames: Host, spikes: Host) -> Host:
    """Mark the frames that have far less structure than the best, and none of theirs."""
    shares = np.array([_structure(defects.patched(frame, spikes)) for frame in frames])
    if (flat := np.isnan(shares)).all():
        return ~flat
    order, excess = np.argsort(shares)[: (~flat).sum()], shares - WHITE
    margin = 2 * WHITE * _chance_correlation(spikes.size)
    # The second best, as one frame alone may have caught a flash.
    best, top = order[-2 if len(order) > 2 else -1], order[-1]

    def lacks(n: int, better: int) -> bool:
        if excess[n] >= min(excess[better] / 2, excess[better] - margin):
            return False
        pair = (_smoothed(defects.patched(frames[k], spikes)) for k in (better, n))
        return not _correlated(*pair)

    if best != top and lacks(best, top):
        notes.warn(
            f"frame {top + 1} shows something that no other does; if the others are dark frames, "
            "denoise it alone"
        )
    return np.array([flat[n] or (n != best and lacks(n, best)) for n in range(len(frames))])


def _correlated(first: Host, other: Host) -> bool:
    """Tell whether two smoothed frames share more detail than noise would, once registered."""
    if not (np.ptp(first) and np.ptp(other)):
        return False
    moved = ndimage.shift(_detail(first), _offset(first, other), order=1)
    return bool(
        np.corrcoef(moved.ravel(), _detail(other).ravel())[0, 1] > _chance_correlation(first.size)
    )


def _chance_correlation(pixels: int) -> float:
    """Return a correlation that smoothed noise does not reach."""
    return SIGNIFICANT / math.sqrt(WHITE * pixels)


def _structure(frame: Host) -> float:
    """Return the share of a frame's variance that outlasts the blur, or NaN if it has none."""
    grey = _grey(frame)
    return float(_smoothed(grey).var() / grey.var(dtype=float)) if np.ptp(grey) else math.nan


def _mean(frames: Host, moves: Host) -> Host:
    """Move each frame, and average those that measured each pixel."""
    total, counts = np.zeros_like(frames[0]), np.zeros_like(frames[0])
    rest = np.nan_to_num(np.ma.masked_invalid(frames).mean(axis=0).filled(np.nan))
    for frame, move in zip(frames, moves, strict=True):
        known, shift = np.isfinite(frame), Shift(move, frame.shape[:2])
        planes = np.moveaxis(np.atleast_3d(np.where(known, frame, rest)), -1, 0)
        total += known * np.moveaxis(shift @ planes, 0, -1).reshape(frame.shape)
        counts += known
    return np.asarray(total / np.where(counts > 0, counts, np.nan))


def _grey(frame: Host) -> Host:
    return fill_nan(frame if frame.ndim == 2 else frame.mean(axis=-1), np.median)


def _smoothed(frame: Host) -> Host:
    return np.asarray(ndimage.gaussian_filter(_grey(frame), BLUR), np.float64)


def _detail(smoothed: Host) -> Host:
    """Subtract the shading, and compress the brightest detail so that it does not dominate."""
    detail = smoothed - ndimage.uniform_filter(smoothed, 15)
    return np.asarray(np.tanh(detail / (2 * detail.std())))


def _offset(first: Host, other: Host) -> Host:
    """Return how far the scene has moved: to a pixel by correlation, and then by a robust fit."""
    correlate = require("skimage.registration", "io").phase_cross_correlation
    if not (np.ptp(first) and np.ptp(other)):
        return np.zeros(2)
    # Without its shading, which would pull the peak towards zero.
    window = np.outer(*map(np.hanning, first.shape)) ** 0.5
    whole = correlate(*(window * _detail(a) for a in (other, first)), normalization=None)[0]
    whole = whole * _is_significant_shift(first, other, whole.astype(int).tolist())
    step = math.ceil(math.sqrt(first.size / SAMPLES))
    spans = zip(whole.astype(int), first.shape, strict=True)
    points = np.mgrid[*(slice(max(n, 0) + 3, side + min(n, 0) - 3, step) for n, side in spans)]
    points = points.reshape(2, -1)
    seen, spline = other[*points], ndimage.spline_filter(first)

    def misfit(offset: Host) -> Host:
        moved = ndimage.map_coordinates(spline, points - offset[:, None], prefilter=False)
        return np.asarray(moved * (_mean_magnitude(seen) / _mean_magnitude(moved)) - seen)

    def fit(scale: float) -> Host:
        limits = (-1, 1)
        return (
            whole
            + optimize.least_squares(
                lambda d: misfit(whole + d) / scale, [0, 0], bounds=limits, loss="cauchy", xtol=1e-3
            ).x
        )

    scale = 3 * float(np.median(np.abs(misfit(whole))))
    return fit(scale) if scale else np.asarray(whole, float)


def _is_significant_shift(first: Host, other: Host, shift: list[int]) -> bool:
    """Tell whether a shift fits better than none, by more than the best of many would in noise."""
    here, there = (
        tuple(
            slice(max(sign * n, 0), side + min(sign * n, 0))
            for n, side in zip(shift, first.shape, strict=True)
        )
        for sign in (1, -1)
    )
    seen = other[here] / _mean_magnitude(other[here])
    moved, still = (
        np.abs(seen - a / _mean_magnitude(a)).mean() for a in (first[there], first[here])
    )
    independent = seen.size / (2 * math.pi * BLUR**2)
    return bool(moved < still * (1 - SIGNIFICANT / math.sqrt(independent)))


def _changes(expected: Host, found: Host) -> tuple[float, Host]:
    """Return a frame's gain, and where it differs from the first. That is NaN beyond its edge."""
    seen = ndimage.binary_erosion(np.isfinite(expected), iterations=2)  # which the blur mirrors
    expected = np.where(seen, expected, found)
    slack = SLACK * ndimage.maximum_filter(np.hypot(*np.gradient(expected)), 3)
    limits = np.quantile(expected, np.arange(1, LEVELS) / LEVELS)
    levels, moved = np.searchsorted(limits, expected) * seen - ~seen, ~seen
    for _ in range(2):
        still = seen & ~moved if (seen & ~moved).any() else seen
        gain = _mean_magnitude(found[still]) / _mean_magnitude(expected[still])
        change = np.abs(ndimage.gaussian_filter((found / gain - expected) * seen, BLUR))
        # Noise grows with the light, so each level of brightness has its own, and some go on.
        groups = [levels == n for n in range(LEVELS) if (levels == n).any()]
        means, noise = ([np.median(a[group]) for group in groups] for a in (expected, change))
        light = np.maximum(np.minimum(expected, found / gain) - means[0], 0)
        beyond = np.maximum(light / ((means[-1] - means[0]) or math.inf), 1)
        deviation = 1.4826 * np.interp(expected, means, noise) * np.sqrt(beyond)
        moved = change > SIGNIFICANT * deviation + slack + 1e-4 * np.ptp(expected)
        moved = ndimage.binary_dilation(moved, iterations=RIM)
    return gain, moved


def _mean_magnitude(values: Host) -> float:
    return float(np.abs(values).mean()) or 1.0
