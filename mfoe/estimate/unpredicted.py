"""Outliers in a blurred image: pixels that the others do not predict, under any PSF.

Take the scene's spectrum to fall as 1/f. Then a filter P gives, at each pixel, what the best linear
prediction from all others misses. That is large at a spike, but also at an edge or a star. So the
likelihood that a spike gains is held against what any point of light nearby would gain.
"""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, mirror, namespace
from mfoe.estimate.spikes import HEIGHT, SIDE, Windows, quantiles
from mfoe.operators.fourier import fast_length, half_spectra, real_images

# The frequency, in cycles a pixel, at which a scene without blur would sink below the noise.
CROSSOVER = 2.0
ADVANTAGE = 1.5  # of a spike's gain over a point's
STEEPER = 2.2  # than a point, which a star is not even if the PSF is 30% too wide
MOST_TAPS = 128  # of the PSF, at which a point is tried


@dataclass(frozen=True)
class Predictor:
    """The filters for images of one shape, which are mirrored out to a `grid`."""

    grid: tuple[int, ...]
    margins: tuple[int, ...]
    spike: Array  #: P's half spectrum, scaled to give the miss in y's units
    point: Array  #: that of the root of a point's gain, in the same units
    offsets: Host  #: flat, from a pixel of the grid to the points that shine on it
    point_share: float  #: the share of a spike's gain that a point can have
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
        point_share = np.max(response(point) ** 2)
        return cls(grid, margins, *spectra, offsets, float(point_share), float(steepness))

    def excess(self, y: Array) -> Array | None:
        """Return how far wild pixels stand above their prediction, and zero elsewhere; or None."""
        xp, padded, inside = namespace(y), y - namespace(y).mean(y), [slice(None)]
        for axis, (before, side) in enumerate(zip(self.margins, self.grid, strict=True), start=1):
            padded = _extended(padded, axis, before, side - before - y.shape[axis])
            inside.append(slice(before, before + y.shape[axis]))
        spectra = half_spectra(padded, self.grid)
        misses = real_images(spectra * self.spike, self.grid, self.grid)
        sizes, marks = xp.abs(misses), xp.zeros_like(misses, dtype=xp.bool)
        usual, largest = quantiles(sizes[*inside], 0.75)[0] / 1.15, float(xp.max(sizes[*inside]))
        if not largest > HEIGHT * usual:
            return None
        # Far below the largest, misses may be its echoes or its rounding. Their turn comes later.
        marks[*inside] = sizes[*inside] > max(HEIGHT * usual, largest / 1e4)
        suspects, (low, high) = Windows.around(sizes, marks), quantiles(y, 0.01, 0.99)
        miss = xp.take(xp.reshape(misses, (-1,)), suspects.index)
        near, around = (Windows.at(padded, suspects.index, (n, n)) for n in (3, SIDE))
        height = around.own - around.quantile(0.5)
        tallest = xp.maximum(*(xp.abs(around.quantile(q) - around.quantile(0.5)) for q in (0, 1)))
        # Far from a star its echo is a miss too, but stands out of no neighbours.
        lone = self._lone(suspects, spectra) & ((near.own - near.quantile(0.5)) / miss > 1 / 3)
        # Beside a star, a PSF that is a little off misses a share of its height. Wild pixels miss
        # more of theirs, even side by side, and fall to the ground within one pixel.
        up, share = height > 0, min(STEEPER * self.steepness, (1 + self.steepness) / 2)
        foot, ground = (xp.where(up, w.quantile(0.05), w.quantile(0.95)) for w in (near, around))
        steep = (miss * xp.sign(height) > share * tallest) & (2 * xp.abs(height) > tallest)
        steep = steep & (xp.abs(near.own - foot) > 0.75 * xp.abs(near.own - ground))
        bright, zero = tallest > high - low, xp.zeros_like(miss)
        excess = xp.where(bright, xp.where(steep, height, zero), xp.where(lone, miss, zero))
        return suspects.scatter(excess, sizes)[*inside] if bool(xp.any(excess != 0)) else None

    def _lone(self, suspects: Windows, spectra: Array) -> Array:
        """Tell which misses top all around them, and gain more as a spike than as any point."""
        xp, own = namespace(spectra), suspects.own
        points = xp.reshape(xp.abs(real_images(spectra * self.point, self.grid, self.grid)), (-1,))
        places = suspects.index[:, None] + like(self.offsets, suspects.index)
        rivals = xp.reshape(xp.take(points, xp.reshape(places, (-1,))), places.shape)
        peaks = (own >= suspects.quantile(1)) & (own > HEIGHT * suspects.quantile(0.4))
        return peaks & (own > ADVANTAGE**0.5 * xp.max(rivals, axis=1))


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
