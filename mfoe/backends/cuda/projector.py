"""The projector for CuPy arrays."""

import numpy as np

from mfoe._util.arrays import Array
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy, upload
from mfoe.backends.rays import Rays, smear


class CudaProjector:
    """The CUDA projector. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, rays: Rays, reference: Array) -> None:
        self.image_shape, self.sinogram_shape = rays.shape, rays.weight.shape
        self.program = Program("projector.cu", reference.dtype)
        self.geometry = by_value((*self.image_shape, *self.sinogram_shape), np.int64)
        self.host_rays, self.reach = rays, rays.reach()
        # Later calls may come on other streams, so these copies must have ended.
        with reference.device:
            self.rays = upload(rays.table(), np.int64, blocking=True)
            self.weights = upload(rays.weight, reference.dtype, blocking=True)
            self.cameras = upload(rays.cameras, np.float64, blocking=True)

    def forward(self, x: Array) -> Array:
        cp, (batch, height, width) = cupy(), x.shape
        with x.device:
            planes = cp.empty((batch, height * (width + 2) + width * (height + 2)), x.dtype)
            self._fill(planes, "fill_planes", cp.ascontiguousarray(x, x.dtype))
            y = cp.empty((batch, *self.sinogram_shape), x.dtype)
            return self._fill(y, "project", self.rays, self.weights, planes)

    def adjoint(self, y: Array) -> Array:
        cp, tables = cupy(), (self.rays, self.weights, self.cameras, self.reach)
        with y.device:
            x = cp.empty((y.shape[0], *self.image_shape), y.dtype)
            return self._fill(x, "back_project", *tables, cp.ascontiguousarray(y, y.dtype))

    def smear(self, views: Array, first: int) -> Array:
        return smear(self.host_rays, views, first)

    def _fill(self, out: Array, kernel: str, *inputs: Array) -> Array:
        """Launch a kernel that has a thread for each entry of `out`."""
        self.program.launch(kernel, blocks_for(out.size), self.geometry, *inputs, out.size, out)
        return out
