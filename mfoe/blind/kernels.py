"""Small PSFs with odd sides and a sum of 1: their spectra, their windows, and their updates."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe._util.constants import constant
from mfoe.operators.fourier import fast_length, half_spectra, real_images

FAINT = 0.015  # of the peak, and of the brightest part's light for one that stands alone
PROJECTIONS = 25
MOST_DENSE = 400  # taps, up to which a matrix is quicker than two FFTs


def point() -> Host:
    """Return the PSF that changes nothing."""
    return np.ones((1, 1))


def disc(radius: float) -> Host:
    """Return an even disc."""
    reach = math.ceil(radius - 0.5)
    light = (radius + 0.5 - np.hypot(*(np.indices((2 * reach + 1,) * 2) - reach))).clip(0, 1)
    return np.asarray(light / light.sum())


def is_point(psf: Host) -> bool:
    """Tell whether all that is bright in it lies within 3x3 pixels."""
    return bool(np.ptp(np.argwhere(psf > 0.3 * psf.max()), axis=0).max() < 3)


def max_correlation(a: Host, b: Host) -> float:
    """Return the correlation of two PSFs at their best shift: 1 for the same shape."""
    grid = tuple(fast_length(m + n) for m, n in zip(a.shape, b.shape, strict=True))
    cross = real_images(spectrum(a, grid) * spectrum(b, grid).conj(), grid, grid)
    return float(cross.max() / np.linalg.norm(a) / np.linalg.norm(b))


def count_taps(psf: Host) -> int:
    """Return how many of its taps are not faint."""
    return int(np.count_nonzero(psf > FAINT * psf.max()))


def spectrum(psf: Array, grid: tuple[int, ...]) -> Array:
    """Return the half spectrum on a periodic grid, with the middle of `psf` at the origin."""
    xp = namespace(psf)
    wrapped = xp.zeros(grid, dtype=xp.float32, device=psf.device)
    halves = [
        ((slice(n - n // 2), slice(n // 2, n)), (slice(side - n // 2, side), slice(n // 2)))
        for n, side in zip(psf.shape, grid, strict=True)
    ]
    for corner in product(*halves):
        target, source = zip(*corner, strict=True)
        wrapped[target] = psf[source]
    return half_spectra(wrapped, grid)


def taps(spectra: Array, grid: tuple[int, ...], shape: Sequence[int]) -> Array:
    """Undo `spectrum`, within a window of `shape`."""
    xp = namespace(spectra)
    image = real_images(xp.astype(spectra, xp.complex64), grid, grid)
    for axis, sides in enumerate(zip(shape, grid, strict=True)):
        image = xp.take(image, constant(image, _around_origin, *sides, dtype=xp.int64), axis=axis)
    return image


def centred(psf: Host, margin: int, size: int | None = None) -> Host:
    """Return a window around the centre of mass, with room to grow, and no side over `size`."""
    centre = np.rint(centre_of_mass(psf)).astype(int) + np.array(psf.shape) // 2
    reach = np.abs(np.argwhere(psf > FAINT * psf.max()) - centre).max(axis=0) + margin
    reach = reach if size is None else np.minimum(reach, size // 2)
    padded = np.pad(psf, np.column_stack([reach, reach]))
    window = padded[tuple(map(slice, centre, centre + 2 * reach + 1))]
    return window / window.sum() if window.any() else point()


def centre_of_mass(psf: Host) -> Host:
    """Return how far it lies from the middle."""
    offsets = np.indices(psf.shape).T - np.array(psf.shape) // 2
    return np.asarray(np.tensordot(offsets.T, psf, psf.ndim) / psf.sum())


def padded(psf: Host, shape: Sequence[int]) -> Host:
    """Return it amid zeros, with its middle in the middle."""
    before = np.array(shape) // 2 - np.array(psf.shape) // 2
    return np.pad(psf, np.column_stack([before, np.array(shape) - psf.shape - before]))


def without_faint_taps(psf: Host) -> Host:
    """Zero the faint taps, and the faintest of the isolated groups of taps."""
    kept = main_components(psf, FAINT)
    return np.asarray(kept / kept.sum())


def main_components(psf: Host, least: float) -> Host:
    """Return the connected parts that hold at least this share of the brightest one's light."""
    from scipy import ndimage

    neighbours = np.ones((3,) * psf.ndim)
    labels, count = ndimage.label(psf > FAINT * psf.max(), neighbours)
    light = ndimage.sum_labels(psf * (labels > 0), labels, np.arange(count + 1))
    return np.asarray(
        psf * ndimage.binary_dilation((light >= least * light.max())[labels], neighbours)
    )


def enlarged(psf: Host, factor: float) -> Host:
    """Return the PSF for an image that is `factor` times as large."""
    from scipy import ndimage

    reaches = [int(np.ceil(factor * side / 2)) for side in psf.shape]
    axes = [np.arange(-r, r + 1) / factor + n // 2 for r, n in zip(reaches, psf.shape, strict=True)]
    places = np.meshgrid(*axes, indexing="ij")
    large = ndimage.map_coordinates(psf, places, mode="grid-constant").clip(0)
    return np.asarray(large / large.sum())


def newton_step(psf: Host, gradient: Host, hessian: Host) -> Host:
    """Minimise a quadratic over non-negative PSFs.

    Its Hessian is a convolution with `hessian`, which is twice as wide as the PSF.
    """
    grid = tuple(map(fast_length, hessian.shape))
    weights = spectrum(hessian, grid).real

    def by_fft(change: Host) -> Host:
        return real_images(half_spectra(change, grid) * weights, grid, psf.shape)

    curvature = _by_matrix(hessian, psf.shape) if psf.size <= MOST_DENSE else by_fft
    return projected_gradient(psf, gradient, curvature, float(weights.max()), PROJECTIONS)


def projected_gradient(
    start: Host, gradient: Host, curvature: Callable[[Host], Host], largest: float, steps: int
) -> Host:
    """Take accelerated projected gradient steps. `largest` bounds the curvature's norm."""
    start = found = ahead = start.astype(np.float32)
    gradient = gradient.astype(np.float32)
    for step in range(steps):
        slope = gradient + curvature(ahead - start)
        previous, found = found, np.maximum(ahead - slope / largest, 0)
        ahead = found + step / (step + 3) * (found - previous)
    return found


def _by_matrix(hessian: Host, shape: tuple[int, ...]) -> Callable[[Host], Host]:
    rows = np.lib.stride_tricks.sliding_window_view(hessian.astype(np.float32), shape)[::-1, ::-1]
    matrix = rows.reshape(shape[0] * shape[1], -1)
    return lambda change: (matrix @ change.ravel()).reshape(shape)


def _around_origin(length: int, side: int) -> Host:
    return (np.arange(length) - length // 2) % side
