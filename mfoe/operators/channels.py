"""Operators whose x has a first axis of channels, which they mix."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe._util.linalg import mixed
from mfoe.backends.dlpack import adopt
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.base import Operator
from mfoe.operators.blur import QuietBlur
from mfoe.operators.foreign import of_shape
from mfoe.operators.inputs import grid_shape, host_copy


@dataclass(frozen=True, eq=False)
class Mix(Operator):
    """Mixes the channels at each pixel, as overlapping spectra and colour filters do.

    x has the shape ``(channels, *shape)``, and y ``(outputs, *shape)``. An operator of one plane
    that is composed or stacked with this one acts on each channel.

    Parameters
    ----------
    matrix : array
        Of shape (outputs, channels). A complex one makes x and y complex.
    shape : tuple of int
        The (height, width) or (slices, height, width) of one channel. It may begin with the number
        of channels, and must for a volume with just as many slices.

    Notes
    -----
    y[i] = sum_c matrix[i, c] x[c].

    Examples
    --------
    >>> grey = mfoe.operators.Mix([[0.3, 0.6, 0.1]], (4, 5))
    >>> print(grey.shape, grey.forward(np.ones((3, 4, 5))).shape)
    (3, 4, 5) (1, 4, 5)
    """

    matrix: Array = field(repr=False)
    shape: tuple[int, ...]

    _mixes = True

    def __post_init__(self) -> None:
        matrix = host_copy(self.matrix, "matrix", real=False)
        if matrix.ndim != 2 or not matrix.any():
            raise ValueError(
                f"matrix has shape {matrix.shape}, or is all zero; pass a row for each output, "
                "with the weight of each channel in it"
            )
        matrix = matrix.astype(np.result_type(matrix.dtype, np.float64))
        outputs, channels = matrix.shape
        whole = np.size(self.shape) > 2 and self.shape[0] == channels
        grid, waves = grid_shape(self.shape[1:] if whole else self.shape), np.iscomplexobj(matrix)
        self._set(matrix=matrix, shape=(channels, *grid), measurement_shape=(outputs, *grid))
        self._set(complex_image=waves, complex_measurements=waves)

    def forward(self, x: Array) -> Array:
        return self._times("matrix", self.matrix, self._image(x))

    def adjoint(self, y: Array) -> Array:
        return self._times("adjoint", self.matrix.conj().T, self._measurements(y))

    def start(self, y: Array) -> Array:
        """Solve each pixel by least squares, leaving out the mixes that are hardly seen."""
        return self._times("inverse", np.linalg.pinv(self.matrix, 0.02), self._measurements(y))

    def norm(self) -> float:
        return float(np.linalg.norm(self.matrix, 2))

    def normal_spectrum(self) -> Host:
        return np.full(self.shape[1:], np.sum(np.abs(self.matrix) ** 2) / self.shape[0])

    def estimate_noise(self, y: Array) -> float:
        y = self._measurements(y)
        xp = namespace(y)
        return estimate_noise(xp.stack([xp.real(y), xp.imag(y)]) if self.complex_image else y)

    def impulse_response(self) -> None:
        return None

    def likely_faults(self) -> str:
        return "the matrix is transposed or not that of these channels, or y has a background"

    def _keeps_grid(self) -> bool:
        return True

    def _pieces(self) -> tuple[Operator, ...]:
        if self.complex_image:
            return ()
        grid = self.shape[1:]
        return (QuietBlur(np.ones((1,) * len(grid)), grid, "periodic"),) * len(self.matrix)

    def _times(self, name: str, matrix: Host, planes: Array) -> Array:
        xp, batch = namespace(planes), planes.shape[: planes.ndim - len(self.shape)]
        weights = self._constant(name, lambda: matrix, planes)
        columns = xp.reshape(planes, (*batch, matrix.shape[1], -1))
        return xp.reshape(mixed(weights, columns), (*batch, len(matrix), *self.shape[1:]))


@dataclass(frozen=True, eq=False)
class OfChannels(Operator):
    """A user's operator, of which one axis of x is declared to be the channels."""

    op: Operator
    axis: int  #: counted from the end

    _mixes = True

    def __post_init__(self) -> None:
        op, grid = self.op, list(self.op.shape)
        self._set(shape=(grid.pop(self.axis), *grid), measurement_shape=op.measurement_shape)
        self._set(complex_image=op.complex_image, complex_measurements=op.complex_measurements)

    def forward(self, x: Array) -> Array:
        return self.op.forward(namespace(x).moveaxis(x, -len(self.shape), self.axis))

    def adjoint(self, y: Array) -> Array:
        return namespace(y).moveaxis(self.op.adjoint(y), self.axis, -len(self.shape))

    def start(self, y: Array) -> Array:
        return namespace(y).moveaxis(self.op.start(y), self.axis, -len(self.shape))

    def norm(self) -> float:
        return self.op.norm()

    def check(self, y: Array) -> None:
        self.op.check(y)

    def estimate_noise(self, y: Array) -> float | None:
        return self.op.estimate_noise(y)

    def impulse_response(self) -> None:
        return None

    def measured_entries(self) -> Host | None:
        return self.op.measured_entries()

    @property
    def _name(self) -> str:
        return self.op._name

    def _leaves(self) -> list[Operator]:
        return self.op._leaves()

    def _probe(self, values: Host) -> Array:
        return self.op._probe(values)


def of_channels(y: Any, op: Any, shape: Any, axis: Any) -> tuple[Any, int | None]:
    """Take `axis` for x's, if `op` measures all of y at once and so leaves y none to spare.

    Return the operator, and the axis from the end if it was taken so.
    """
    sides = op.shape if isinstance(op, Operator) else shape
    if np.size(sides) not in (3, 4) or not isinstance(axis, numbers.Integral):
        return op, None
    y = adopt(y)[0]
    if not -len(sides) <= int(axis) < len(sides) or (y.ndim > 1 and 1 in y.shape[int(axis) :][:1]):
        return op, None
    whole = op if isinstance(op, Operator) else of_shape(op, sides, y)
    if math.prod(whole.measurement_shape) != math.prod(y.shape):
        return op, None
    if whole is not op:
        whole._set(measurement_shape=tuple(y.shape))
    axis = int(axis) % len(sides) - len(sides)
    return OfChannels(whole, axis), axis
