"""The arrays of a scan, which are NumPy's, CuPy's or lazy. NumPy's functions take all three."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array, is_dask_array

from mfoe._util.arrays import Array, Host, namespace
from mfoe.backends.dlpack import adopt, is_labelled
from mfoe.operators.inputs import host_copy


def adopt_with_nan(given: Any, name: str) -> tuple[Array, Callable[[Array], Array]]:
    """Return a user's array with NaN where it is masked, and what gives a result its kind."""
    given = given.data if is_labelled(given) else given  # a result has other axes
    array, restore = adopt(given)
    if not (isinstance(array, np.ndarray) or is_cupy_array(array) or is_dask_array(array)):
        array = host_copy(array, name, real=False)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}; pass an array of numbers")
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        array = np.where(given.mask, np.float32("nan"), array)
    return array, restore


def in_memory(values: Array) -> Array:
    """Return an array in memory. One that is on a GPU stays there."""
    values = values.compute() if is_dask_array(values) else values
    return values if is_cupy_array(values) else np.asarray(values)


def to_numpy(values: Array) -> Host:
    """Return a small part of a scan as a NumPy array."""
    values = in_memory(values)
    return values.get() if is_cupy_array(values) else values


def ndimage_for(values: Array) -> Any:
    """Return SciPy's ``ndimage``, or CuPy's for an array on a GPU."""
    return import_module("cupyx.scipy.ndimage" if is_cupy_array(values) else "scipy.ndimage")


def to_device_of(values: Array, reference: Array) -> Array:
    """Return an array on the device of `reference`, in its own type."""
    if is_cupy_array(reference := getattr(reference, "_meta", reference)):
        return namespace(reference).asarray(values)
    return to_numpy(values) if is_cupy_array(values) else values
