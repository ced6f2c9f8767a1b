"""Single measurements, and runs of a few, that stand far out from all around them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, clip, fetch, like, namespace, smooth, to_host
from mfoe.backends.device import sort_short
from mfoe.noise.blocks import least_step

RUN = 4  # the longest run of spikes that hides none of them
RUNS = RUN, 2 * RUN  # two of them may meet in one window
SIDE = 7
# A tail is judged on this many pixels a side. At 31, sparse photons pass for hot pixels; at 63, hot
# pixels are still told of while fewer than 0.2% are hot.
TAIL_SIDE = 63
# In deviations of the neighbours. Normal noise passes this in one window of many millions.
HEIGHT = 8.0
LEAST_HEIGHT = 0.02  # of the range
# Where a point of light can be a single pixel, a spike must leave the range by this share of it.
BEYOND = 0.3
NARROW = 0.1, 0.015  # the widths, for each of RUNS, of a Gaussian star of deviation 0.5
SUSPECT, MOST_SUSPECTS = 0.02, 100_000  # the share of the pixels that gets a closer look


@dataclass(frozen=True)
class Windows:
    """Some entries of an array, each with the sorted values around it in the last two axes."""

    index: Array  #: into the flattened array
    own: Array
    ordered: Array  #: (entries, window)
    at_frame: Array

    @classmethod
    def around(
        cls, values: Array, marks: Array, sides: tuple[int, int] = (SIDE, SIDE)
    ) -> "Windows":
        """Look around the marked entries. At the frame, a window is moved inside."""
        xp = namespace(values)
        return cls.at(values, xp.nonzero(xp.reshape(marks, (-1,)))[0], sides)

    @classmethod
    def at(cls, values: Array, index: Array, sides: tuple[int, int]) -> "Windows":
        """Look around the entries with these flat indices."""
        xp, (height, width) = namespace(values), values.shape[-2:]
        flat = xp.reshape(values, (-1,))
        corner, offsets, at_frame = index, np.zeros(1, int), index < 0
        for length, step, side in zip((height, width), (width, 1), sides, strict=True):
            position, extent = index // step % length, min(side, length)
            corner = corner + step * (clip(position - side // 2, 0, length - extent) - position)
            at_frame = at_frame | (position < 2) | (position >= length - 2)
            offsets = np.add.outer(offsets, step * np.arange(extent)).ravel()
        near = xp.reshape(corner[:, None] + like(offsets, index), (-1,))
        around = xp.reshape(xp.take(flat, near), (index.shape[0], len(offsets)))
        ordered = sort_short(around) if len(offsets) < 128 else xp.sort(around, stable=False)
        return cls(index, xp.take(flat, index), ordered, at_frame)

    def quantile(self, share: float) -> Array:
        """Return that quantile of each window."""
        return self.ordered[:, round(share * (self.ordered.shape[1] - 1))]

    def rival(self, run: int = RUN) -> Array:
        """Return the most extreme value, on the entry's side, that is no part of a run."""
        xp = namespace(self.own)
        above = self.own > self.quantile(0.5)
        return xp.where(above, self.ordered[:, -1 - run], self.ordered[:, run])

    def exceeds(self, factor: float) -> Array:
        """Tell which entries are this many times the greatest value that is no part of a run."""
        return self.own > factor * self.ordered[:, -1 - RUN]

    def width(self, run: int, hidden: float = 0) -> Array:
        """Return how far the rival has risen towards the entry, from the quartile on their side.

        Where noise may have `hidden` some of a star's wings, others may have raised that quartile,
        so it counts from the median.
        """
        xp, share = namespace(self.own), 0.5 if hidden else 0.75
        above = self.own > self.quantile(0.5)
        foot = xp.where(above, self.quantile(share), self.quantile(1 - share))
        rise = xp.where(self.own == foot, xp.ones_like(foot), self.own - foot)
        return (self.rival(run) - foot) / rise + hidden / xp.abs(rise)

    def scatter(self, values: Array, model: Array) -> Array:
        """Return an array like `model` that holds one value for each entry, and zero elsewhere."""
        xp, count = namespace(values), math.prod(model.shape)
        if self.index.shape[0] == 0:
            return xp.zeros_like(model, dtype=values.dtype)
        # The standard has no scatter.
        everywhere = xp.arange(count, dtype=self.index.dtype, device=values.device)
        at = clip(xp.searchsorted(self.index, everywhere), high=self.index.shape[0] - 1)
        found = xp.take(values, at)
        found = xp.where(xp.take(self.index, at) == everywhere, found, xp.zeros_like(found))
        return xp.reshape(found, model.shape)


