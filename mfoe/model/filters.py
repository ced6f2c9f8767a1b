"""The filter bank W: cross-correlations of the mirrored image, and their adjoint.

Filters have shape (filters, channels, size, size), and images (batch, channels, height, width).
"""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, fold, like, mirror, namespace


def squared_norm(filters: Host, grid: int = 256) -> float:
    """Return |W|^2 away from the boundary: the peak of the spectrum of W^T W on a grid."""
    size = filters.shape[-1]
    # W^T W is a convolution of 2 size - 1 taps, so its spectrum on that small grid fixes it.
    taps = 2 * size - 1
    spectra = np.fft.fft2(filters, (taps, taps))
    normal = np.fft.ifft2(np.einsum("faij,fbij->abij", spectra.conj(), spectra)).real
    # Rolling the kernel's centre to the origin keeps the spectrum Hermitian.
    padded = np.zeros((*normal.shape[:2], grid, grid))
    padded[..., :taps, :taps] = np.fft.fftshift(normal, axes=(2, 3))
    spectrum = np.fft.rfft2(np.roll(padded, (1 - size, 1 - size), axis=(2, 3)))
    if filters.shape[1] == 1:
        return float(spectrum.real.max())
    return _largest_eigenvalue(spectrum.reshape(*spectrum.shape[:2], -1).T)


def mean_spectrum(filters: Host, grid: tuple[int, ...]) -> Host:
    """Return the spectrum of W^T W on an unshifted FFT grid, averaged over the channels.

    The filters may be in groups. For a volume, it is the mean over the three families of planes.
    """
    if len(grid) == 3:
        planes = (mean_spectrum(filters, grid[:axis] + grid[axis + 1 :]) for axis in range(3))
        return np.asarray(sum(np.expand_dims(p, axis) for axis, p in enumerate(planes))) / 3
    taps = 2 * filters.shape[-1] - 1
    powers = np.abs(np.fft.fft2(filters, (taps, taps))) ** 2
    power = powers.reshape(-1, taps, taps).sum(axis=0) / filters.shape[-3]
    kernel, lags = np.fft.ifft2(power).real, np.fft.fftfreq(taps, 1 / taps).round().astype(int)
    wrapped = np.zeros(grid)
    np.add.at(wrapped, np.ix_(lags % grid[0], lags % grid[1]), kernel)
    return np.fft.fft2(wrapped).real


def _largest_eigenvalue(matrices: Host) -> float:
    """Of a stack of Hermitian matrices. Wolkowicz and Styan's bound rules most of them out."""
    side = matrices.shape[-1]
    mean = np.einsum("nii->n", matrices).real / side
    variance = np.sum(matrices.real**2 + matrices.imag**2, axis=(1, 2)) / side - mean**2
    ceilings = mean + np.sqrt(np.maximum(variance, 0) * (side - 1))
    floor = np.linalg.eigvalsh(matrices[::61]).max()
    return float(np.linalg.eigvalsh(matrices[ceilings > floor]).max(initial=floor))


@dataclass(frozen=True)
class FilterBank:
    """W and its adjoint on images of one shape, through the FFT of the mirrored image."""

    size: int  #: of the filters
    shape: tuple[int, int]  #: of the images

    @property
    def _grid(self) -> tuple[int, ...]:
        from scipy.fft import next_fast_len

        return tuple(next_fast_len(side + self.size - 1, real=True) for side in self.shape)

    def _transform(self, planes: Array) -> Array:
        return namespace(planes).fft.rfftn(planes, s=self._grid, axes=(-2, -1))

    def _invert(self, spectra: Array, extra: int) -> Array:
        planes = namespace(spectra).fft.irfftn(spectra, s=self._grid, axes=(-2, -1))
        return planes[..., : self.shape[0] + extra, : self.shape[1] + extra]

    def filter_spectra(self, filters: Host, images: Array) -> Array:
        """Return the spectra of `filters`, on the device of `images` and in their precision."""
        return self._transform(like(filters, images))

    def image_spectra(self, images: Array) -> Array:
        """Return the spectra of the mirrored `images`."""
        margin = self.size // 2
        # The filters ignore a constant, but the FFT's rounding would grow with it.
        levelled = images - namespace(images).mean(images, axis=(-2, -1), keepdims=True)
        return self._transform(mirror(mirror(levelled, -2, margin, margin), -1, margin, margin))

    def responses(self, filters: Array, images: Array) -> Array:
        """Return W x, of shape (batch, filters, height, width), from the two spectra."""
        xp = namespace(images)
        return self._invert(xp.sum(xp.conj(filters) * images[:, None, ...], axis=2), 0)

    def adjoint_spectra(self, filters: Array, responses: Array) -> Array:
        """Return the spectra of W^T `responses` on the mirrored image. They add over filters."""
        return namespace(filters).sum(filters * self._transform(responses)[:, :, None, ...], axis=1)

    def images(self, spectra: Array) -> Array:
        """Finish the adjoint: invert `spectra`, and fold the margin back on the image."""
        margin = self.size // 2
        return fold(fold(self._invert(spectra, 2 * margin), -2, margin, margin), -1, margin, margin)
