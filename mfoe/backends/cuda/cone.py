"""The cone's projector for CuPy arrays."""

import numpy as np

from mfoe._util.arrays import Array
from mfoe.backends.cone import Cone, smear
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy, upload


class CudaCone:
    """The CUDA projector of volumes. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, cone: Cone, reference: Array) -> None:
        self.cone, self.program = cone, Program("cone.cu", reference.dtype)
        sizes = *cone.shape, *cone.measurement_shape, cone.rays.reach(), cone.taps()
        # Later calls may come on other streams, so these copies must have ended.
        with reference.device:
            self.tables = (
                by_value(sizes, np.int64),
                by_value((cone.middle_slice, cone.middle_row), np.float64),
                upload(cone.rays.table(), np.int64, blocking=True),
                upload(np.stack(cone.pitches(), axis=-1), np.float64, blocking=True),
                upload(cone.weight(reference.dtype), reference.dtype, blocking=True),
            )
            self.cameras = upload(cone.rays.cameras, np.float64, blocking=True)

    def forward(self, x: Array) -> Array:
        return self._run("project_cone", (), x, self.cone.measurement_shape)

    def adjoint(self, y: Array) -> Array:
        return self._run("back_project_cone", (self.cameras,), y, self.cone.shape)

    def smear(self, views: Array, first: int) -> Array:
        return smear(self.cone, views, first)

    def _run(self, kernel: str, more: tuple[Array, ...], given: Array, shape: tuple) -> Array:
        """Launch a kernel that has a thread for each entry of its result."""
        with given.device:
            out = cupy().empty((given.shape[0], *shape), given.dtype)
            inputs = *self.tables, *more, cupy().ascontiguousarray(given, given.dtype)
            self.program.launch(kernel, blocks_for(out.size), *inputs, out.size, out)
            return out
