"""A guess at the inverse of the energy's Hessian: a convolution between two scalings.

The convolution undoes the spectra of H^T H and of the prior. The scaling lengthens the steps where
the energy is flat: at edges, whose responses lie on the straight flanks of the potentials, and at
pixels that few measurements see.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.constants import constant
from mfoe._util.trees import Tree
from mfoe.model.filters import mean_spectrum
from mfoe.model.weights import Weights
from mfoe.operators.fourier import fast_length, half_spectra, real_images
from mfoe.solvers.gaps import GapCorrection
from mfoe.solvers.objective import take_rows
from mfoe.solvers.prior import Prior

# The share of the prior's greatest curvature that counts. From 0.15 to 0.5 do alike; 0.04 and 1.5
# lose 0.1 to 1.5 dB after 40 evaluations.
CURVED_SHARE = 0.25
FLOOR = 0.003  # of the curvature, times lam where that is below 1; from 0.001 to 0.01 do alike
ROUNDING = 1e-6  # of lam: with less, the gain at zero frequency magnifies the rounding of the prior
# The differences between neighbours, over sigma, that halve the curvature; 0.04 to 0.3 do alike.
EDGE = 0.1
FLAT_SHARE, EDGE_SHARE = 0.5, 0.01  # of that greatest curvature, far from edges and on them
DATA_SHARE = 0.2  # the data's curvature beside those; 0.01 loses 0.4 dB in CT, and 100 loses 0.2
UNSEEN = 0.1  # what is left of it where nothing is measured


@dataclass(frozen=True, eq=False)
class Curvature(Tree):
    """What is known of the data term's Hessian, for an H of norm 1, on the solver's device."""

    shape: tuple[int, ...]  #: of an image
    grid: tuple[int, ...]  #: of the transforms
    spectrum: Array  #: on the half of the grid that a real transform gives
    coverage: Array  #: of each pixel; 1 on average
    gaps: GapCorrection | None = None
    peak: float = 1  #: the Hessian is this many times what the rest describes
    share: float = DATA_SHARE

    @classmethod
    def of(cls, spectrum: Array, coverage: Array) -> "Curvature":
        """Return it, given the spectrum on the image's own unshifted grid."""
        xp, fast, axes = namespace(spectrum), _on_fast_grid(spectrum), tuple(range(spectrum.ndim))
        # Real and imaginary parts are filtered apart, which needs gains that are even.
        reflected = xp.roll(xp.flip(fast), (1,) * len(axes), axis=axes)
        return cls(spectrum.shape, fast.shape, (_half(fast) + _half(reflected)) / 2, coverage)


