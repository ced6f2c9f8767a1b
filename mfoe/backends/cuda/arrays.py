"""Launches the kernels of ``arrays.cu``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy

MAX_COPIES, PIECE_BYTES, SIDE = 64, 1 << 14, 16


def program(dtype: Any = np.float32) -> Program:
    """Return the program for one precision."""
    constants = ("max_copies", MAX_COPIES), ("piece_bytes", PIECE_BYTES)
    return Program("arrays.cu", np.dtype(dtype), constants)


def copy_all(sources: Sequence[Array], targets: Sequence[Array]) -> None:
    """Copy contiguous arrays to others like them, with one launch for up to `MAX_COPIES`."""
    rows = [(a.data.ptr, b.data.ptr, a.nbytes, 0) for a, b in zip(sources, targets, strict=True)]
    for first in range(0, len(rows), MAX_COPIES):
        table, some = np.zeros((MAX_COPIES, 4), np.int64), rows[first : first + MAX_COPIES]
        table[: len(some)] = some
        table[:, 3] = np.cumsum(-(-table[:, 2] // PIECE_BYTES))
        program().launch("copy_arrays", int(table[-1, 3]), by_value(table.T.ravel(), np.int64))


def matmul(a: Array, b: Array) -> Array:
    """Multiply real matrices of one precision, with up to two axes of a batch."""
    cp, batch = cupy(), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    (rows, depth), columns = a.shape[-2:], b.shape[-1]
    if len(batch) > 2 or a.dtype != b.dtype or b.shape[-2] != depth:
        raise ValueError(f"cannot multiply {a.dtype} of {a.shape} by {b.dtype} of {b.shape}")
    with a.device:
        out = cp.empty((*batch, rows, columns), a.dtype)
        blocks = math.prod(batch) * blocks_for(rows, SIDE) * blocks_for(columns, SIDE)
        sizes = (1, *batch)[-1], rows, depth, columns
        program(a.dtype).launch(
            "multiply_matrices", blocks, a, _steps(a), b, _steps(b), *sizes, out
        )
    return out


def sort_short(x: Array) -> Array:
    """Sort the last axis, at a cost that grows with its square."""
    with x.device:
        x, out = cupy().ascontiguousarray(x), cupy().empty(x.shape, x.dtype)
        program(x.dtype).launch("sort_rows", blocks_for(x.size), x, x.shape[-1], x.size, out)
    return out


def _steps(x: Array) -> Host:
    steps = [(side > 1) * step // x.itemsize for side, step in zip(x.shape, x.strides, strict=True)]
    return by_value([0, 0, *steps][-4:], np.int64)
