"""Joseph's projector for a cone, in Array API code. The compiled ones are tested against it.

The source circles the volume's first axis, and the detector's columns are parallel to that. Seen
from above, all the rays of one column are one ray of rays.py: they form a sheet. Wherever that ray
interpolates between two pixels, each ray of the sheet also interpolates between two slices.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe.backends.rays import Rays


@dataclass(frozen=True, eq=False)
class Cone:
    """Rays from a circling source. A point at some depth, in slice z, falls on detector row
    ``middle_row + (z - middle_slice) / (pitch * depth)``.
    """

    rays: Rays  #: in the plane of the orbit
    slices: int
    rows: int  #: of the detector
    middle_slice: float  #: where the plane of the orbit meets the volume
    middle_row: float  #: and the detector
    pitch: float  #: slices from one detector row to the next, at the axis

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the volume."""
        return self.slices, *self.rays.shape

    @property
    def measurement_shape(self) -> tuple[int, int, int]:
        """(views, rows, columns)."""
        return self.rays.weight.shape[0], self.rows, self.rays.weight.shape[1]

    def pitches(self) -> tuple[Host, Host]:
        """Return the slices between a sheet's rays at its step 0, and what each step adds."""
        rays = self.rays
        down, across, constant = rays.cameras[:, 1].T[..., None] * self.pitch
        along = np.where(rays.transposed, across, down)
        aside = np.where(rays.transposed, down, across)
        return constant + aside * rays.start, along + aside * rays.slope

    def weight(self, dtype: type | np.dtype = np.float64) -> Host:
        """Return each ray's length from one step to the next."""
        flat = self.rays.weight
        rise = self.pitches()[1] / np.hypot(1, self.rays.slope)
        heights = (np.arange(self.rows)[:, None] - self.middle_row).astype(dtype)
        return flat[:, None].astype(dtype) * np.hypot(1, heights * rise[:, None].astype(dtype))

    def taps(self) -> int:
        """Return how many rays of a sheet, from one that passes above a voxel, can touch it."""
        return math.ceil(2 / (self.pitch * self.rays.corners()[1].min())) + 1


