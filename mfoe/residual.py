"""Finds structure in a denoising's residual, which should be noise, and estimates it.

Arrays are real, (channels, [slices,] height, width), and in units of the noise's deviation. Each
slice is searched by itself, as a film's events may last one frame. Nothing here waits for a device.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from mfoe._util.arrays import Array, clip, mirror, namespace, smooth, widen

# In deviations of a sum: from the first it is put back in part, and from the second in full.
DOUBTFUL, CERTAIN = 4.0, 5.0
GROWTH = 12.0  # widens a find to the rim of what made it; 6 keeps 82% of a transient, and this 88%
FLAT = 0.05  # the variance of x below which its shapes do not guide what is put back
# Pixels of the halved grid on a ring of radius 4.5, each with its opposite.
RING = (1, 2), (1, -2), (2, 1), (2, -1)
# What points must lose: so many deviations of chance, and so much for each pixel of other detail.
# On validation images, cells and photographs lose up to 0.4 a pixel, and spots on cells from 0.65.
CHANCE, PER_DETAIL = 2.5, 0.5
BRIGHT = 8.0  # deviations of a local sum; a point that is higher keeps over 90% of its light
CUBES_VARIANCE = 9.6  # of a sum of the cubes of white noise in the finest sums, for each pixel
MEAN_TO_DEVIATION = math.sqrt(math.pi / 2)  # of absolute values, which a few finds do not sway


class ResidualStructure(NamedTuple):
    """The structure in a residual."""

    rows: Array  #: the offsets of whole ones, with half of those of whole slices
    columns: Array
    patches: Array  #: from 0 to 1, at half the side: how surely a local sum is not noise

    @classmethod
    def of(cls, residual: Array, half: Array) -> "ResidualStructure":
        """Search a residual, which is also given `halved`."""
        xp = namespace(residual)
        sums = [half, smooth(half)]
        sums.append(widen(widen(sums[1], 2), 2))
        skewness, scores = _skewness(residual), []
        for level, local in enumerate(sums):
            scores.append(_score(local, white_gain(level), skewness))
            if residual.ndim == 4:
                three = sum(_neighbours(local, 1)) / 3
                scores.append(_score(three, white_gain(level) / math.sqrt(3), skewness))
        return cls(_rows(residual), _rows(residual.mT).mT, _certainty(reduce(xp.maximum, scores)))

    def largest(self) -> tuple[Array, Array]:
        """Return a number for the lines and one for the patches. It is 0 if there are none."""
        xp = namespace(self.patches)
        return xp.max(abs(self.rows)) + xp.max(abs(self.columns)), xp.max(self.patches)


def point_loss_score(residual: Array, half: Array, x: Array) -> Array:
    """Return a number that is positive if most of the detail is faint points, which lost light.

    A point of three deviations cannot be told from noise, but a field of them skews the local sums.
    This adds up the third moment of y beyond that of x, where x is even or has a lone, narrow peak.
    """
    xp, (height, width) = namespace(x), half.shape[-2:]
    unit = deviation(half, white_gain(0))
    sums = halved(x) / unit

    def at(image: Array, down: int = 0, across: int = 0) -> Array:
        return image[..., 2 + down : height - 2 + down, 2 + across : width - 2 + across]

    # Means of opposite pixels, in which a slope of the ground cancels.
    ring = [(at(sums, i, j) + at(sums, -i, -j)) / 2 for i, j in RING]
    kept = at(sums) - sum(ring) / len(RING)
    seen = kept + at(half) / unit
    uneven = reduce(xp.maximum, ring) - reduce(xp.minimum, ring)
    drop = at(sums) - (at(sums, 0, 1) + at(sums, 0, -1) + at(sums, 1, 0) + at(sums, -1, 0)) / 4
    lone = xp.astype((uneven < clip(seen / 4, low=0.5)) & (kept < 2.5 * drop + 0.5), x.dtype)
    seen, kept = clip(seen, -BRIGHT, BRIGHT), clip(kept, -BRIGHT, BRIGHT)
    lost = seen * (seen * seen - 3 * xp.astype(abs(kept) < BRIGHT, x.dtype)) - kept * kept * kept
    # Skewed noise adds to the third moment, and makes it less certain.
    measured = deviation(half, 0.0)
    skew = xp.mean(_skewness(residual) * measured * (measured / unit) ** 3)
    # Where neighbours share it, its tail has the shape of points, and much of that is left in x.
    pixel = xp.sqrt(xp.mean(residual[..., ::2, ::2] ** 2)) + 1e-6
    shared = clip(xp.mean(measured) / (white_gain(0) * pixel), low=1.0)
    skew = xp.where(skew > 0, skew * shared * shared, skew)
    count = xp.sum(lone)
    chance = CHANCE * xp.sqrt(CUBES_VARIANCE * count) * (1 + 2 * skew * skew)
    needed = chance + count * skew * (1 + skew / 4) + PER_DETAIL * (math.prod(lone.shape) - count)
    # Sums bring back that much more of such noise, so the points have to be worth it.
    return xp.sum(lone * lost) - xp.maximum(needed, needed * shared * shared)


def fit_patches(patches: Array, residual: Array, x: Array) -> Array:
    """Return the signal in the residual's `patches`.

    It is fitted as a multiple of x plus a constant in each window, by He's guided filter, so a cell
    that lights up keeps its outline. A second round fits what the first one left.
    """
    xp, sides = namespace(x), x.shape[-2:]
    if x.ndim == 4:  # what the prior took from one slice, it gave to the next
        patches = reduce(xp.maximum, _neighbours(patches, 1))
    # In single precision, the variance of a bright image is not exact to better than this.
    mean, square = smooth(halved(x)), smooth(halved(x * x))
    variance = clip(square - mean * mean, low=0.0) + FLAT + 1e-6 * square
    signal = xp.zeros_like(x)
    for _ in range(2):
        left = residual - signal
        level = smooth(halved(left))
        slope = (smooth(halved(left * x)) - mean * level) / variance
        slope, offset = (_doubled(widen(a, 1), sides) for a in (slope, level - slope * mean))
        signal = signal + slope * x + offset
    return signal * _doubled(clip(GROWTH * smooth(patches), high=1.0), sides)


def halved(x: Array) -> Array:
    """Return local means at half the side, by the binomial filter of six taps."""
    for axis in -2, -1:
        side, rest = x.shape[axis] + x.shape[axis] % 2, (slice(None),) * (-1 - axis)
        x = mirror(x, axis, 2, 2 + x.shape[axis] % 2)
        a, b, c, d, e, f = (x[..., first : first + side - 1 : 2, *rest] for first in range(6))
        x = a + f + 5 * (b + e + 2 * (c + d))
    return x / 32**2


@cache
def white_gain(level: int) -> float:
    """Return the deviation of unit white noise in the local sums of a level, from the finest."""
    taps = np.array([1, 5, 10, 10, 5, 1]) / 32
    for step in (2, 2, 4, 4)[: 2 * level]:
        taps = np.convolve(taps, np.kron([0.25, 0.5, 0.25], np.eye(step)[0]))
    return float(taps @ taps)


def deviation(sums: Array, white: float) -> Array:
    """Return that of the noise in each channel's sums: as measured, or at least as if `white`."""
    xp, axes = namespace(sums), tuple(range(1, sums.ndim))
    return clip(MEAN_TO_DEVIATION * xp.mean(abs(sums), axis=axes, keepdims=True), low=white)


