"""Cross-validation of a scan: a coarse reconstruction from most views predicts the rest.

It is linear and takes a fraction of a second, so every correction of a scan can be put to it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.operators.ct.tomography import Tomography
from mfoe.operators.folds import held_out_marks

SIDE, DETECTORS, VIEWS = 30, 96, 100  # at most
LEAST_VIEWS = 15
RIDGE = 1e-4  # of the normal matrix's diagonal


@dataclass(frozen=True)
class CrossValidation:
    """For line integrals of (views, rows, detectors), whose rows are each measured by `plane`."""

    plane: Tomography
    measured: Host  #: only those rays' errors count

    @property
    def possible(self) -> bool:
        """Whether the views are enough to tell anything."""
        return len(self.plane.angles) >= LEAST_VIEWS and self.plane.measurement_shape[-1] >= 16

    def misses(self, y: Host, drifting: bool = False) -> Host:
        """Return the errors of predicting the held-out views, smoothed to the coarse grid.

        A `drifting` source adds a number to each view. Each half of a view tells it to the other.
        """
        errors = self.residuals(y, drifting)[self._held]
        trust = self._smoothed(binned(self.measured[self._held], self._factor)) ** 2
        if drifting:
            halves = np.array_split(errors, 2, axis=-1)
            means = (half.mean(axis=(1, 2), keepdims=True) for half in halves[::-1])
            errors = np.concatenate([a - b for a, b in zip(halves, means, strict=True)], axis=-1)
        return np.asarray(errors * trust)

    def residuals(self, y: Host, drifting: bool) -> Host:
        """Return all the views, less what the reconstruction explains."""
        from scipy.linalg import cho_solve

        smooth = self._smoothed(binned(y, self._factor).astype(np.float64))
        seen = smooth[self._kept].swapaxes(1, 2).reshape(-1, y.shape[1])
        matrix, factor = self._systems[drifting]
        images = self._images(cho_solve(factor, matrix @ seen, check_finite=False))
        return smooth - self._smoothed(self._coarse.forward(images)).swapaxes(0, 1)

    @cached_property
    def _held(self) -> Host:
        return held_out_marks(self.plane.angles.shape)

    @cached_property
    def _kept(self) -> Host:
        kept = np.flatnonzero(~self._held)
        return kept[np.linspace(0, len(kept) - 1, min(len(kept), VIEWS)).round().astype(int)]

    @property
    def _factor(self) -> int:
        return math.ceil(self.plane.measurement_shape[-1] / DETECTORS)

    @cached_property
    def _coarse(self) -> Tomography:
        # Fewer pixels than views leave the measurements redundant.
        return coarse(self.plane, min(SIDE, int(0.8 * len(self._kept))), self._factor)

    def _smoothed(self, views: Host) -> Host:
        detectors, pixel = views.shape[-1], 1 / self._coarse._pitch
        centres = np.linspace(0, detectors - 1, max(round(detectors / pixel), 8))
        weights = np.exp(-((np.subtract.outer(np.arange(detectors), centres) / pixel) ** 2) / 2)
        return np.asarray(views @ (weights / weights.sum(axis=0)))

    def _images(self, columns: Host) -> Host:
        return columns.T.reshape(-1, *self._coarse.shape)

    @cached_property
    def _systems(self) -> list[tuple[Host, Any]]:
        """H^T of the kept views and the factor of H^T H, without a drift and with one."""
        from scipy.linalg import cho_factor

        op = replace(self._coarse, angles=self._coarse.angles[self._kept])
        columns = self._smoothed(op.forward(self._images(np.eye(math.prod(op.shape), dtype="f4"))))
        systems = []
        for views in columns, columns - columns.mean(axis=-1, keepdims=True):
            matrix = views.reshape(len(views), -1)
            normal = matrix @ matrix.T
            normal += RIDGE * normal.diagonal().mean() * np.eye(len(normal))
            systems.append((matrix, cho_factor(normal, overwrite_a=True)))
        return systems


def coarse(op: Tomography, side: int, factor: int) -> Tomography:
    """Return `op` with `side` pixels across the same square, for views that are `binned`."""
    assert op.spacing is not None
    detectors = op.measurement_shape[-1] // factor
    return replace(
        op,
        shape=(side, side),
        pixel_size=op.pixel_size * op.shape[0] / side,
        detectors=detectors,
        spacing=op.spacing * factor,
        offset=(op._axis + 0.5) / factor - detectors / 2,
    )


def binned(y: Array, factor: int, axis: int = -1) -> Array:
    """Average runs of `factor` along an axis. A shorter run at the end is dropped."""
    y = np.moveaxis(y, axis, -1)
    runs = y[..., : y.shape[-1] // factor * factor].reshape(*y.shape[:-1], -1, factor)
    return np.moveaxis(runs.mean(axis=-1), -1, axis)