def in_image(image: Array, within_range: bool, doubt: float = 0) -> Array | None:
    """Return how far each spike stands above its surroundings, and zero elsewhere; or None.

    Unless `within_range`, only spikes that leave the range of the other values count. A star's
    wings may be hidden by `doubt` times the noise.
    """
    xp = namespace(image)
    if min(image.shape[-2:]) < SIDE:
        return None
    low, high = quantiles(image, 0.005, 0.995)
    suspects, usual = _roughest(image, 2)
    windows = Windows.around(image, suspects)
    if windows.index.shape[0] == 0:
        return None
    own, (lower, base, upper) = windows.own, map(windows.quantile, (0.25, 0.5, 0.75))
    low, high = min(low, (ends := fetch(xp.min(lower), xp.max(upper)))[0]), max(high, ends[1])
    # A lone count among zeros has quiet neighbours, and is no spike.
    least = max(LEAST_HEIGHT * (high - low), HEIGHT * least_step(image))
    # On an edge the quartiles lie far apart, and in a highlight there may be more noise.
    deviation = clip((upper - lower) / 1.35, high=2 * usual or None)
    spike = xp.zeros_like(own, dtype=xp.bool)
    beyond = xp.maximum(own - high, low - own) > BEYOND * (high - low)
    for run, narrow in zip(RUNS, NARROW, strict=True):
        height = xp.sign(own - base) * (own - windows.rival(run))
        tall = (height > xp.maximum(HEIGHT * deviation, upper - lower)) & (height > least)
        # The frame may cut a point of light down to a few pixels.
        spike |= (
            tall
            & (windows.width(run, doubt * usual) < narrow)
            & (beyond | (~windows.at_frame & within_range))
        )
    if high == low or not bool(xp.any(spike)):  # lone points on a blank are a drawing
        return None
    return windows.scatter(xp.where(spike, own - base, xp.zeros_like(own)), image)


def beyond_tail(image: Array, marks: Array) -> Array:
    """Keep the marks of those pixels that the noise's heavy tail does not explain.

    Speckle and low photon counts have heavy tails. So an exponential tail is fitted to the largest
    fine detail nearby, and extrapolated to the value that one image in a hundred would reach.
    """
    xp, detail, found = namespace(image), image - smooth(image, 2), []
    (index,) = xp.nonzero(xp.reshape(marks, (-1,)))
    area = math.prod(min(TAIL_SIDE, side) for side in image.shape[-2:])
    factor = math.log(100 * math.prod(image.shape)) / math.log(area / (RUNS[-1] + 1))
    for first in range(0, index.shape[0], 256):  # which bounds the memory
        some = index[first : min(first + 256, index.shape[0])]
        windows = Windows.at(detail, some, (TAIL_SIDE, TAIL_SIDE))
        found.append(xp.abs(windows.own) > factor * xp.abs(windows.rival(RUNS[-1])))
    return replace(windows, index=index).scatter(xp.concat(found), image)


def along_rows(values: Array) -> Array | None:
    """Do as `in_image` does for rows that may differ, as the views of a scan do. Points count."""
    xp = namespace(values)
    windows = Windows.around(values, _roughest(values, 1)[0], (1, 2 * RUN + 3))
    if windows.index.shape[0] == 0:
        return None
    excess, (low, high) = windows.own - windows.quantile(0.5), quantiles(values, 0.005, 0.995)
    # The quieter of the suspects are the noise's tail, or the neighbours of spikes.
    least = max(3 * quantiles(xp.abs(excess), 0.5)[0], 2 * LEAST_HEIGHT * (high - low))
    spike = (xp.abs(excess) > least) & (
        xp.abs(excess) > 3 * xp.abs(windows.rival() - windows.quantile(0.5))
    )
    if not bool(xp.any(spike)):
        return None
    return windows.scatter(xp.where(spike, excess, xp.zeros_like(excess)), values)


def _roughest(values: Array, ndim: int) -> tuple[Array, float]:
    """Return the suspects, and the deviation of the fine detail in most places."""
    detail = namespace(values).abs(values - smooth(values, ndim))
    share = min(SUSPECT, MOST_SUSPECTS / math.prod(values.shape))
    limit, high = quantiles(detail, 1 - share, 0.9)
    return detail > limit, high / 1.64


def quantiles(values: Array, *shares: float) -> list[float]:
    """Return quantiles of real values, from an even sample of some thousands."""
    ordered = _sample(values)
    return fetch(*(ordered[round(share * (ordered.shape[0] - 1))] for share in shares))


def percentiles(values: Array) -> list[float]:
    """Return all 101, as `quantiles` would."""
    xp, ordered = namespace(values), _sample(values)
    index = np.rint(np.arange(101) / 100 * (ordered.shape[0] - 1))
    return to_host(xp.take(ordered, like(index, ordered, xp.int64))).tolist()


def _sample(values: Array) -> Array:
    xp = namespace(values)
    flat = xp.reshape(values, (-1,))
    stride = flat.shape[0] // 20_000 + 1
    while math.gcd(stride, values.shape[-1]) > 1:  # or it would keep to some columns
        stride += 1
    return xp.sort(flat[::stride], stable=False)