class PortableCone:
    """Runs on any Array API library. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, cone: Cone, reference: Array) -> None:
        xp, rays = namespace(reference), cone.rays
        self.cone, self.weight = cone, like(cone.weight(), reference)
        self.transposed = like(rays.transposed, reference, xp.bool)
        tables = rays.start, rays.slope, *cone.pitches()
        self.sheets = like(np.stack(tables), reference, xp.float64)

    def forward(self, x: Array) -> Array:
        xp, cone, (batch, slices, height, width) = namespace(x), self.cone, x.shape
        side = max(height, width)
        planes = xp.zeros((batch, slices + 3, 2, side, side + 3), dtype=x.dtype, device=x.device)
        planes[:, 1 : slices + 1, 0, :height, 1 : width + 1] = x
        planes[:, 1 : slices + 1, 1, :width, 1 : height + 1] = xp.matrix_transpose(x)
        planes, area = xp.reshape(planes, (batch, -1)), 2 * side * (side + 3)
        steps = like(np.arange(side), self.sheets)
        heights = like(np.arange(cone.rows)[:, None, None] - cone.middle_row, self.sheets)
        views = []
        for view in range(self.sheets.shape[1]):
            start, slope, pitch, growth = (self.sheets[i, view, :, None] for i in range(4))
            across = xp.clip(start + 1 + slope * steps, 0.0, side + 1.0)
            down = cone.middle_slice + 1 + heights * (pitch + growth * steps)
            down = xp.clip(down, 0.0, slices + 1.0)
            line = steps + side * xp.astype(self.transposed[view, :, None], xp.float64)
            corner = xp.floor(down) * area + line * (side + 3) + xp.floor(across)
            views.append(xp.sum(_bilinear(planes, corner, area, down, across), axis=-1))
        return xp.stack(views, axis=1) * self.weight

    def adjoint(self, y: Array) -> Array:
        # The standard has no scatter, so each voxel gathers from the rays that pass near it.
        xp, cone, (batch, views, _, detectors) = namespace(y), self.cone, y.shape
        rows, columns = (like(i.ravel(), self.sheets) for i in np.indices(cone.rays.shape))
        heights = like(np.arange(cone.slices)[:, None] - cone.middle_slice, self.sheets)
        y, reach = xp.reshape(y * self.weight, (batch, views, -1)), cone.rays.reach()
        x = xp.zeros((batch, cone.slices, rows.shape[0]), dtype=y.dtype, device=y.device)
        taps = min(cone.taps(), cone.rows)
        for view in range(views):
            nearest = xp.astype(xp.floor(cone.rays.locate(view, rows, columns)[0]), xp.int64)
            for k in range(1 - reach, reach + 1):
                sheet = xp.clip(nearest + k, 0, detectors - 1)
                start, slope, pitch, growth = (
                    xp.take(self.sheets[i, view, :], sheet) for i in range(4)
                )
                transposed = xp.take(self.transposed[view, :], sheet)
                step = xp.where(transposed, columns, rows)
                share = _tent(start + slope * step - xp.where(transposed, rows, columns))
                share *= xp.astype(sheet == nearest + k, xp.float64)
                pitch = xp.where(share > 0, pitch + growth * step, xp.ones_like(share))
                first = xp.floor(cone.middle_row + (heights - 1) / pitch)
                first = xp.clip(first, 0.0, float(cone.rows - taps))
                for tap in range(taps):
                    weight = share * _tent((first + tap - cone.middle_row) * pitch - heights)
                    ray = xp.astype(first + tap, xp.int64) * detectors + sheet
                    x += xp.astype(weight, y.dtype) * _take(y[:, view, :], ray)
        return xp.reshape(x, (batch, *cone.shape))

    def smear(self, views: Array, first: int) -> Array:
        return smear(self.cone, views, first)


def smear(cone: Cone, views: Array, first: int) -> Array:
    """See `mfoe.backends.projector.Projector.smear`."""
    xp, (batch, count, rows, detectors) = namespace(views), views.shape
    exact = like(0, views, xp.float64)
    points = [like(index.ravel(), exact) for index in np.indices(cone.rays.shape)]
    heights = like(np.arange(cone.slices)[:, None] - cone.middle_slice, exact)
    x = xp.zeros((batch, cone.slices, points[0].shape[0]), dtype=views.dtype, device=views.device)
    for view in range(count):
        across, depth = cone.rays.locate(view, *points)
        down = xp.clip(cone.middle_row + heights / (cone.pitch * depth), 0.0, rows - 1.0)
        frame = xp.concat([views[:, view, ...], views[:, view, -1:, :]], axis=1)
        corner = xp.floor(down) * detectors + xp.floor(across) - first
        value = _bilinear(xp.reshape(frame, (batch, -1)), corner, detectors, down, across)
        x += value / xp.astype(depth * depth, x.dtype)
    return xp.reshape(x, (batch, *cone.shape))


def _bilinear(flat: Array, corner: Array, stride: int, down: Array, across: Array) -> Array:
    """Interpolate from the entries at `corner`, towards the next and those `stride` further on."""
    xp = namespace(flat)
    corner = xp.astype(corner, xp.int64)
    down, across = (xp.astype(place - xp.floor(place), flat.dtype) for place in (down, across))
    upper, lower = (
        (1 - across) * _take(flat, corner + shift) + across * _take(flat, corner + shift + 1)
        for shift in (0, stride)
    )
    return upper + down * (lower - upper)


def _take(flat: Array, index: Array) -> Array:
    xp = namespace(flat)
    return xp.reshape(xp.take(flat, xp.reshape(index, (-1,)), axis=1), (-1, *index.shape))


def _tent(miss: Array) -> Array:
    xp = namespace(miss)
    return xp.clip(1 - xp.abs(miss), min=0.0)
