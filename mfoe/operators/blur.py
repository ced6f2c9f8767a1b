"""Blur by a point spread function."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypeGuard

import numpy as np

from mfoe._util.arrays import Array, Host, fold, mirror
from mfoe.operators.base import Operator
from mfoe.operators.blend import Blend, tents
from mfoe.operators.convolution import Convolution
from mfoe.operators.inputs import grid_shape, host_copy
from mfoe.operators.psf import flaws, trimmed
from mfoe.operators.tiling import Margins, Tiling


@dataclass(frozen=True, eq=False)
class Blur(Operator):
    """Convolution with a point spread function. The image and its measurement have one shape.

    Parameters
    ----------
    psf : array
        The image of a point at index ``side // 2`` along each axis, for odd and even sizes alike.
        It is neither normalised nor re-centred. One that stands on a background, or lies far off
        centre, gets a warning: see `prepare_psf`. A 2-D one blurs each slice of a volume.
        For a blur that varies across an image, pass a grid: (rows, columns, height, width).
    shape : tuple of int
        The (height, width) of the image, or the (slices, height, width) of the volume.
    boundary : {"unknown", "periodic", "mirror"}
        What lies beyond the frame. With "unknown", right for photographs, a solve estimates the
        margin too and then cuts it off, while `forward` and `adjoint` mirror the image.
        "periodic" is the paper's.

    Notes
    -----
    With c the centre above, y[i] = sum_k psf[k] x[i + c - k], as in `scipy.ndimage.convolve`.
    A grid divides the image into equal cells, and each PSF holds at the middle of its cell. That of
    pixel i of y is interpolated bilinearly between them, and is constant beyond the outermost.

    Examples
    --------
    >>> point = np.zeros((3, 5))
    >>> point[1, 2] = 1
    >>> blur = mfoe.operators.Blur([[0.5, 0.3, 0.2]], point.shape)
    >>> blur.forward(point)[1, 1:4].round(3)
    array([0.5, 0.3, 0.2])
    """

    psf: Array = field(repr=False)
    shape: tuple[int, ...]
    boundary: Literal["unknown", "periodic", "mirror"] = "unknown"
    _convolution: Convolution = field(init=False, repr=False)

    def __post_init__(self) -> None:
        psf, shape = host_copy(self.psf, "psf"), grid_shape(self.shape)
        if psf.ndim not in (2, len(shape), 4 if len(shape) == 2 else 2):
            raise ValueError(
                f"psf has shape {psf.shape}, and shape is {shape}; pass a 2-D array, as in "
                "psf[None, :], or a 3-D one with the (slices, height, width) of a volume, or for "
                "an image a 4-D grid of PSFs"
            )
        if not psf.any():
            raise ValueError("psf is all zero, so nothing is measured; pass the image of a point")
        if psf.ndim == 4 and (empty := np.argwhere(~psf.any(axis=(2, 3)))).size:
            raise ValueError(
                f"the grid's PSF at {tuple(empty[0].tolist())} is all zero, so nothing is measured "
                "there; give each cell the image of a point"
            )
        if self.boundary not in ("unknown", "periodic", "mirror"):
            raise ValueError(
                f"boundary is {self.boundary!r}; pass 'unknown', 'periodic' or 'mirror'"
            )
        if psf.ndim < 4:
            taps = trimmed(psf if psf.ndim == len(shape) else psf[None])
            convolution = Convolution(*taps, shape, self.boundary == "periodic")
        elif self.boundary == "periodic":
            raise ValueError("a grid of PSFs is not periodic; pass boundary='unknown' or 'mirror'")
        else:
            convolution = Blend.of(psf, _shares(psf, shape))
        self._set(psf=psf, shape=shape, measurement_shape=shape, _convolution=convolution)
        self._warn_of_flaws()

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        if self.boundary != "periodic":
            for axis, margin in zip(self._axes, self._convolution.margins, strict=True):
                x = mirror(x, axis, *margin)
        return self._convolution.forward(x)

    def adjoint(self, y: Array) -> Array:
        x = self._convolution.adjoint(y)
        if self.boundary != "periodic":
            for axis, margin in zip(self._axes, self._convolution.margins, strict=True):
                x = fold(x, axis, *margin)
        return x

    def start(self, y: Array) -> Array:
        return self._convolution.start(y)[..., *self._convolution.interior]

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        if self.boundary != "unknown":
            return super().with_margin()
        whole = self._convolution
        whole = self._cached("narrowed", whole.narrowed) if len(self.shape) == 3 else whole
        return whole, whole.interior

    def normal_spectrum(self) -> Host:
        return self._convolution.power(self.shape)

    def estimate_noise(self, y: Array) -> float:
        return self._convolution.estimate_noise(y)

    def impulse_response(self) -> Host:
        return self._convolution.impulse_response()

    def _sample(self, y: Array) -> tuple[tuple[slice, ...], Operator] | None:
        return self._convolution._sample(y)

    def _warn_of_flaws(self) -> None:
        if found := flaws(self.psf.mean(axis=(0, 1)) if self.psf.ndim == 4 else self.psf):
            warnings.warn(
                f"the PSF {' and '.join(found)}, and Blur uses it as it is; for the image of a "
                "bead, pass mfoe.operators.prepare_psf(psf)",
                stacklevel=4,
            )

    def _tiling(self) -> Tiling | None:
        # Tiles that wrap around would put the prior across the frame: 0.5 dB lost on 64 x 256.
        if not is_plain_blur(self) or self.boundary == "periodic":
            return None
        psf = self.impulse_response()
        if psf.ndim == 3:  # which is seldom as long as it is wide
            reach = tuple(2 * side for side in _reach(psf))
        else:
            reach = (2 * int(np.ptp(np.argwhere(psf), axis=0).max()) + max(_reach(psf)),) * 2
        if self.psf.ndim < 4:
            return Tiling(reach, partial(_tile, psf, self.boundary))
        if self.boundary == "mirror":
            return None
        places = self._cached("places", lambda: np.arange(np.prod(self.shape)).reshape(self.shape))
        return Tiling(reach, partial(_tile_of_grid, self.psf, self.shape), places)

    def _norm_ceiling(self) -> float:
        taps = self._convolution.taps
        ceiling = self._convolution._norm_ceiling()
        balanced = all(before == after for before, after in self._convolution.margins)
        symmetric = balanced and all((taps == np.flip(taps, axis)).all() for axis in self._axes)
        if self.boundary == "periodic" or (self.psf.ndim < 4 and symmetric and taps.min() >= 0):
            return ceiling
        return super()._norm_ceiling()


class QuietBlur(Blur):
    """A blur whose PSF has been looked at before, by the operator that this one is made from."""

    @property
    def _name(self) -> str:
        return "Blur"

    def _warn_of_flaws(self) -> None:
        """The first operator has done so."""


def periodic(psf: Host, shape: tuple[int, ...]) -> Operator:
    """Return the periodic blur by a PSF of our own."""
    return QuietBlur(psf, shape, "periodic")


def is_plain_blur(op: object) -> TypeGuard[Blur]:
    """Tell a blur from a user's subclass of it, which may do anything."""
    return type(op) in (Blur, QuietBlur)


