"""Joseph's projector, in Array API code. The compiled ones are tested against it.

A ray that is closer to vertical than to horizontal crosses each row of the image once, and takes
the value there by linear interpolation. Any other ray does the same on the transposed image.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.constants import constant

#: Positions are multiples of 2 ** -FRACTION_BITS pixels, so that every back end agrees on them.
FRACTION_BITS = 32
AT_ONCE = 1 << 22  # pixels times views, that are smeared together


@dataclass(frozen=True, eq=False)
class Rays:
    """Lines through an image. Arrays have the sinogram's shape, (views, detectors)."""

    shape: tuple[int, int]  #: of the image
    transposed: Host  #: whether the ray steps through columns, not rows
    start: Host  #: where it crosses row 0, in columns
    slope: Host  #: in columns a row, from -1 to 1
    weight: Host  #: its length from one row to the next
    cameras: Host  #: (views, 2, 3): takes (row, column, 1) to (detector * depth, depth)

    @classmethod
    def seen_by(
        cls, cameras: Host, detectors: int, shape: tuple[int, int], pixel_size: float
    ) -> "Rays":
        """Return the lines that each camera maps to its detectors 0, 1, 2 and so on."""
        lines = cameras[:, None, 0] - np.arange(detectors)[:, None] * cameras[:, None, 1]
        per_row, per_column, constant = np.moveaxis(lines, -1, 0)
        transposed = np.abs(per_row) > np.abs(per_column) * (1 + 1e-9)
        along = np.where(transposed, per_column, per_row)
        across = np.where(transposed, per_row, per_column)
        # Rays far outside the image stay outside, and within the range of fixed-point numbers.
        start = np.clip(-constant / across, -4 * max(shape), 4 * max(shape))
        start, slope = (
            np.ldexp(np.round(np.ldexp(values, FRACTION_BITS)), -FRACTION_BITS)
            for values in (start, -along / across)
        )
        return cls(shape, transposed, start, slope, pixel_size * np.hypot(1, slope), cameras)

    def corners(self) -> tuple[Host, Host]:
        """Return each view's detector index and depth, at four points that enclose the image."""
        points = [(row, column, 1) for row in (-1, self.shape[0]) for column in (-1, self.shape[1])]
        scaled, depth = np.einsum("vab,pb->avp", self.cameras, points)
        return scaled / depth, depth

    def reach(self) -> int:
        """Return how many detectors, either side of its own, can have rays that touch a pixel."""
        index, depth = self.corners()
        rates = self.cameras[:, None, 0, :2] - index[..., None] * self.cameras[:, None, 1, :2]
        return math.ceil(np.max(np.abs(rates).max(axis=(1, 2)) / depth.min(axis=1)))

    def locate(self, view: int, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return the detector index and the depth of the given points."""
        scaled, depth = (a * rows + c + b * columns for a, b, c in self.cameras[view].tolist())
        return scaled / depth, depth

    def table(self) -> Host:
        """Return the rays as rows of int64, laid out as `Ray` in cuda/ray.cuh."""
        lines, width = (np.where(self.transposed, *pair) for pair in (self.shape[::-1], self.shape))
        position = np.ldexp(self.start + 1, FRACTION_BITS).astype(np.int64)
        step = np.ldexp(self.slope, FRACTION_BITS).astype(np.int64)
        last = ((width.astype(np.int64) + 1) << FRACTION_BITS) - 1
        # The rows i on which 0 <= position + i * step <= last.
        behind = np.where(step < 0, last - position, position)
        pace = np.maximum(np.abs(step), 1)
        first = np.clip(-(behind // pace), 0, lines)
        stop = np.clip((last - behind) // pace + 1, first, lines)
        inside = (position >= 0) & (position <= last)
        first, stop = np.where(step == 0, 0, first), np.where(step == 0, inside * lines, stop)
        return np.stack([position, step, first, stop, self.transposed], axis=-1).reshape(-1, 5)


class PortableProjector:
    """Runs on any Array API library. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, rays: Rays, reference: Array) -> None:
        xp = namespace(reference)
        self.rays = rays
        self.transposed = like(rays.transposed, reference, xp.bool)
        self.start = like(rays.start, reference, xp.float64)
        self.slope = like(rays.slope, reference, xp.float64)
        self.weight = like(rays.weight, reference)

    def forward(self, x: Array) -> Array:
        xp, (batch, height, width) = namespace(x), x.shape
        side = max(height, width)
        planes = xp.zeros((batch, 2, side, side + 3), dtype=x.dtype, device=x.device)
        planes[:, 0, :height, 1 : width + 1] = x
        planes[:, 1, :width, 1 : height + 1] = xp.matrix_transpose(x)
        planes = xp.reshape(planes, (batch, -1))
        rows, views = like(np.arange(side), self.start), []
        for view in range(self.start.shape[0]):
            position = self.start[view, :, None] + 1 + self.slope[view, :, None] * rows
            position = xp.clip(position, 0.0, side + 1.0)
            left = xp.floor(position)
            row = rows + side * xp.astype(self.transposed[view, :, None], xp.float64)
            index = xp.reshape(xp.astype(row * (side + 3) + left, xp.int64), (-1,))
            a, b = (
                xp.reshape(xp.take(planes, index + k, axis=1), (batch, -1, side)) for k in (0, 1)
            )
            views.append(xp.sum(a + xp.astype(position - left, x.dtype) * (b - a), axis=-1))
        return xp.stack(views, axis=1) * self.weight

    def adjoint(self, y: Array) -> Array:
        # The standard has no scatter, so each pixel gathers from the rays that pass near it.
        xp, (batch, views, detectors) = namespace(y), y.shape
        rows, columns = (like(index.ravel(), self.start) for index in np.indices(self.rays.shape))
        y, reach = y * self.weight, self.rays.reach()
        x = xp.zeros((batch, rows.shape[0]), dtype=y.dtype, device=y.device)
        for view in range(views):
            nearest = xp.astype(xp.floor(self.rays.locate(view, rows, columns)[0]), xp.int64)
            for k in range(1 - reach, reach + 1):
                ray = xp.clip(nearest + k, 0, detectors - 1)
                transposed, start, slope = (
                    xp.take(table[view, :], ray)
                    for table in (self.transposed, self.start, self.slope)
                )
                miss = start + xp.where(transposed, slope * columns - rows, slope * rows - columns)
                share = xp.clip(1 - xp.abs(miss), min=0.0) * xp.astype(
                    ray == nearest + k, xp.float64
                )
                x += xp.astype(share, y.dtype) * xp.take(y[:, view, :], ray, axis=1)
        return xp.reshape(x, (batch, *self.rays.shape))

    def smear(self, views: Array, first: int) -> Array:
        return smear(self.rays, views, first)