@dataclass(frozen=True, eq=False)
class Preconditioner(Tree):
    """The `Metric` of a batch of problems with one operator. Arrays have a row for each."""

    data: Curvature
    channels: int  #: that the filters span, and so the edges too
    numbers: Array  #: (batch, 6, 1, *ones): see `of`
    gains: Array
    scales: Array | None = None

    @classmethod
    def of(cls, data: Curvature, prior: Prior, sigma: Host) -> "Preconditioner":
        """Return the convolution alone, for a prior on the host at the noise levels `sigma`."""
        lam, relative = prior.lam, prior.lam / data.peak
        columns = (
            CURVED_SHARE * lam,
            FLOOR * np.minimum(lam, data.peak) + ROUNDING * lam,
            EDGE * sigma,
            FLAT_SHARE * relative * EDGE * sigma,
            EDGE_SHARE * relative + data.share * UNSEEN,
            CURVED_SHARE * relative + data.share,
        )
        table = np.stack(columns, axis=1).reshape(len(lam), -1, 1, *(1,) * len(data.shape))
        numbers = like(table, data.spectrum)
        filters = constant(numbers, _filter_spectrum, prior.weights, data.grid, prior.shares)
        curvature = data.peak * data.spectrum + numbers[:, 0, ...] * filters + numbers[:, 1, ...]
        return cls(data, prior.weights.channels, numbers, 1 / curvature)

    def __call__(self, gradient: Array) -> Array:
        xp, shape, grid = namespace(gradient), self.data.shape, self.data.grid
        images = self._scaled(xp.reshape(gradient, (gradient.shape[0], -1, *shape)))
        spectra = half_spectra(images, grid)
        del images
        spectra *= self.gains
        if self.data.gaps is not None:
            self.data.gaps.add(spectra, self.gains)
        return xp.reshape(self._scaled(real_images(spectra, grid, shape)), gradient.shape)

    def fitted(self, x: Array) -> "Preconditioner":
        xp, shape = namespace(x), self.data.shape
        detail = _detail(xp.reshape(x, (x.shape[0], -1, *shape)), len(shape))
        detail = detail if self.channels == 1 else _shared(detail, self.channels)
        edge, flat, least, usual = (self.numbers[:, i, ...] for i in range(2, 6))
        curvature = flat / (edge + xp.sqrt(detail))
        curvature += least + self.data.share * (1 - UNSEEN) * self.data.coverage
        return replace(self, scales=xp.sqrt(usual / curvature))

    def take(self, rows: Host) -> "Preconditioner":
        arrays = self.numbers, self.gains, self.scales
        taken = (None if array is None else take_rows(array, rows) for array in arrays)
        return Preconditioner(self.data, self.channels, *taken)

    def _scaled(self, images: Array) -> Array:
        return images if self.scales is None else images * self.scales


def _detail(images: Array, ndim: int) -> Array:
    """Return the mean squared difference between neighbours, within a pixel or two of each."""
    xp, total = namespace(images), namespace(images).zeros_like(images)
    ends = [
        [(..., part, *(slice(None),) * axis) for part in (slice(1, None), slice(None, -1))]
        for axis in range(ndim)
    ]
    for later, earlier in ends:
        squares = images[later] - images[earlier]
        squares *= squares
        total[later] += squares
        total[earlier] += squares
    for later, earlier in ends:
        summed = xp.asarray(total, copy=True)
        summed[later] += total[earlier]
        summed[earlier] += total[later]
        total = summed
    total *= 1 / (2 * ndim * 3**ndim)
    return total


def _shared(planes: Array, channels: int) -> Array:
    """Replace each of (batch, planes, ...) by the mean over its image's channels."""
    xp = namespace(planes)
    grouped = xp.reshape(planes, (-1, channels, *planes.shape[2:]))
    mean = xp.mean(grouped, axis=1, keepdims=True)
    return xp.reshape(xp.broadcast_to(mean, grouped.shape), planes.shape)


@lru_cache(maxsize=2)
def _filter_spectrum(weights: Weights, grid: tuple[int, ...], shares: tuple[float, ...]) -> Host:
    if len(grid) == 2:
        spectrum = _half(mean_spectrum(weights.filters, grid))
    else:
        planes = (mean_spectrum(weights.filters, grid[:a] + grid[a + 1 :]) for a in range(3))
        spectrum = sum(shares[a] * _half(np.expand_dims(p, a)) for a, p in enumerate(planes))
    return np.maximum(spectrum, 0).astype(np.float32)


def _half(spectrum: Array) -> Array:
    return spectrum[..., : spectrum.shape[-1] // 2 + 1]


def _on_fast_grid(spectrum: Array) -> Array:
    """Resample a smooth spectrum for a padded image. At a side of 362, an FFT is 5 times faster."""
    xp = namespace(spectrum)
    for axis, side in enumerate(spectrum.shape):
        if fast_length(side) == side:
            continue
        gains = 1 / (spectrum + 0.1)
        if xp.mean(xp.abs(gains - xp.roll(gains, 1, axis=axis))) < 0.1 * xp.mean(gains):
            nearest = np.round(np.fft.fftfreq(fast_length(side)) * side).astype(int) % side
            spectrum = xp.take(spectrum, like(nearest, spectrum, xp.int64), axis=axis)
    return spectrum
