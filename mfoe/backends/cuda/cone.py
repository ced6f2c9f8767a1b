"""The cone's projector for CuPy arrays."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.backends.cone import Cone, PortableCone, smear
from mfoe.backends.cuda import trial
from mfoe.backends.cuda.launch import THREADS, Program, blocks_for, by_value, cupy, upload
from mfoe.backends.rays import Rays

FORWARD_RUN = 2  # rays of a thread: the fastest on an H100, as 8 voxels are for the adjoint
SHORTEST = 8  # column: with so many of 64 places in use, the columns' sevenfold speed is spent
TOLERANCE = 1e-3  # of their trial, in which they are off by 1e-5


def columns_program(slices: int) -> Program:
    """Return the program that works by columns, with no longer a run than a volume fills."""
    run = 2 if slices <= 64 else 4 if slices <= 128 else 8
    constants = ("forward_run", FORWARD_RUN), ("adjoint_run", run)
    return Program("cone_columns.cu", np.dtype("f"), constants)


class CudaCone:
    """The CUDA projector of volumes. See `mfoe.backends.projector.Projector` for the methods."""

    def __init__(self, cone: Cone, reference: Array, by_columns: bool | None = None) -> None:
        self.cone, columns = cone, columns_program(cone.slices)
        sizes = *cone.shape, *cone.measurement_shape, cone.rays.reach(), cone.taps()
        # Later calls may come on other streams, so these copies must have ended.
        with reference.device:
            self.tables = (
                by_value(sizes, np.int64),
                by_value((cone.middle_slice, cone.middle_row), np.float64),
                upload(cone.rays.table(), np.int64, blocking=True),
                upload(np.stack(cone.pitches(), axis=-1), np.float64, blocking=True),
            )
            self.weight = upload(cone.weight(reference.dtype), reference.dtype, blocking=True)
            self.cameras = upload(cone.rays.cameras, np.float64, blocking=True)
            if by_columns is None:
                fits = reference.dtype == np.float32 and min(cone.slices, cone.rows) >= SHORTEST
                by_columns = fits and trial.passes(columns, partial(_self_test, columns), TOLERANCE)
        self.by_columns = by_columns
        self.program = columns if by_columns else Program("cone.cu", reference.dtype)

    def forward(self, x: Array) -> Array:
        with x.device:
            if not self.by_columns:
                return self._run("project_cone", (), x, self.cone.measurement_shape)
            (views, rows, columns), batch = self.cone.measurement_shape, x.shape[0]
            turned = _padded(x.transpose(0, 2, 3, 1), (1, 1, 2))
            y = self._columns("project_columns", (turned,), (batch, views, columns, rows))
            del turned
            y = cupy().ascontiguousarray(y.transpose(0, 1, 3, 2))
            y *= self.weight
            return y

    def adjoint(self, y: Array) -> Array:
        with y.device:
            if not self.by_columns:
                return self._run("back_project_cone", (self.cameras,), y, self.cone.shape)
            (slices, height, width), batch = self.cone.shape, y.shape[0]
            inputs = self.cameras, _padded((y * self.weight).transpose(0, 1, 3, 2), (0, 0, 1))
            x = self._columns("back_project_columns", inputs, (batch, height, width, slices))
            del inputs
            return cupy().ascontiguousarray(x.transpose(0, 3, 1, 2))

    def smear(self, views: Array, first: int) -> Array:
        return smear(self.cone, views, first)

    def _run(self, kernel: str, more: tuple[Array, ...], given: Array, shape: tuple) -> Array:
        """Launch a kernel that has a thread for each entry of its result."""
        out = cupy().empty((given.shape[0], *shape), given.dtype)
        inputs = *self.tables, self.weight, *more, cupy().ascontiguousarray(given, given.dtype)
        self.program.launch(kernel, blocks_for(out.size), *inputs, out.size, out)
        return out

    def _columns(self, kernel: str, inputs: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
        """Launch a kernel that has a warp for each run along the last axis of its result."""
        run = dict(self.program.constants)["adjoint_run" if "back" in kernel else "forward_run"]
        blocks = blocks_for(math.prod(shape[1:3]), THREADS // 32) * blocks_for(shape[3], 32 * run)
        out = cupy().empty(shape, np.float32)
        self.program.launch(kernel, shape[0] * blocks, *self.tables, *inputs, out)
        return out


def _padded(x: Array, margins: tuple[int, ...]) -> Array:
    """Return a contiguous copy, with zeros at both ends of each axis after the batch."""
    sides = list(zip(x.shape[1:], margins, strict=True))
    padded = cupy().zeros((x.shape[0], *(side + 2 * m for side, m in sides)), np.float32)
    padded[:, *(slice(m, m + side) for side, m in sides)] = x
    return padded


def _self_test(program: Program) -> Iterable[tuple[Array, Host]]:
    rng, angles = np.random.default_rng(0), np.array([0.3, 1.9, 4.0])
    across, along = (np.stack([np.cos(a), np.sin(a), 0 * a], 1) for a in (angles, angles + 1.57))
    depth = along / 20 + (0, 0, 1)
    rays = Rays.seen_by(np.stack([across + 3 * depth, depth], axis=1), 7, (3, 4), 1.0)
    slices = 32 * dict(program.constants)["adjoint_run"] - 3
    cone = Cone(rays, slices, slices + 9, slices / 2, slices / 2 + 3.3, 0.8)
    x, y = (rng.random((1, *shape), np.float32) for shape in (cone.shape, cone.measurement_shape))
    send, portable = cupy().asarray, PortableCone(cone, x)
    own = CudaCone(cone, send(x), by_columns=True)
    return [
        (own.forward(send(x)), portable.forward(x)),
        (own.adjoint(send(y)), portable.adjoint(y)),
    ]
