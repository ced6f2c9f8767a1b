"""Chooses the CT projector for an array's device."""

from typing import Protocol

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array
from mfoe.backends.rays import PortableProjector, Rays


class Projector(Protocol):
    """Line integrals along fixed rays, for real arrays of one device and precision."""

    def forward(self, x: Array) -> Array:
        """Take images (batch, height, width) to sinograms (batch, views, detectors)."""

    def adjoint(self, y: Array) -> Array:
        """Apply the exact adjoint."""

    def smear(self, views: Array, first: int) -> Array:
        """Give each pixel the sum of the views' values on its detectors, over its squared depths.

        This is the back projection of FBP. The views begin at detector `first`.
        """


def select_projector(rays: Rays, reference: Array) -> Projector:
    """Return the fastest projector for arrays like `reference`. The caller keeps it."""
    if isinstance(reference, np.ndarray) and backends.select(reference).name != "portable":
        from mfoe.backends.cpu.projector import NativeProjector

        return NativeProjector(rays, reference, backends.select(reference).name)
    if backends.select(reference).name == "cuda":
        from mfoe.backends.cuda.projector import CudaProjector

        return CudaProjector(rays, reference)
    return PortableProjector(rays, reference)
