"""From a scanner's geometry and its data to the grid that has to be solved for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.ct.gaps import Views
from mfoe.ct.overhang import covered_edges, object_radius
from mfoe.operators.ct.cone_beam import ConeBeam
from mfoe.operators.ct.fan_beam import FanBeam
from mfoe.operators.ct.parallel_beam import ParallelBeam
from mfoe.operators.ct.tomography import RIM, Tomography

STILL = 0.5  # pixels that the grid's rim may turn during views that are averaged
FLAT = 0.25  # rows are separate fans if no ray strays further than this many rows from its plane


@dataclass(frozen=True)
class Scanner:
    """A flat detector with square pixels, and a source that may be infinitely far away."""

    rows: int
    detectors: int
    pitch: float
    distances: tuple[float, float] | None  #: from the source to the axis, and to the detector
    middle_row: float  #: on which the plane of the source's orbit falls

    def slice(self, angles: Host, center: float, size: int) -> Tomography:
        """Return the operator for one row, with `size` pixels across the field of view."""
        shared = {
            "spacing": self.pitch,
            "pixel_size": self._pitch_at_axis * self.detectors / size,
            "offset": center - (self.detectors - 1) / 2,
        }
        if self.distances is None:
            return ParallelBeam((size, size), angles, self.detectors, **shared, astra=False)
        near, far = self.distances
        fan = {"source_to_axis": near, "source_to_detector": far}
        return FanBeam((size, size), angles, self.detectors, **shared, **fan, astra=False)

    def is_cone(self, rows: range) -> bool:
        """Tell whether the rays of these rows leave their planes."""
        height = max(abs(rows[0] - self.middle_row), abs(rows[-1] - self.middle_row))
        return height * self._divergence(self.detectors * self._pitch_at_axis) > FLAT

    def rows_that_see(self, rows: range) -> range:
        """Return the detector rows whose rays cross the slices at the heights of `rows`."""
        divergence = min(self._divergence(self.detectors * self._pitch_at_axis), 0.9)
        heights = np.array([rows[0], rows[-1]]) - self.middle_row
        reached = self.middle_row + np.outer(heights, [1 / (1 - divergence), 1 / (1 + divergence)])
        return range(
            max(math.floor(reached.min()), 0), min(math.ceil(reached.max()) + 1, self.rows)
        )

    def cone(
        self, fan: Tomography, rows: range, used: range, overhang: tuple[bool, bool]
    ) -> tuple[ConeBeam, range]:
        """Return the operator for the detector rows `used`, and its slices that stand for `rows`.

        Where the object goes on above or below, the volume holds all that those rays cross.
        """
        assert self.distances is not None
        per_row = self._pitch_at_axis / fan.pixel_size
        kept = max(round(len(rows) * per_row), 1)
        # Heights are in slices, from the plane of the orbit.
        middle = ((rows[0] + rows[-1]) / 2 - self.middle_row) * per_row
        heights = (np.array([used[0], used[-1]]) - self.middle_row) * per_row
        divergence = self._divergence(fan.shape[0] * fan.pixel_size) * np.array(overhang)
        ends = heights + np.abs(heights) * divergence * [-1, 1]
        excess = (ends - middle) * [-1, 1] - (kept - 1) / 2
        above, below = (
            max(math.ceil(side - 0.5 + covered / 2), 0)
            for side, covered in zip(excess, overhang, strict=True)
        )
        op = ConeBeam(
            (above + kept + below, fan.shape[0], fan.shape[1]),
            fan.angles,
            (len(used), self.detectors),
            source_to_axis=self.distances[0],
            source_to_detector=self.distances[1],
            spacing=self.pitch,
            pixel_size=fan.pixel_size,
            offset=(self.middle_row - (used[0] + used[-1]) / 2, fan.offset),
            slice_offset=(above - below) / 2 - middle,
        )
        return op, range(above, above + kept)

    @property
    def _pitch_at_axis(self) -> float:
        near, far = self.distances or (1, 1)
        return self.pitch * near / far

    def _divergence(self, width: float) -> float:
        """Return the share by which depths differ from the axis's, within a circle so wide."""
        return 0.0 if self.distances is None else width / 2 / self.distances[0]


def widened(op: Tomography, detectors: float) -> Tomography:
    """Return `op` on a grid that is so many detectors wide, with its pixels where they were."""
    margin = (detectors * op._pitch - op.shape[0]) / 2
    side = max(op.shape[0] + 2 * math.ceil(margin - 1e-6), 2 - op.shape[0] % 2)
    return replace(op, shape=(side, side))


def width_of_object(op: Tomography, y: Host) -> float | None:
    """Return how many detectors wide the grid must be, if the object overhangs the detector.

    `y` has some rows' line integrals, as (views, rows, detectors).
    """
    covered = [row for row in range(y.shape[1]) if any(covered_edges(y[:, row]))]
    # A row of nothing but air has no shadow to compare its edges with.
    if not covered or not any(covered_edges(y)):
        return None
    # Rows may be far apart, so the one with the darkest edges speaks for them all.
    shadow = object_radius(op, y[:, max(covered, key=lambda row: y[:, row, [0, -1]].mean())])
    nearness = op._perspective()[1] * op._pitch
    width = 2 * RIM * shadow / math.hypot(1, shadow * nearness)
    # The grid's corners must stay clear of the source.
    width = min(width, 1.3 / nearness - 4 / op._pitch) if nearness else width
    return width if width > y.shape[-1] else None


def average_close_views(op: Tomography, views: Views) -> tuple[Tomography, Views]:
    """Average runs of views that the grid cannot tell apart, since each view costs time."""
    angles = np.unwrap(op.angles)
    motion = np.abs(np.diff(angles)).max() * op.shape[0] / 2
    run = min(int(STILL / motion), len(angles) // 3) if motion else 1
    if run < 2:
        return op, views

    def mean(values: Array) -> Array:
        return values[: len(values) // run * run].reshape(-1, run, *values.shape[1:]).mean(axis=1)

    measured = views.measured
    share = mean(measured.astype(np.float32))
    some = np.maximum(share, 1 / run)
    y = np.where(share > 0, mean(views.y * measured) / some, mean(views.y))
    noise = np.sqrt(mean(np.where(measured, views.deviations, 0) ** 2) / run) / some
    views = Views(y, noise if views.counted else np.ones_like(noise), views.counted)
    return replace(op, angles=mean(angles) % (2 * np.pi)), views.without(share == 0)
