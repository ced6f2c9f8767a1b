"""What can be fitted of a scan's error: a tilted axis, beam hardening, and a drifting source.

Line integrals are (views, rows, detectors). A correction is kept only if the corrected views
predict held-out ones clearly better.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.ct.axis import find_axis
from mfoe.ct.trial import Trial

CLEARLY = 0.85  # of the squared error of prediction, to which a correction must lower it
BENDS = np.linspace(0, 1.5, 76)  # what the curve adds to the largest line integral, over that
LEAST_ROWS = 16  # to tell a tilt from
LEAST_SHIFT = 0.4  # of the axis, in detectors, that is worth an interpolation


@dataclass(frozen=True, eq=False)
class Corrections:
    """Each is zero, or None, where it was not kept."""

    tilt: float = 0.0  #: by how many detectors the axis moves from one row to the next
    hardening: float = 0.0  #: y becomes y + hardening y^2
    drift: Host | None = None  #: is then taken off each view

    @classmethod
    def fitted(cls, trial: Trial, sample: Host, heights: Host) -> "Corrections":
        """Fit them to some rows, which lie at `heights` from the middle of all."""
        if not trial.possible or (top := float(sample.max())) <= 0:
            return cls()
        tilt = _tilt(trial, sample, heights)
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

    def applied(self, y: Array, noise: Array | None, center: float) -> tuple[Array, Any]:
        """Return the corrected line integrals and their deviations. They may be lazy."""
        if self.tilt:
            y = _each_view(_turned, y, self.tilt, center, 3)
            noise = noise if noise is None else _each_view(_turned, noise, self.tilt, center, 0)
        if self.hardening:
            positive = np.maximum(y, 0)
            noise = noise if noise is None else noise * (1 + 2 * self.hardening * positive)
            y = y + self.hardening * positive**2
        return y if self.drift is None else y - self.drift[:, None, None].astype(y.dtype), noise

    def in_words(self, top: float) -> list[str]:
        """Describe those that were kept, for line integrals up to `top`."""
        found = [f"an axis tilted by {math.degrees(math.atan(self.tilt)):.2f} degrees"]
        found = found if self.tilt else []
        if self.hardening:
            found += [f"beam hardening, by adding {self.hardening * top:.0%} to the densest rays"]
        if self.drift is not None:
            found += [f"a source that varies by {self.drift.std():.2g} from view to view"]
        return found


def lies_on_its_side(views: Host) -> bool:
    """Tell whether the axis is horizontal, from line integrals.

    A row across the axis holds the same mass in every view, and a column along it does not.
    """
    views = views - views.mean(axis=(1, 2), keepdims=True)
    rows, columns = (views.sum(axis=a).var(axis=0).mean() / views.shape[a] for a in (2, 1))
    return min(views.shape[1:]) >= LEAST_ROWS and bool(rows > 3 * columns)


def _tilt(trial: Trial, sample: Host, heights: Host) -> float:
    plane = trial.plane
    if np.ptp(heights) < LEAST_ROWS / 2:
        return 0.0
    with warnings.catch_warnings(action="ignore"):  # of a row that shows nothing
        rows = sample.swapaxes(0, 1).astype(np.float64)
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
    if isinstance(views, np.ndarray):
        return function(views, *arguments)
    return views.rechunk(("auto", -1, -1)).map_blocks(function, *arguments, meta=views._meta)


def _turned(views: Host, tilt: float, center: float, order: int) -> Host:
    from scipy.ndimage import affine_transform

    matrix = np.array([[1, -tilt], [tilt, 1]]) / math.hypot(1, tilt)
    middle = np.array([(views.shape[1] - 1) / 2, center])
    shift = middle - matrix @ middle
    return np.stack(
        [affine_transform(v, matrix, shift, order=order, mode="nearest") for v in views]
    )
