"""What can be fitted of a scan's error: a tilted axis, beam hardening, and a drifting source.

Line integrals are (views, rows, detectors). A correction is kept only if the corrected views
predict held-out ones clearly better.
"""

import math
import warnings
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array, Host
from mfoe.ct.axis import find_axis
from mfoe.ct.gaps import Views
from mfoe.ct.trial import CrossValidation
from mfoe.operators.ct.tomography import Tomography
from mfoe.tasks.arrays import to_device_of

CLEARLY = 0.85  # of the squared error of prediction, to which a correction must lower it
BENDS = np.linspace(0, 1.5, 76)  # what the curve adds to the largest line integral, over that
LOBES = 3  # of Lanczos's kernel, by which views are turned
LEAST_ROWS = 16  # to tell a tilt from
LEAST_SHIFT = 0.4  # of the axis, in detectors, that is worth an interpolation


@dataclass(frozen=True, eq=False)
class ScanCorrections:
    """Each is zero, or None, where it was not kept."""

    tilt: float = 0.0  #: by how many detectors the axis moves from one row to the next
    hardening: float = 0.0  #: y becomes y + hardening y^2
    drift: Host | None = None  #: is then taken off each view

    @classmethod
    def fitted(cls, plane: Tomography, views: Views, heights: Host) -> "ScanCorrections":
        """Fit them to some rows, which lie at `heights` from the middle of all."""
        sample, trial = views.y, CrossValidation(plane, views.measured)
        if not trial.possible or (top := float(sample.max())) <= 0:
            return cls()
        tilt = _tilt(trial, views, heights)
        sample = _sheared(sample, tilt * heights) if tilt else sample
        squares, options = np.maximum(sample, 0) ** 2 / top, []
        # The curve makes all values larger, and their errors with them.
        sizes = _quadratic(sample, squares)
        for drifting in False, True:
            errors = _quadratic(*(trial.misses(y, drifting) for y in (sample, squares))) / sizes
            options += [(errors[0] / CLEARLY**drifting, 0.0, drifting)]
            options += [
                (errors.min() / CLEARLY ** (1 + drifting), BENDS[errors.argmin()], drifting)
            ]
        _, bend, drifting = min(options)
        drift = trial.residuals(sample + bend * squares, True).mean(axis=(1, 2))
        return cls(tilt, float(bend) / top, drift - drift.mean() if drifting else None)

    def applied(self, views: Views, center: float) -> Views:
        """Return the corrected views."""
        y, noise = views.y, views.deviations
        if self.tilt:
            y = _each_view(_rotated, y, self.tilt, center, LOBES)
            noise = _each_view(_rotated, noise, self.tilt, center, 0)
        if self.hardening:
            positive = np.maximum(y, 0)
            noise = noise * (1 + 2 * self.hardening * positive) if views.counted else noise
            y = y + self.hardening * positive**2
        if self.drift is not None:
            y = y - to_device_of(self.drift[:, None, None].astype(y.dtype), y)
        return Views(y, noise, views.counted)

    def in_words(self, top: float) -> list[str]:
        """Describe those that were kept, for line integrals up to `top`."""
        found = [f"an axis tilted by {math.degrees(math.atan(self.tilt)):.2f} degrees"]
        found = found if self.tilt else []
        if self.hardening:
            found += [f"beam hardening, by adding {self.hardening * top:.0%} to the densest rays"]
        if self.drift is not None:
            found += [f"a source that varies by {self.drift.std():.2g} from view to view"]
        return found


def axis_is_horizontal(views: Host) -> bool:
    """Tell whether the axis is horizontal, from line integrals.

    A row across the axis holds the same mass in every view, and a column along it does not.
    """
    views = views - views.mean(axis=(1, 2), keepdims=True)
    rows, columns = (views.sum(axis=a).var(axis=0).mean() / views.shape[a] for a in (2, 1))
    return min(views.shape[1:]) >= LEAST_ROWS and bool(rows > 3 * columns)


def _tilt(trial: CrossValidation, views: Views, heights: Host) -> float:
    plane, sample = trial.plane, views.y
    if np.ptp(heights) < LEAST_ROWS / 2:
        return 0.0
    with warnings.catch_warnings(action="ignore"):  # of a row that shows nothing
        rows = (views.each(itemgetter(np.s_[:, i : i + 1])) for i in range(len(heights)))
        axes = np.array(
            [find_axis(row, plane.angles, bool(plane._perspective()[1])) for row in rows]
        )
    # Siegel's repeated median of the slopes, which a few wrong rows do not sway.
    rises, runs = (np.subtract.outer(a, a)[~np.eye(len(a), dtype=bool)] for a in (axes, heights))
    tilt = float(np.median(np.median((rises / runs).reshape(len(axes), -1), axis=1)))
    # Each row finds its own axis, and the line has to predict them.
    off_line, off_centre = (
        np.median(np.abs(a - np.median(a))) for a in (axes - tilt * heights, axes)
    )
    if abs(tilt) * np.ptp(heights) < LEAST_SHIFT or 3 * off_line > off_centre:
        return 0.0
    before, after = (
        np.sum(trial.misses(y) ** 2) for y in (sample, _sheared(sample, tilt * heights))
    )
    return tilt if after < before else 0.0


def _sheared(sample: Host, shifts: Host) -> Host:
    from scipy.ndimage import shift

    rows = zip(sample.swapaxes(0, 1), shifts, strict=True)
    return np.stack([shift(row, (0, -by), mode="nearest") for row, by in rows], axis=1)


def _quadratic(a: Host, b: Host) -> Host:
    """Return |a + bend b|^2 for each of the `BENDS`."""
    aa, ab, bb = (np.sum(u * v, dtype=np.float64) for u, v in ((a, a), (a, b), (b, b)))
    return np.asarray(aa + BENDS * (2 * ab + BENDS * bb))


def _each_view(function: Any, views: Array, *arguments: Any) -> Array:
    if not is_dask_array(views):
        return function(views, *arguments)
    return views.rechunk(("auto", -1, -1)).map_blocks(function, *arguments, meta=views._meta)


def _rotated(views: Array, tilt: float, center: float, lobes: int) -> Array:
    """Turn views about the axis's middle, along the rows and then down the columns."""
    middle, secant = (views.shape[1] - 1) / 2, math.hypot(1, tilt)
    down, across = np.indices(views.shape[1:]) - np.array([middle, center])[:, None, None]
    views = _resampled(views, center + tilt * down + secant * across, 1, lobes)
    return _resampled(views, middle + (down - tilt * across) / secant, 0, lobes)


def _resampled(views: Array, places: Host, axis: int, lobes: int) -> Array:
    """Read each frame at `places` along one of its axes. With no `lobes`, take the nearest."""
    flat = views.reshape(len(views), -1)
    index: list[Any] = list(np.indices(places.shape))

    def at(whole: Host) -> Array:
        index[axis] = whole.astype(int)
        return flat[:, to_device_of(np.ravel_multi_index(index, places.shape, "clip"), views)]

    if not lobes:
        return at(np.round(places))
    taps = np.floor(places) + np.arange(1 - lobes, lobes + 1)[:, None, None]
    weights = np.sinc(taps - places) * np.sinc((taps - places) / lobes)
    weights = to_device_of((weights / weights.sum(axis=0)).astype(views.dtype), views)
    return sum(at(whole) * weight for whole, weight in zip(taps, weights, strict=True))