def smear(rays: Rays, views: Array, first: int) -> Array:
    """See `mfoe.backends.projector.Projector.smear`."""
    xp, (height, width), (batch, count, length) = namespace(views), rays.shape, views.shape
    flat = xp.reshape(views, (batch, -1))
    rows, columns = (constant(views, np.arange, side) for side in rays.shape)
    cameras = constant(views, _cameras, rays)
    starts = constant(views, np.arange, -first, count * length - first, length, dtype=xp.int64)
    x = xp.zeros((batch, height * width), dtype=views.dtype, device=views.device)
    step = max(AT_ONCE // (max(batch, 1) * height * width), 1)
    for some in (slice(view, min(view + step, count)) for view in range(0, count, step)):
        a, b, c = (cameras[some, :, i, None, None] for i in range(3))
        places = xp.reshape(a * rows[:, None] + c + b * columns, (-1, 2, height * width))
        index, depth = places[:, 0, :] / places[:, 1, :], places[:, 1, :]
        left = xp.floor(index)
        at = xp.reshape(xp.astype(left, xp.int64) + starts[some, None], (-1,))
        value, after = (
            xp.reshape(xp.take(flat[:, k:], at, axis=1), (batch, *index.shape)) for k in (0, 1)
        )
        x += xp.sum((value + (index - left) * (after - value)) / (depth * depth), axis=1)
    return xp.reshape(x, (-1, height, width))


def _cameras(rays: Rays) -> Host:
    return rays.cameras
