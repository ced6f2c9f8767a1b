"""The cone's projector for NumPy arrays: lays them out as projector.hpp says."""

import numpy as np

from mfoe._util.arrays import Host
from mfoe.backends.cone import Cone
from mfoe.backends.cpu.projector import _projection, blank_lines, camera_table, padded
from mfoe.backends.threads import get_num_threads


class NativeCone:
    """The C++ projector of volumes. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, cone: Cone, reference: Host, instruction_set: str) -> None:
        rays, self.cone, self.instruction_set = cone.rays, cone, instruction_set
        sheets = np.stack([rays.start + 1, rays.slope, *cone.pitches()], axis=-1).reshape(-1, 4)
        # Those that step through rows come first.
        self.order = np.argsort(rays.transposed, axis=None, kind="stable")
        self.upright = int(np.sum(~rays.transposed))
        self.sheets = sheets[self.order]
        self.view, self.column = np.divmod(self.order, rays.weight.shape[1])
        self.weight = cone.weight(reference.dtype)

    def forward(self, x: Host) -> Host:
        y, rows = np.empty((len(x), *self.weight.shape), x.dtype), self.cone.rows
        for volume, views in zip(x, y, strict=True):
            lines = self._blank(x.dtype)
            self._voxels(lines)[...] = volume
            sums = blank_lines((len(self.order), rows), x.dtype)
            self._project(False, lines, sums)
            views[self.view, :, self.column] = sums[:, :rows]
        y *= self.weight
        return y

    def adjoint(self, y: Host) -> Host:
        x, rows = np.empty((len(y), *self.cone.shape), y.dtype), self.cone.rows
        for volume, views in zip(x, y, strict=True):
            lines, sums = self._blank(y.dtype), blank_lines((len(self.order), rows), y.dtype)
            sums[:, :rows] = (views * self.weight)[self.view, :, self.column]
            self._project(True, lines, sums)
            volume[...] = self._voxels(lines)
        return x

    def smear(self, views: Host, first: int) -> Host:
        cone, x = self.cone, np.empty((len(views), *self.cone.shape), views.dtype)
        cameras = camera_table(cone.rays.cameras, first)
        for volume, frames in zip(x, views, strict=True):
            lines = self._blank(x.dtype)
            # Without their zeros, the frames' first and last rows stand for all those beyond.
            arrays = lines[1:-1], cone.slices + 2, padded(frames.mT)[..., 1:], cone.rows, cameras
            orbit = cone.middle_slice + 1, cone.middle_row, cone.pitch
            _projection.smear_cone(self.instruction_set, get_num_threads(), *arrays, *orbit)
            volume[...] = self._voxels(lines)
        return x

    def _blank(self, dtype: np.dtype) -> Host:
        slices, height, width = self.cone.shape
        return blank_lines((height + 2, width + 2, slices), dtype)

    def _voxels(self, lines: Host) -> Host:
        return np.moveaxis(lines[1:-1, 1:-1, 1 : self.cone.slices + 1], -1, 0)

    def _project(self, adjoint: bool, lines: Host, sums: Host) -> None:
        cone, halves = self.cone, (slice(self.upright), slice(self.upright, None))
        for half, turned in zip(halves, (lines, lines.swapaxes(0, 1)), strict=True):
            arrays = turned[1:-1], cone.slices + 2, sums[half], cone.rows, self.sheets[half]
            orbit = cone.middle_slice + 1, cone.middle_row
            _projection.project_cone(
                self.instruction_set, get_num_threads(), adjoint, *arrays, *orbit
            )
