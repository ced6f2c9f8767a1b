"""Blur by a point spread function."""

import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mfoe._util.arrays import Array, Host, fold, mirror
from mfoe.operators.base import Operator
from mfoe.operators.convolution import Convolution
from mfoe.operators.inputs import host_copy, image_shape
from mfoe.operators.psf import flaws, trimmed


@dataclass(frozen=True, eq=False)
class Blur(Operator):
    """Convolution with a point spread function. The image and its measurement have one shape.

    Parameters
    ----------
    psf : array
        The 2-D image of a point at index ``(psf.shape[0] // 2, psf.shape[1] // 2)``, for odd
        and even sizes alike. It is neither normalised nor re-centred. One that stands on a
        background, or lies far off centre, gets a warning: see `prepare_psf`.
    shape : tuple of int
        The (height, width) of the image.
    boundary : {"unknown", "periodic", "mirror"}
        What lies beyond the frame. With "unknown", right for photographs, a solve estimates the
        margin too and then cuts it off, while `forward` and `adjoint` mirror the image.
        "periodic" is the paper's.

    Notes
    -----
    With c the centre above, y[i] = sum_k psf[k] x[i + c - k], as in `scipy.ndimage.convolve`.
    """

    psf: Array = field(repr=False)
    shape: tuple[int, int]
    boundary: Literal["unknown", "periodic", "mirror"] = "unknown"
    _convolution: Convolution = field(init=False, repr=False)

    def __post_init__(self) -> None:
        psf, shape = host_copy(self.psf, "psf"), image_shape(self.shape)
        if psf.ndim != 2:
            raise ValueError(f"psf has shape {psf.shape}; pass a 2-D array, as in psf[None, :]")
        if not psf.any():
            raise ValueError("psf is all zero, so nothing is measured; pass the image of a point")
        if self.boundary not in ("unknown", "periodic", "mirror"):
            raise ValueError(
                f"boundary is {self.boundary!r}; pass 'unknown', 'periodic' or 'mirror'"
            )
        convolution = Convolution(*trimmed(psf), shape, self.boundary == "periodic")
        self._set(psf=psf, shape=shape, measurement_shape=shape, _convolution=convolution)
        self._warn_of_flaws()

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        if self.boundary != "periodic":
            rows, columns = self._convolution.margins
            x = mirror(mirror(x, -2, *rows), -1, *columns)
        return self._convolution.forward(x)

    def adjoint(self, y: Array) -> Array:
        x = self._convolution.adjoint(y)
        if self.boundary == "periodic":
            return x
        rows, columns = self._convolution.margins
        return fold(fold(x, -2, *rows), -1, *columns)

    def start(self, y: Array) -> Array:
        return self._convolution.start(y)[..., *self._convolution.interior]

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        if self.boundary == "unknown":
            return self._convolution, self._convolution.interior
        return super().with_margin()

    def normal_spectrum(self) -> Host:
        return self._convolution.power(self.shape)

    def estimate_noise(self, y: Array) -> float:
        return self._convolution.estimate_noise(y)

    def _warn_of_flaws(self) -> None:
        if found := flaws(self.psf):
            warnings.warn(
                f"the PSF {' and '.join(found)}, and Blur uses it as it is; for the image of a "
                "bead, pass mfoe.operators.prepare_psf(psf)",
                stacklevel=4,
            )

    def _centred_taps(self) -> Host:
        """Return the PSF without a border that holds nothing."""
        taps, centre = self._convolution.taps, np.array(self._convolution.centre)
        after = taps.shape - centre - 1
        return np.pad(taps, np.column_stack([after - centre, centre - after]).clip(0))

    def _keeps_grid(self) -> bool:
        return True

    def _norm_ceiling(self) -> float:
        taps = self._convolution.taps
        ceiling = self._convolution._norm_ceiling()
        balanced = all(before == after for before, after in self._convolution.margins)
        symmetric = balanced and (taps == taps[::-1]).all() and (taps == taps[:, ::-1]).all()
        if self.boundary == "periodic" or (symmetric and taps.min() >= 0):
            return ceiling
        return super()._norm_ceiling()
