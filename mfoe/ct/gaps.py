"""Projections of (views, rows, detectors) in which some rays were not measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array, Host, namespace
from mfoe.tasks.arrays import to_numpy

BLOCK = 1 << 22  # rays that are worked on at a time, which bounds the memory


@dataclass(frozen=True)
class Views:
    """Line integrals, and how far each is trusted. Both may be lazy, or on a GPU."""

    y: Array  #: interpolated where nothing is measured, for what needs whole views
    deviations: Array  #: infinite there
    counted: bool = False  #: whether they come from counts. If not, they are 1 wherever finite.

    @classmethod
    def of(cls, y: Array) -> "Views":
        """Take line integrals that are NaN where nothing is measured."""
        deviations = np.where(np.isnan(y), np.float32("inf"), np.float32(1))
        return cls(by_rows(filled, y), deviations)

    def each(self, change: Callable[[Array], Array]) -> "Views":
        """Cut or move both arrays alike."""
        return replace(self, y=change(self.y), deviations=change(self.deviations))

    def sample(self, count: int = 5) -> "Views":
        """Return a few rows, on the host."""
        rows = sample_rows(self.y, count)
        return self.each(lambda values: to_numpy(values[:, rows]))

    def less(self, shadow: Array) -> "Views":
        """Take something off the line integrals."""
        return replace(self, y=self.y - shadow)

    def without(self, rays: Array) -> "Views":
        """Stop trusting some rays."""
        return replace(self, deviations=np.where(rays, np.float32("inf"), self.deviations))

    @property
    def measured(self) -> Array:
        """Where the deviations are finite."""
        return np.isfinite(self.deviations)

    @property
    def with_gaps(self) -> Array:
        """The line integrals, with NaN where nothing is measured."""
        return np.where(self.measured, self.y, np.float32("nan"))


def sample_rows(views: Array, count: int = 5) -> list[int]:
    """Return a few detector rows of (views, rows, detectors), from the middles of equal parts."""
    return sorted({(2 * part + 1) * views.shape[1] // (2 * count) for part in range(count)})


def by_rows(function: Callable[..., Array], views: Array, *arguments: Any) -> Array:
    """Apply a function that treats each row's sinogram on its own, and keeps shape and type."""
    if is_dask_array(views):
        return views.rechunk((-1, 1, -1)).map_blocks(function, *arguments, meta=views._meta)
    step = max(BLOCK * views.shape[1] // views.size, 1)
    result = np.empty_like(views)
    for first in range(0, views.shape[1], step):
        result[:, first : first + step] = function(views[:, first : first + step], *arguments)
    return result


def filled(views: Array, axes: tuple[int, ...] = (0, -1)) -> Array:
    """Interpolate across NaN along these axes, mostly by the nearer. A row without any gets 0."""
    gaps = np.isnan(views)
    if not gaps.any():
        return views
    total, weights = np.zeros_like(views), np.zeros_like(views)
    for axis in axes:
        value, weight = _across(np.moveaxis(views, axis, -1))
        total += np.moveaxis(value * weight, -1, axis)
        weights += np.moveaxis(weight, -1, axis)
    reached = weights > 0
    views = np.where(reached, total / np.where(reached, weights, 1), views)
    # Where a gap's view and its detector are both empty, the first round gives it neighbours.
    return filled(views, axes) if reached.any() else np.where(gaps, 0, views)


def trimmed(sample: Host, measured: Host) -> Host:
    """Drop the views that measure nothing, and such detectors at the ends."""
    seen = np.flatnonzero(measured.any(axis=(0, 1)))
    return sample[measured.any(axis=(1, 2)), :, seen[0] : seen[-1] + 1] if seen.size else sample


def nearest_rows(live: Host) -> Host:
    """Return for each row the nearest one that is `live`."""
    places = np.flatnonzero(live)
    return np.asarray(places[np.abs(np.arange(len(live))[:, None] - places).argmin(axis=1)])


def _across(lines: Array) -> tuple[Array, Array]:
    """Return the values in the gaps along the last axis, and weights that fall with their width."""
    xp, flat, length = namespace(lines), lines.ravel(), lines.shape[-1]
    known, gaps = np.flatnonzero(~np.isnan(flat)), np.flatnonzero(np.isnan(flat))
    values, weights = np.zeros_like(flat), np.zeros_like(flat)
    if len(known):
        after = gaps - xp.arange(len(gaps))
        ends = known[np.stack([np.maximum(after - 1, 0), np.minimum(after, len(known) - 1)])]
        nearness = (ends // length == gaps // length) / np.abs(ends - gaps)
        both = nearness.sum(axis=0)
        values[gaps] = (flat[ends] * (nearness / np.maximum(both, 1e-30))).sum(axis=0)
        weights[gaps] = both**2
    return values.reshape(lines.shape), weights.reshape(lines.shape)
