"""A shift by a fraction of a pixel."""

from collections.abc import Sequence
from functools import reduce
from typing import Literal

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.blur import QuietBlur
from mfoe.operators.inputs import grid_shape, host_copy

LOBES = 4


class Shift(QuietBlur):
    """Moves an image or a volume, by whole pixels or fractions of them.

    Parameters
    ----------
    offset : sequence of float
        How far the scene moves along each axis, in pixels, as in `scipy.ndimage.shift`.
    shape : tuple of int
        The (height, width) of the image, or the (slices, height, width) of the volume.
    boundary : {"unknown", "periodic", "mirror"}
        What moves into the frame, as for `Blur`.

    Notes
    -----
    y[i] = x[i - offset], interpolated by Lanczos's kernel of four lobes.

    Examples
    --------
    >>> ramp = np.tile(np.arange(12.0), (2, 1))
    >>> mfoe.operators.Shift((0, 1.5), ramp.shape).forward(ramp)[0, 6:9].round(2)
    array([4.5, 5.5, 6.5])
    """

    offset: tuple[float, ...]

    def __init__(
        self,
        offset: Sequence[float] | Host,
        shape: tuple[int, ...],
        boundary: Literal["unknown", "periodic", "mirror"] = "unknown",
    ) -> None:
        moves, shape = host_copy(offset, "offset"), grid_shape(shape)
        if moves.shape != (len(shape),) or (np.abs(moves) >= shape).any():
            raise ValueError(
                f"offset is {offset!r}, but shape is {shape}; pass a number of pixels for each "
                "axis, less than its side"
            )
        self._set(offset=tuple(map(float, moves)))
        super().__init__(reduce(np.multiply.outer, map(_taps, self.offset)), shape, boundary)

    def __repr__(self) -> str:
        return f"Shift(offset={self.offset}, shape={self.shape}, boundary={self.boundary!r})"

    def likely_faults(self) -> str:
        return "an offset is wrong or has the wrong sign, or the scene turned or changed"

    @property
    def _name(self) -> str:
        return "Shift"


def _taps(offset: float) -> Host:
    reach = int(abs(offset)) + LOBES
    distances = np.arange(-reach, reach + 1) - offset
    taps = np.sinc(distances) * np.sinc(distances / LOBES) * (np.abs(distances) < LOBES)
    return np.asarray(np.where(np.abs(taps) > 1e-12, taps, 0) / taps.sum())
