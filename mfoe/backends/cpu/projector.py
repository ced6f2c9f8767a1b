"""The projectors for NumPy arrays: lay them out as projector.hpp says, for the compiled module."""

import importlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.backends.rays import Rays
from mfoe.backends.threads import get_num_threads

_projection = importlib.import_module("mfoe.backends.cpu._projection")
WIDEST, SLACK = _projection.WIDEST, _projection.SLACK


class NativeProjector:
    """The C++ projector of slices. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, rays: Rays, reference: Host, instruction_set: str) -> None:
        self.rays, self.instruction_set = rays, instruction_set
        self.halves = [_Fans.of(rays, transposed, reference.dtype) for transposed in (False, True)]
        self.weight = rays.weight.astype(reference.dtype)

    def forward(self, x: Host) -> Host:
        y = np.zeros((len(x), self.weight.size), x.dtype)
        for image, sinogram in zip(x, y, strict=True):
            for fans, plane in zip(self.halves, (image, image.T), strict=True):
                sums = np.zeros(fans.rays.shape[1], x.dtype)
                self._project(False, padded(plane), plane.shape[1], fans, sums)
                sinogram[fans.members] = sums[fans.slots]
        return y.reshape(len(x), *self.weight.shape) * self.weight

    def adjoint(self, y: Host) -> Host:
        x, (height, width) = np.empty((len(y), *self.rays.shape), y.dtype), self.rays.shape
        for image, sinogram in zip(x, y * self.weight, strict=True):
            # The second half is added to the first, turned, which saves a pass.
            lines = blank_lines((width, height), y.dtype)
            self._back_project(sinogram, self.halves[1], lines, height)
            lines = padded(lines[:, 1 : height + 1].T)
            self._back_project(sinogram, self.halves[0], lines, width)
            image[...] = lines[:, 1 : width + 1]
        return x

    def smear(self, views: Host, first: int) -> Host:
        x = np.empty((len(views), *self.rays.shape), views.dtype)
        cameras, width = camera_table(self.rays.cameras, first - 1), x.shape[-1]
        for image, sinogram in zip(x, views, strict=True):
            lines = blank_lines(image.shape, x.dtype)
            arrays = lines, width + 2, padded(sinogram), views.shape[-1] + 2, cameras
            _projection.smear(self.instruction_set, get_num_threads(), *arrays)
            image[...] = lines[:, 1 : width + 1]
        return x

    def _back_project(self, sinogram: Host, fans: "_Fans", lines: Host, width: int) -> None:
        sums = np.zeros(fans.rays.shape[1], lines.dtype)
        sums[fans.slots] = sinogram.ravel()[fans.members]
        self._project(True, lines, width, fans, sums)

    def _project(self, adjoint: bool, lines: Host, width: int, fans: "_Fans", sums: Host) -> None:
        arrays = lines, width + 2, fans.rays, fans.fans, fans.cameras, sums
        _projection.project(self.instruction_set, get_num_threads(), adjoint, *arrays)


@dataclass(frozen=True, eq=False)
class _Fans:
    """The rays that meet the image and step along one of its axes, as `Fans` in projector.hpp."""

    members: Host  #: their indices in the flat sinogram
    slots: Host  #: and in `rays`
    rays: Host
    fans: Host
    cameras: Host

    @classmethod
    def of(cls, rays: Rays, transposed: bool, dtype: Any) -> "_Fans":
        height, width = rays.shape[::-1] if transposed else rays.shape
        ends = rays.start, rays.start + rays.slope * (height - 1)
        meets = (np.maximum(*ends) > -1) & (np.minimum(*ends) < width)
        chosen = meets & (rays.transposed == transposed)
        views, edges = np.nonzero(np.diff(chosen, axis=1, prepend=False, append=False))
        views, firsts, counts = views[::2], edges[::2], edges[1::2] - edges[::2]
        room = -(-counts // WIDEST) * WIDEST
        begins = np.cumsum(room) - room
        # A fan's last ray repeats to the end of its vector, which keeps the lanes in order.
        fan = np.repeat(np.arange(len(room)), room)
        place = np.arange(len(fan)) - begins[fan]
        sources = (views * chosen.shape[1] + firsts)[fan] + np.minimum(place, counts[fan] - 1)
        table = np.zeros((2, len(fan) + SLACK), dtype)
        table[:, : len(fan)] = rays.start.ravel()[sources] + 1, rays.slope.ravel()[sources]
        slots = np.flatnonzero(place < counts[fan])
        cameras = rays.cameras[views][..., [1, 0, 2] if transposed else [0, 1, 2]]
        fans = np.column_stack([begins, counts]).astype(np.int64)
        return cls(sources[slots], slots, table, fans, camera_table(cameras, firsts[:, None]))


def camera_table(cameras: Host, first: Any) -> Host:
    """Return cameras for columns that count from -1, and detectors that count from `first`."""
    table = np.hstack([cameras[:, 0] - first * cameras[:, 1], cameras[:, 1]])
    table[:, [2, 5]] -= table[:, [1, 4]]
    return np.ascontiguousarray(table)


def blank_lines(shape: tuple[int, ...], dtype: Any) -> Host:
    """Return zeros for an array of `shape`, with each line's two ends and its slack."""
    # An odd number of cache lines to a line spreads a column over the whole cache.
    shape = *shape[:-1], (-(-(shape[-1] + 2 + SLACK) // WIDEST) | 1) * WIDEST
    memory = np.zeros(math.prod(shape) + WIDEST, dtype)
    aligned = -memory.ctypes.data % 64 // memory.itemsize
    return memory[aligned : aligned + math.prod(shape)].reshape(shape)


def padded(values: Host) -> Host:
    """Return `values` within `blank_lines`."""
    lines = blank_lines(values.shape, values.dtype)
    lines[..., 1 : values.shape[-1] + 1] = values
    return lines
