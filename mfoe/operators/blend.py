"""The blur that `Blur` makes of a grid of PSFs, which varies across the frame."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.base import Operator
from mfoe.operators.convolution import Convolution
from mfoe.operators.filtering import power_spectrum

Box = tuple[slice, ...]
LEAST_SAMPLE = 100  # pixels a side. One of 48 showed none of an error that was 5 times the noise


def tents(count: int, length: int) -> Host:
    """Return each cell's share of each pixel along an axis: 1 at its middle, and 0 at the next."""
    places = (np.arange(length) + 0.5) * count / length - 0.5
    return np.asarray(1 - np.abs(places.clip(0, count - 1) - np.arange(count)[:, None])).clip(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Blend(Convolution):
    """The sum of valid convolutions, each weighted by its cell's share of each pixel of y.

    `taps` is their mean, which serves where one PSF is needed.
    """

    cells: Host  #: (rows, columns, *taps.shape)
    shares: tuple[Host, Host]  #: the `tents` down and across

    @classmethod
    def of(cls, psfs: Host, shares: tuple[Host, Host]) -> "Blend":
        """Return the blur of a grid of PSFs, for as many pixels as `shares` has."""
        cells = psfs.astype(np.float64)
        centre = tuple(side // 2 for side in cells.shape[2:])
        shape = tuple(along.shape[1] for along in shares)
        return cls(cells.mean(axis=(0, 1)), centre, shape, False, cells=cells, shares=shares)

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        y = namespace(x).zeros_like(x[..., *map(slice, self.measurement_shape)])
        for cell, source, target, share in self._cells(x):
            y[..., *target] += share * cell.forward(x[..., *source])
        return y

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        x = namespace(y).zeros((*y.shape[:-2], *self.shape), dtype=y.dtype, device=y.device)
        for cell, source, target, share in self._cells(y):
            x[..., *source] += cell.adjoint(share * y[..., *target])
        return x

    def norm(self) -> float:
        return Operator.norm(self)

    def power(self, grid: tuple[int, ...]) -> Host:
        cells = self.cells.reshape(-1, *self.taps.shape)
        return np.asarray(sum(power_spectrum(taps, grid) for taps in cells) / len(cells))

    def estimate_noise(self, y: Array) -> float:
        box, cell = self._sample(y)
        part = self._measurements(y)[..., *box]
        return min(cell.estimate_noise(part), estimate_noise(y))  # detail only raises either

    def _sample(self, y: Array) -> tuple[Box, Convolution]:
        """Return the part of y where one PSF prevails around its middle."""
        index = [int(along[:, along.shape[1] // 2].argmax()) for along in self.shares]
        box = tuple(_widened(along[i] >= 0.5) for along, i in zip(self.shares, index, strict=True))
        return box, self._cell(tuple(index), box)

    def _circulant(self, reference: Array) -> None:
        return None

    def _norm_ceiling(self) -> float:
        return Operator._norm_ceiling(self)

    def _cell(self, index: tuple[int, ...], box: Box) -> Convolution:
        shape = tuple(part.stop - part.start for part in box)
        return Convolution(self.cells[index], self.centre, shape, False)

    def _cells(self, reference: Array) -> Iterator[tuple[Convolution, Box, Box, Array]]:
        """Yield each cell's blur, the parts of x and of y that it joins, and its share of those."""
        for index in np.ndindex(self.cells.shape[:2]):
            down, across = (along[i] for along, i in zip(self.shares, index, strict=True))
            if down.any() and across.any():
                yield self._piece(index, down, across, reference)

    def _piece(
        self, index: tuple[int, ...], down: Host, across: Host, reference: Array
    ) -> tuple[Convolution, Box, Box, Array]:
        target = _where(down), _where(across)
        cell = self._cached(index, lambda: self._cell(index, target))
        source = tuple(slice(t.start, t.start + n) for t, n in zip(target, cell.shape, strict=True))
        share = self._constant(
            ("share", index), lambda: np.outer(down[target[0]], across[target[1]]), reference
        )
        return cell, source, target, share


def _widened(marks: Host) -> slice:
    span = _where(marks)
    more = max(LEAST_SAMPLE - (span.stop - span.start), 0) // 2
    return slice(max(span.start - more, 0), min(span.stop + more, len(marks)))


def _where(values: Host) -> slice:
    used = np.flatnonzero(values)
    return slice(int(used[0]), int(used[-1]) + 1)
