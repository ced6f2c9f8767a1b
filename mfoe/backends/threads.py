"""How many threads the native kernels use."""

import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mfoe._util.arrays import Array

LEAST_SHARED = 1 << 20  # numbers in an array whose parts are worth threads of their own

_chosen: int | None = None


def set_num_threads(count: int | None) -> None:
    """Set the number of threads of the native kernels, for the whole process.

    Parameters
    ----------
    count : int or None
        A positive number, or None to return to the default of `get_num_threads`.

    Examples
    --------
    >>> mfoe.set_num_threads(2)
    >>> mfoe.get_num_threads()
    2
    >>> mfoe.set_num_threads(None)
    """
    global _chosen
    if count is not None and operator.index(count) < 1:
        raise ValueError(f"count is {count}; pass at least 1 thread, or None for the default")
    _chosen = None if count is None else operator.index(count)


def get_num_threads() -> int:
    """Return the number of threads of the native kernels.

    Unless `set_num_threads` chose it, this is the number of CPUs that the process may run on,
    or ``OMP_NUM_THREADS`` where that is smaller.
    """
    if _chosen is not None:
        return _chosen
    affinity = getattr(os, "sched_getaffinity", None)
    available = len(affinity(0)) if affinity else os.cpu_count() or 1
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdecimal() and int(outermost) > 0:
        return min(int(outermost), available)
    return available


def for_each(function: Callable[[int], None], count: int, array: Array) -> None:
    """Call `function` for `count` separate parts of an array, on threads if that is worth it."""
    if not isinstance(array, np.ndarray) or array.size < LEAST_SHARED or get_num_threads() == 1:
        for number in range(count):
            function(number)
        return
    with ThreadPoolExecutor(get_num_threads()) as pool:
        list(pool.map(function, range(count)))