def _tile(
    psf: Host, boundary: str, shape: tuple[int, ...], margins: Margins, mask: Host | None
) -> Operator:
    mirrored = boundary == "mirror" and margins
    return _CutMirrorBlur(psf, shape, margins) if mirrored else QuietBlur(psf, shape)


def _shares(psfs: Host, shape: tuple[int, ...]) -> tuple[Host, Host]:
    return tents(psfs.shape[0], shape[0]), tents(psfs.shape[1], shape[1])


def _tile_of_grid(
    psfs: Host, frame: tuple[int, ...], shape: tuple[int, ...], margins: Margins, places: Any
) -> Operator:
    """Return the blur of the tile whose pixels have these flat indices in the frame."""
    (down, across), (top, left) = _shares(psfs, frame), divmod(int(places[0, 0]), frame[1])
    shares = down[:, top : top + shape[0]], across[:, left : left + shape[1]]
    tile = _Tile(psfs, shape)
    tile._set(_convolution=Blend.of(psfs, shares))
    return tile


class _Tile(QuietBlur):
    """A part of a grid's blur. It is no plain blur, and so is not cut again."""


class _CutMirrorBlur(Operator):
    """Blur that mirrors at the frame, and drops what the next tile's pixels have blurred into."""

    def __init__(self, psf: Host, shape: tuple[int, ...], margins: Margins) -> None:
        self.shape = self.measurement_shape = shape
        self.blur, self.kept = QuietBlur(psf, shape, "mirror"), np.zeros(shape)
        inside = (
            slice(reach * (before > 0), side - reach * (after > 0))
            for side, reach, (before, after) in zip(shape, _reach(psf), margins, strict=True)
        )
        self.kept[*inside] = 1

    def forward(self, x: Array) -> Array:
        return self.blur.forward(x) * self._constant("kept", lambda: self.kept, x)

    def adjoint(self, y: Array) -> Array:
        return self.blur.adjoint(y * self._constant("kept", lambda: self.kept, y))

    def norm(self) -> float:
        return self.blur.norm()

    def start(self, y: Array) -> Array:
        return self.blur.start(y)

    def impulse_response(self) -> Host:
        return self.blur.impulse_response()

    def normal_spectrum(self) -> Host:
        return self.blur.normal_spectrum()


def _reach(psf: Host) -> list[int]:
    """Return how far light spreads along each axis. A border of zeros does not count."""
    return np.abs(np.argwhere(psf) - np.array(psf.shape) // 2).max(axis=0).tolist()
