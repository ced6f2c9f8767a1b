"""Chooses the CT projector for an array's device."""

from typing import Protocol

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array
from mfoe.backends.cone import Cone, PortableCone
from mfoe.backends.rays import PortableProjector, Rays


class Projector(Protocol):
    """Line integrals along fixed rays, for real arrays of one device and precision."""

    def forward(self, x: Array) -> Array:
        """Take images (batch, height, width) to sinograms (batch, views, detectors).

        For a cone, images have slices after the batch, and views have rows of detectors.
        """

    def adjoint(self, y: Array) -> Array:
        """Apply the exact adjoint."""

    def smear(self, views: Array, first: int) -> Array:
        """Give each pixel the sum of the views' values on its detectors, over its squared depths.

        This is the back projection of FBP. The views begin at detector `first`.
        A cone's first and last rows stand for all those beyond them.
        """


def select_projector(rays: Rays | Cone, reference: Array) -> Projector:
    """Return the fastest projector for arrays like `reference`. The caller keeps it."""
    name = backends.select(reference).name
    if isinstance(reference, np.ndarray) and name != "portable":
        from mfoe.backends.cpu.cone import NativeCone
        from mfoe.backends.cpu.projector import NativeProjector

        if isinstance(rays, Cone):
            return NativeCone(rays, reference, name)
        return NativeProjector(rays, reference, name)
    if name == "cuda":
        from mfoe.backends.cuda.cone import CudaCone
        from mfoe.backends.cuda.projector import CudaProjector

        if isinstance(rays, Cone):
            return CudaCone(rays, reference)
        return CudaProjector(rays, reference)
    if isinstance(rays, Cone):
        return PortableCone(rays, reference)
    return PortableProjector(rays, reference)
