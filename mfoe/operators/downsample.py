"""A coarser grid of pixels."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np

from mfoe._util.arrays import Array, Host, fold, like, mirror, namespace
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.base import Kind, Operator
from mfoe.operators.inputs import count, grid_shape
from mfoe.operators.slices import along


@dataclass(frozen=True, eq=False)
class Downsample(Operator):
    """Shrinks an image or a volume by whole factors, for super-resolution.

    Parameters
    ----------
    factor : int or tuple of int
        How many pixels of x make one of y, along all axes or along each.
    shape : tuple of int
        The (height, width) or (slices, height, width) of x. Those of y are ``ceil(side / factor)``.
    kernel : {"box", "bicubic", "point"}
        "box" averages each block, as a sensor does. "bicubic" is the antialiased resizing of
        Pillow. "point" is ``x[::factor, ::factor]``, to follow a `Blur`.

    Notes
    -----
    Where a kernel reaches beyond the frame, the image is mirrored.

    Examples
    --------
    >>> x = np.arange(8.0).reshape(2, 4)
    >>> mfoe.operators.Downsample(2, x.shape, "box").forward(x)
    array([[2.5, 4.5]])
    """

    factor: int | tuple[int, ...]
    shape: tuple[int, ...]
    kernel: Literal["box", "bicubic", "point"] = "box"

    def __post_init__(self) -> None:
        shape, given = grid_shape(self.shape), self.factor
        each = np.ndim(given) > 0
        if each and np.shape(given) != (len(shape),):
            raise ValueError(
                f"factor is {given!r}, but shape is {shape}; pass one factor, or one for each axis"
            )
        factors = tuple(count(n, "factor") for n in (np.ravel(given).tolist() if each else [given]))
        if self.kernel not in ("box", "bicubic", "point"):
            raise ValueError(f"kernel is {self.kernel!r}; pass 'box', 'bicubic' or 'point'")
        self._set(factor=factors if each else factors[0], shape=shape)
        small = tuple(math.ceil(side / n) for side, n in zip(shape, self._factors, strict=True))
        self._set(measurement_shape=small)

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        for axis in self._axes:
            first, *others = self._taps(axis)[1].tolist()
            margins = self._margins(axis)
            padded = mirror(x, axis, *margins) if any(margins) else x
            x = first * padded[self._comb(0, axis)]
            for k, weight in enumerate(others, start=1):
                x += weight * padded[self._comb(k, axis)]
        return x

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        xp = namespace(y)
        for axis in reversed(self._axes):
            margins, shape = self._margins(axis), list(y.shape)
            shape[axis] = self.shape[axis] + sum(margins)
            padded = xp.zeros(tuple(shape), dtype=y.dtype, device=y.device)
            for k, weight in enumerate(self._taps(axis)[1].tolist()):
                padded[self._comb(k, axis)] += weight * y
            y = _folded(padded, axis, *margins)
        return y

    def start(self, y: Array) -> Array:
        """Interpolate bicubically."""
        y = self._measurements(y)
        xp = namespace(y)
        for axis, factor in zip(self._axes, self._factors, strict=True):
            centre = 0 if self.kernel == "point" else (factor - 1) / 2
            positions = (np.arange(self.shape[axis]) - centre) / factor + 2
            padded = xp.moveaxis(mirror(y, axis, 2, 2), axis, -1)
            y = sum(
                like(_cubic(positions - near), y)
                * xp.take(padded, like(near, y, xp.int64), axis=y.ndim - 1)
                for near in np.floor(positions).astype(int) + np.arange(-1, 3)[:, None]
            )
            y = xp.moveaxis(y, -1, axis)
        return y

    def normal_spectrum(self) -> Host:
        def gains(axis: int) -> Host:
            taps = self._taps(axis)[1]
            waves = np.outer(np.fft.fftfreq(self.shape[axis]), np.arange(len(taps)))
            return np.abs(np.sum(taps * np.exp(2j * np.pi * waves), axis=1))

        return reduce(np.multiply.outer, map(gains, self._axes)) ** 2 / math.prod(self._factors)

    def estimate_noise(self, y: Array) -> float:
        return estimate_noise(self._measurements(y))

    def impulse_response(self) -> None:
        return None

    def measurement_kind(self) -> Kind:
        return "image"

    @property
    def _factors(self) -> tuple[int, ...]:
        return self.factor if isinstance(self.factor, tuple) else (self.factor,) * len(self.shape)

    def _norm_ceiling(self) -> float:
        if self.kernel == "point":
            return 1.0
        even = self.kernel == "box" and not np.remainder(self.shape, self._factors).any()
        return 1 / math.sqrt(math.prod(self._factors)) if even else math.inf

    def _taps(self, axis: int) -> tuple[int, Host]:
        """Return how many pixels before its block a sample's weights begin, and the weights."""
        factor = self._factors[axis]
        if self.kernel == "point" or factor == 1:
            return 0, np.ones(1)
        if self.kernel == "box":
            return 0, np.full(factor, 1 / factor)
        before = 3 * factor // 2
        weights = _cubic((np.arange(-before, factor + before) + 0.5) / factor - 0.5)
        return before, weights / weights.sum()

    def _margins(self, axis: int) -> tuple[int, int]:
        before, taps = self._taps(axis)
        reach = len(taps) + (self.measurement_shape[axis] - 1) * self._factors[axis]
        return before, max(reach - before - self.shape[axis], 0)

    def _comb(self, tap: int, axis: int) -> tuple[Any, ...]:
        """Return the pixels of the padded image that one tap reads."""
        factor = self._factors[axis]
        return along(axis, tap, tap + (self.measurement_shape[axis] - 1) * factor + 1, factor)


def _folded(padded: Array, axis: int, before: int, after: int) -> Array:
    """Do what `fold` does, but in place where the margins are mirrored only once."""
    xp, end = namespace(padded), padded.shape[axis] - after
    if max(before, after) > end - before:
        return fold(padded, axis, before, after)
    for source, target, size in (0, before, before), (end, end - after, after):
        margin = xp.flip(padded[along(axis, source, source + size)], axis=axis)
        padded[along(axis, target, target + size)] += margin
    return padded[along(axis, before, end)]


def _cubic(distance: Host) -> Host:
    """Keys' interpolation kernel, with a = -1/2."""
    t = np.minimum(np.abs(distance), 2)
    return np.where(t < 1, 1 - t**2 * (2.5 - 1.5 * t), (1 - t) * (2 - t) ** 2 / 2)
