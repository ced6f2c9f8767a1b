"""Lends other libraries' arrays to the back end that is fast on their device."""

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from mfoe.arrays import Array

_CPU = 1  # DLPack's code for the device


def adopt(x: Any) -> tuple[Array, Callable[[Array], Array]]:
    """Return `x` as an array that a back end takes, and the function that gives results back."""
    if isinstance(x, np.ndarray | np.generic) or not array_api_compat.is_array_api_obj(x):
        return np.asarray(x), _unchanged
    borrowed = array_api_compat.is_torch_array(x) or array_api_compat.is_jax_array(x)
    if borrowed and x.__dlpack_device__()[0] == _CPU:
        return np.from_dlpack(x), array_api_compat.array_namespace(x).from_dlpack
    return x, _unchanged


def _unchanged(x: Array) -> Array:
    return x
