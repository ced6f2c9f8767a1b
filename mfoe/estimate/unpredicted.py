"""Pixels of a blurred image that the others do not predict, whatever the shape of the PSF.

Take the scene's spectrum to fall as 1/f. Then a filter P gives, at each pixel, what the best linear
prediction from all others misses. That is large at a spike, but also at an edge or a star. So the
likelihood that a spike gains is held against what any point of light nearby would gain.
"""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, mirror, namespace
from mfoe.estimate.spikes import BEYOND, HEIGHT, SIDE, Windows, quantiles
from mfoe.operators.fourier import fast_length, half_spectra, real_images

# The frequency, in cycles a pixel, at which a scene without blur would sink below the noise.
CROSSOVER = 2.0
ADVANTAGE = 1.5  # of a spike's gain over a point's
MOST_TAPS = 128  # of the PSF, at which a point is tried


@dataclass(frozen=True)
class Predictor:
    """The filters for images of one shape, which are mirrored out to a `grid`."""

    grid: tuple[int, ...]
    margins: tuple[int, ...]
    spike: Array  #: P's half spectrum, scaled to give the miss in y's units
    point: Array  #: that of the root of a point's gain, in the same units
    offsets: Host  #: flat, from a pixel of the grid to the points that shine on it
    likeness: float  #: the share of a spike's gain that a point can have
    steepness: float  #: the largest miss in a point's image, over its height

    @classmethod
    def of(cls, psf: Host, y: Array) -> "Predictor":
        """Return it for (channels, *an image) like `y`."""
        sides, xp = y.shape[1:], namespace(y)
        bright = np.abs(psf) >= 0.1 * np.abs(psf).max()
        places = np.argwhere(bright) - np.array(psf.shape) // 2
        margins = tuple((np.abs(places).max(axis=0) + 4).tolist())
        grid = tuple(fast_length(side + 2 * n) for side, n in zip(sides, margins, strict=True))
        kernel = np.zeros(grid, np.float32)
        wrapped = ((np.arange(n) - n // 2) % side for n, side in zip(psf.shape, grid, strict=True))
        np.add.at(kernel, np.ix_(*wrapped), psf / np.abs(psf).sum())
        transfer = half_spectra(kernel, grid)
        axes = *map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])
        squares = sum(np.ix_(*(np.float32(axis**2) for axis in axes))) / np.float32(CROSSOVER**2)
        precision = squares / (np.abs(transfer) ** 2 + squares + np.float32(1e-12))

        def response(spectrum: Host) -> Host:
            return real_images(spectrum.astype(np.complex64), grid, grid).ravel()

        own, points = response(precision)[0], response(precision * np.abs(transfer) ** 2)[0]
        point = precision * transfer.conj() / np.sqrt(own * points)
        steps = np.cumprod((1, *grid[:0:-1]))[::-1]
        offsets = -(places[:: -(-len(places) // MOST_TAPS)] @ steps)
        spectra = like(precision / own, y), like(point, y, xp.result_type(y.dtype, xp.complex64))
        steepness = response(precision * transfer).max() / (own * kernel.max())
        likeness = np.max(response(point) ** 2)
        return cls(grid, margins, *spectra, offsets, float(likeness), float(steepness))

    def excess(self, y: Array) -> Array | None:
        """Return how far each spike stands above its prediction, and zero elsewhere; or None."""
        xp, centred = namespace(y), y - namespace(y).mean(y)
        padded = centred
        for axis, (before, side) in enumerate(zip(self.margins, self.grid, strict=True), start=1):
            padded = _extended(padded, axis, before, side - before - y.shape[axis])
        inside = (
            ...,
            *(slice(n, n + side) for n, side in zip(self.margins, y.shape[1:], strict=True)),
        )
        spectra = half_spectra(padded, self.grid)
        misses = real_images(spectra * self.spike, self.grid, self.grid)
        sizes = xp.abs(misses)
        usual, largest = quantiles(sizes[inside], 0.75)[0] / 1.15, float(xp.max(sizes[inside]))
        if not largest > HEIGHT * usual:
            return None
        marks = xp.zeros_like(sizes, dtype=xp.bool)
        # Far below the largest, misses may be its echoes or its rounding. Their turn comes later.
        marks[inside] = sizes[inside] > max(HEIGHT * usual, largest / 1e4)
        windows = Windows.around(sizes, marks)
        peaks = (windows.own >= windows.quantile(1)) & (
            windows.own > HEIGHT * windows.quantile(0.4)
        )
        points = xp.reshape(xp.abs(real_images(spectra * self.point, self.grid, self.grid)), (-1,))
        near = windows.index[:, None] + like(self.offsets, windows.index)
        rivals = xp.reshape(xp.take(points, xp.reshape(near, (-1,))), near.shape)
        spikes = peaks & (windows.own**2 > ADVANTAGE * xp.max(rivals, axis=1) ** 2)
        # Several wild pixels side by side look like a point, but their rim is too steep for one.
        around = Windows.at(padded, windows.index, (SIDE, SIDE))
        heights, own = (
            around.own - around.quantile(0.5),
            xp.take(xp.reshape(misses, (-1,)), around.index),
        )
        low, high = quantiles(centred, 0.01, 0.99)
        beyond = xp.maximum(around.own - high, low - around.own) > BEYOND * (high - low)
        steep = beyond & (own * xp.sign(heights) > max(3 * self.steepness, 0.2) * xp.abs(heights))
        if not bool(xp.any(spikes | steep)):
            return None
        excess = xp.where(steep, heights, own * xp.astype(spikes, y.dtype))
        return windows.scatter(excess, sizes)[inside]


def _extended(images: Array, axis: int, before: int, after: int) -> Array:
    """Mirror along an axis, but for lone spikes, whose twins would make them look wide."""
    xp, side = namespace(images), images.shape[axis]
    wider = xp.moveaxis(mirror(images, axis, before, after), axis, 0)
    for margin in slice(None, before), slice(before + side, None):
        lines = xp.moveaxis(mirror(wider[margin, ...], -1, 1, 1), -1, 0)
        a, b, c = lines[:-2, ...], lines[1:-1, ...], lines[2:, ...]
        median = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
        wider[margin, ...] = xp.moveaxis(median, 0, -1)
    return xp.moveaxis(wider, 0, axis)
