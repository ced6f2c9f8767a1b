"""Single measurements, and runs of a few, that stand far out from all around them."""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, smooth
from mfoe.noise.blocks import least_step

RUN = 4  # the longest run of spikes that hides none of them
SIDE = 7
# In deviations of the neighbours. Normal noise passes this in one window of many millions.
HEIGHT = 8.0
LEAST_HEIGHT = 0.02  # of the range
# Where a point of light can be a single pixel, a spike must leave the range by this share of it.
NARROW, BEYOND = 0.1, 0.3
SUSPECT, MOST_SUSPECTS = 0.02, 100_000  # the share of the pixels that gets a closer look


@dataclass(frozen=True)
class Windows:
    """Some entries of an array, each with the sorted values around it in the last two axes."""

    index: Array  #: into the flattened array
    own: Array
    ordered: Array  #: (entries, window)

    @classmethod
    def around(cls, values: Array, marks: Array, side: int = SIDE) -> "Windows":
        """Look around the marked entries. At the frame, a window is moved inside."""
        xp, (height, width) = namespace(values), values.shape[-2:]
        flat, (index,) = xp.reshape(values, (-1,)), xp.nonzero(xp.reshape(marks, (-1,)))
        corner, offsets = index, np.zeros(1, int)
        for length, step in (height, width), (width, 1):
            position, extent = index // step % length, min(side, length)
            corner = corner + step * (xp.clip(position - side // 2, 0, length - extent) - position)
            offsets = np.add.outer(offsets, step * np.arange(extent)).ravel()
        near = xp.reshape(corner[:, None] + like(offsets, index), (-1,))
        around = xp.reshape(xp.take(flat, near), (index.shape[0], len(offsets)))
        return cls(index, xp.take(flat, index), xp.sort(around, axis=1, stable=False))

    def quantile(self, share: float) -> Array:
        """Return that quantile of each window."""
        return self.ordered[:, round(share * (self.ordered.shape[1] - 1))]

    def rival(self) -> Array:
        """Return the most extreme value, on the entry's side, that is no part of a run."""
        xp = namespace(self.own)
        above = self.own > self.quantile(0.5)
        return xp.where(above, self.ordered[:, -1 - RUN], self.ordered[:, RUN])

    def width(self) -> Array:
        """Return how far the rival has risen towards the entry, from the quartile on their side."""
        xp = namespace(self.own)
        above = self.own > self.quantile(0.5)
        foot = xp.where(above, self.quantile(0.75), self.quantile(0.25))
        rise = xp.where(self.own == foot, xp.ones_like(foot), self.own - foot)
        return (self.rival() - foot) / rise

    def spread(self, values: Array, model: Array) -> Array:
        """Return an array like `model` that holds one value for each entry, and zero elsewhere."""
        xp, count = namespace(values), math.prod(model.shape)
        if self.index.shape[0] == 0:
            return xp.zeros_like(model, dtype=values.dtype)
        # The standard has no scatter.
        everywhere = xp.arange(count, dtype=self.index.dtype, device=values.device)
        at = xp.clip(xp.searchsorted(self.index, everywhere), max=self.index.shape[0] - 1)
        found = xp.take(values, at)
        found = xp.where(xp.take(self.index, at) == everywhere, found, xp.zeros_like(found))
        return xp.reshape(found, model.shape)


def in_image(image: Array, width: float, within_range: bool) -> Array | None:
    """Return how far each spike stands above its surroundings, and zero elsewhere; or None.

    `width` is the `width_of` the point spread function: what is half as wide counts as signal.
    Unless `within_range`, only spikes that leave the range of the other values count.
    """
    xp = namespace(image)
    if min(image.shape[-2:]) < SIDE:
        return None
    detail = xp.abs(image - smooth(image))
    suspect = max(1 - SUSPECT, 1 - MOST_SUSPECTS / math.prod(image.shape))
    (limit,), (low, high) = quantiles(detail, suspect), quantiles(image, 0.005, 0.995)
    windows = Windows.around(image, detail > limit)
    if windows.index.shape[0] == 0:
        return None
    own, rival, base = windows.own, windows.rival(), windows.quantile(0.5)
    low, high = min(low, float(xp.min(rival))), max(high, float(xp.max(rival)))
    deviation = (windows.quantile(0.75) - windows.quantile(0.25)) / 1.35
    # A lone count among zeros has quiet neighbours, and is no spike.
    least = max(LEAST_HEIGHT * (high - low), HEIGHT * least_step(image) * (high > low))
    height = xp.sign(own - base) * (own - rival)
    spike = (height > HEIGHT * deviation) & (height > least)
    spike &= windows.width() < max(width / 2, NARROW)
    if not within_range:
        spike &= (own > high + BEYOND * (high - low)) | (own < low - BEYOND * (high - low))
    if high == low or not bool(xp.any(spike)):  # lone points on a blank are a drawing
        return None
    return windows.spread(xp.where(spike, own - base, xp.zeros_like(own)), image)


def width_of(psf: Host) -> float:
    """Return the least `Windows.width` that the bright part of a point's image has."""
    light = np.pad(psf.clip(0), SIDE)
    windows = Windows.around(light, light > 0.25 * light.max())
    peaks = (windows.own > windows.quantile(0.75)) & (windows.own >= windows.rival())
    return float(np.min(windows.width()[peaks], initial=1))


def quantiles(values: Array, *shares: float) -> list[float]:
    """Return quantiles of real values, from an even sample of some thousands."""
    xp = namespace(values)
    flat = xp.reshape(values, (-1,))
    stride = flat.shape[0] // 20_000 + 1
    while math.gcd(stride, values.shape[-1]) > 1:  # or it would keep to some columns
        stride += 1
    ordered = xp.sort(flat[::stride], stable=False)
    return [float(ordered[round(share * (ordered.shape[0] - 1))]) for share in shares]
