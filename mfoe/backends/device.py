"""Ways to cut the host's overhead on a GPU: fused kernels, CUDA graphs, and rare syncs."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from array_api_compat import is_cupy_array

from mfoe import backends
from mfoe._util import memory
from mfoe._util.arrays import Array, namespace

T = TypeVar("T")
#: Takes a namespace and a list of numbers for each table, and returns such lists. It may use
#: arithmetic, comparisons, ``&``, ``|``, ``~``, and where, minimum, maximum, sqrt, abs, isfinite.
RowFunction = Callable[..., Sequence[Sequence[Any]]]

# Numbers in an image. With more, the GPU takes longer over a step than Python takes to launch it.
SMALL = 1 << 21
STEPS_PER_SYNC = 4


def per_row(function: RowFunction, *tables: Array) -> list[Array]:
    """Apply a function of numbers to each row of some float64 tables. On CUDA it is one kernel."""
    xp, batch = namespace(*tables), tables[0].shape[0]
    rows = [xp.reshape(table, (batch, -1)) for table in tables]
    if _has_kernels(rows[0]):
        from mfoe.backends.cuda.rows import launch

        return launch(function, rows)
    with np.errstate(all="ignore"):  # as the side of a `where` that is not taken may be NaN
        if xp is np and batch == 1:  # scalars are ten times as quick
            return [np.array([out], float) for out in function(xp, *(list(r[0]) for r in rows))]
        outputs = function(xp, *([row[:, i] for i in range(row.shape[1])] for row in rows))
    results = []
    for columns in outputs:
        results.append(xp.empty((batch, len(columns)), dtype=xp.float64, device=rows[0].device))
        for i, column in enumerate(columns):
            truths = hasattr(column, "dtype") and column.dtype == xp.bool
            results[-1][:, i] = xp.astype(column, xp.float64) if truths else column
    return results


def replay(reference: Array, function: Callable[..., T], *arguments: Any, pure: bool = True) -> T:
    """Return ``function(*arguments)``, by a CUDA graph where arrays like `reference` are small.

    A `pure` function changes no argument, and once it has run, neither uploads nor waits.
    See `mfoe._util.trees` for what may change between calls.
    """
    if not (pure and _has_kernels(reference) and math.prod(reference.shape) <= SMALL):
        return function(*arguments)
    from mfoe.backends.cuda.graphs import replayed

    with reference.device:
        return replayed(function, arguments)


def replay_network(x: Array, function: Callable[..., T], *arguments: Any) -> T:
    """Do as `replay` for a function that runs a network's layers on arrays like `x`."""
    pure = _has_kernels(x) and backends.select(x).captures_layers(x)  # type: ignore[attr-defined]
    return replay(x, function, *arguments, pure=pure)


def steps_per_sync(x: Array) -> int:
    """Return how many solver steps to queue before the host synchronises and tests them."""
    return 1 if isinstance(x, np.ndarray) or math.prod(x.shape) > SMALL else STEPS_PER_SYNC


def matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b``. A graph cannot hold cuBLAS, so on CUDA this is a kernel of ours."""
    if not _has_kernels(a):
        return operator.matmul(a, b)
    from mfoe.backends.cuda import arrays

    return arrays.matmul(a, b)


def sort_short(x: Array) -> Array:
    """Sort a last axis of some tens of finite numbers. CuPy's own sort waits for the device."""
    if not _has_kernels(x):
        return namespace(x).sort(x, stable=False)
    from mfoe.backends.cuda import arrays

    return arrays.sort_short(x)


def free_memory(x: Array) -> float:
    """Return how many more bytes the device of `x` can give."""
    if not is_cupy_array(x):
        return memory.available()
    from mfoe.backends.cuda.launch import cupy

    with x.device:
        return float(x.device.mem_info[0] + cupy().get_default_memory_pool().free_bytes())


def _has_kernels(x: Array) -> bool:
    return is_cupy_array(x) and backends.select(x).name == "cuda"