def _skewness(residual: Array) -> Array:
    """Return the skewness that few photons give to local means, over the deviation of these."""
    xp, axes, some = namespace(residual), tuple(range(1, residual.ndim)), residual[..., ::2, ::2]
    squares = some * some
    second, third = (xp.mean(a, axis=axes, keepdims=True) for a in (squares, squares * some))
    return 4 / 3 * third / (second * second + 1e-12)  # the factor is that of a Gaussian window


def _score(sums: Array, white: float, skewness: Array) -> Array:
    """Return sums in deviations, with the long tail shortened as by Cornish and Fisher."""
    unit = deviation(sums, white)
    return abs(sums) / (unit * (1 + abs(skewness) * unit * (CERTAIN / 6)))


def _certainty(score: Array) -> Array:
    return clip((score - DOUBTFUL) / (CERTAIN - DOUBTFUL), 0.0, 1.0)


def _rows(residual: Array) -> Array:
    """Return the offsets of whole rows. The difference of a row's halves shows their noise."""
    xp, width = namespace(residual), residual.shape[-1]
    left, right = (
        xp.sum(part, axis=-1, keepdims=True) / width
        for part in (residual[..., : width // 2], residual[..., width // 2 :])
    )
    means, noise = left + right, left - right
    scores = []
    for count in 1, 3:
        a, b = (v if count == 1 else sum(_neighbours(v, -2)) for v in (means, noise))
        scores.append(abs(a) / deviation(b, math.sqrt(count / width)))
    # All the rows together tell of a flash, or of a dark frame.
    whole, spread = (xp.mean(v, axis=-2, keepdims=True) for v in (means, noise))
    sure = _certainty(abs(whole) / deviation(spread, 1 / math.sqrt(math.prod(residual.shape[-2:]))))
    whole = whole * sure
    share = reduce(xp.maximum, _neighbours(_certainty(xp.maximum(*scores)), -2))
    return share * (means - whole) + whole / 2  # the columns give the other half


def _neighbours(x: Array, axis: int) -> list[Array]:
    """Return each entry's predecessor along an axis, itself and its successor, or zeros."""
    xp, before = namespace(x), (slice(None),) * (axis % x.ndim)
    zero = xp.zeros_like(x[*before, :1, ...])
    earlier, later = [zero, x[*before, :-1, ...]], [x[*before, 1:, ...], zero]
    return [xp.concat(earlier, axis=axis), x, xp.concat(later, axis=axis)]


def _doubled(half: Array, sides: tuple[int, ...]) -> Array:
    """Interpolate linearly to the grid that was `halved`."""
    xp = namespace(half)
    for axis in -1, -2:
        rest, shape = (slice(None),) * (-1 - axis), list(half.shape)
        padded, own = mirror(half, axis, 1, 1) / 4, 0.75 * half
        pair = own + padded[..., :-2, *rest], own + padded[..., 2:, *rest]
        shape[axis] *= 2
        half = xp.reshape(xp.stack(pair, axis=axis), tuple(shape))[..., : sides[axis], *rest]
    return half
