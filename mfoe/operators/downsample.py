"""A coarser grid of pixels."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mfoe._util.arrays import Array, Host, fold, like, mirror, namespace
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.base import Operator
from mfoe.operators.inputs import count, image_shape
from mfoe.operators.slices import along


@dataclass(frozen=True, eq=False)
class Downsample(Operator):
    """Shrinks an image by a whole factor, for super-resolution.

    Parameters
    ----------
    factor : int
        How many pixels of x, along each axis, make one of y.
    shape : tuple of int
        The (height, width) of x. Those of y are ``ceil(side / factor)``.
    kernel : {"box", "bicubic", "point"}
        "box" averages each block, as a sensor does. "bicubic" is the antialiased resizing of
        Pillow. "point" is ``x[::factor, ::factor]``, to follow a `Blur`.

    Notes
    -----
    Where a kernel reaches beyond the frame, the image is mirrored.
    """

    factor: int
    shape: tuple[int, int]
    kernel: Literal["box", "bicubic", "point"] = "box"

    def __post_init__(self) -> None:
        factor, shape = count(self.factor, "factor"), image_shape(self.shape)
        if self.kernel not in ("box", "bicubic", "point"):
            raise ValueError(f"kernel is {self.kernel!r}; pass 'box', 'bicubic' or 'point'")
        small = tuple(math.ceil(side / factor) for side in shape)
        self._set(factor=factor, shape=shape, measurement_shape=small)

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        first, *others = self._taps()[1].tolist()
        for axis in (-2, -1):
            margins = self._margins(axis)
            padded = mirror(x, axis, *margins) if any(margins) else x
            x = first * padded[self._comb(0, axis)]
            for k, weight in enumerate(others, start=1):
                x += weight * padded[self._comb(k, axis)]
        return x

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        xp, taps = namespace(y), self._taps()[1].tolist()
        for axis in (-1, -2):
            margins, shape = self._margins(axis), list(y.shape)
            shape[axis] = self.shape[axis] + sum(margins)
            padded = xp.zeros(tuple(shape), dtype=y.dtype, device=y.device)
            for k, weight in enumerate(taps):
                padded[self._comb(k, axis)] += weight * y
            y = _folded(padded, axis, *margins)
        return y

    def start(self, y: Array) -> Array:
        """Interpolate bicubically."""
        y = self._measurements(y)
        xp = namespace(y)
        centre = 0 if self.kernel == "point" else (self.factor - 1) / 2
        for axis in (-2, -1):
            positions = (np.arange(self.shape[axis]) - centre) / self.factor + 2
            padded = xp.moveaxis(mirror(y, axis, 2, 2), axis, -1)
            y = sum(
                like(_cubic(positions - near), y)
                * xp.take(padded, like(near, y, xp.int64), axis=y.ndim - 1)
                for near in np.floor(positions).astype(int) + np.arange(-1, 3)[:, None]
            )
            y = xp.moveaxis(y, -1, axis)
        return y

    def normal_spectrum(self) -> Host:
        taps = self._taps()[1]
        waves = (np.outer(np.fft.fftfreq(side), np.arange(len(taps))) for side in self.shape)
        gains = (np.abs(np.sum(taps * np.exp(2j * np.pi * wave), axis=1)) for wave in waves)
        return (np.outer(*gains) / self.factor) ** 2

    def estimate_noise(self, y: Array) -> float:
        return estimate_noise(self._measurements(y))

    def _norm_ceiling(self) -> float:
        if self.kernel == "point":
            return 1.0
        even = self.kernel == "box" and not any(side % self.factor for side in self.shape)
        return 1 / self.factor if even else math.inf

    def _taps(self) -> tuple[int, Host]:
        """Return how many pixels before its block a sample's weights begin, and the weights."""
        if self.kernel == "point":
            return 0, np.ones(1)
        if self.kernel == "box":
            return 0, np.full(self.factor, 1 / self.factor)
        before = 3 * self.factor // 2
        weights = _cubic((np.arange(-before, self.factor + before) + 0.5) / self.factor - 0.5)
        return before, weights / weights.sum()

    def _margins(self, axis: int) -> tuple[int, int]:
        before, taps = self._taps()
        reach = len(taps) + (self.measurement_shape[axis] - 1) * self.factor
        return before, max(reach - before - self.shape[axis], 0)

    def _comb(self, tap: int, axis: int) -> tuple[Any, ...]:
        """Return the pixels of the padded image that one tap reads."""
        stop = tap + (self.measurement_shape[axis] - 1) * self.factor + 1
        return along(axis, tap, stop, self.factor)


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
