"""Small Array API helpers that the whole core shares."""

from functools import lru_cache
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
from numpy.typing import NDArray

from mfoe._util.constants import constant, scalar

#: An array of any Array API library. The standard ships no static type for one.
Array: TypeAlias = Any
#: A small NumPy array on the host: parameters, or one number per image.
Host: TypeAlias = NDArray[Any]

_NUMPY = np.ndarray, np.generic


def namespace(*arrays: Array) -> Any:
    """Return the Array API namespace that the arrays share."""
    # NumPy 2 follows the standard by itself, and importing its wrapper takes 0.1 s.
    for array in arrays:
        if not isinstance(array, _NUMPY):
            return array_api_compat.array_namespace(*arrays)
    return np


def like(values: Any, reference: Array, dtype: Any = None) -> Array:
    """Put host `values` on the device of `reference`, by default in its dtype."""
    if isinstance(reference, np.ndarray):
        return np.asarray(values, reference.dtype if dtype is None else dtype)
    return namespace(reference).asarray(
        values,
        dtype=reference.dtype if dtype is None else dtype,
        device=array_api_compat.device(reference),
    )


def to_host(numbers: Array) -> Host:
    """Fetch a few real numbers, never an image, as float64, with one synchronisation."""
    if isinstance(numbers, np.ndarray):
        return numbers.astype(np.float64, copy=False)
    if array_api_compat.is_cupy_array(numbers):
        return np.asarray(numbers.get(), dtype=np.float64)
    flat = namespace(numbers).reshape(numbers, (-1,))
    return np.array([float(flat[i]) for i in range(flat.shape[0])]).reshape(numbers.shape)


def fetch(*numbers: Array) -> list[float]:
    """Return single real numbers of one device, with one synchronisation."""
    xp = namespace(*numbers)
    if xp is np:
        return [float(number) for number in numbers]
    return to_host(xp.stack([xp.astype(n, xp.float64, copy=False) for n in numbers])).tolist()


def count(marks: Array) -> int:
    """Return how many are true."""
    xp = namespace(marks)
    return int(np.count_nonzero(marks) if xp is np else xp.sum(xp.astype(marks, xp.int64)))


def clip(x: Array, low: Any = None, high: Any = None) -> Array:
    """Do as the standard's ``clip``, which on CuPy waits for the device."""
    if array_api_compat.is_cupy_array(x):
        return x.clip(low, high)
    return namespace(x).clip(x, low, high)


def is_complex(x: Array) -> bool:
    """Tell whether `x` holds complex numbers."""
    if isinstance(x, np.ndarray):  # twenty times as quick
        return x.dtype.kind == "c"
    return bool(namespace(x).isdtype(x.dtype, "complex floating"))


@lru_cache(maxsize=256)
def mirror_indices(length: int, before: int, after: int) -> Host:
    """Return the source index of each sample of an axis padded like NumPy's ``symmetric``."""
    return np.pad(np.arange(length), (before, after), mode="symmetric")


def mirror(x: Array, axis: int, before: int, after: int) -> Array:
    """Pad one axis by mirroring, with the edge sample repeated."""
    xp = namespace(x)
    indices = constant(x, mirror_indices, x.shape[axis], before, after, dtype=xp.int64)
    return xp.take(x, indices, axis=axis % x.ndim)


def fold(x: Array, axis: int, before: int, after: int) -> Array:
    """Apply the adjoint of `mirror`: add each padded sample back to its source."""
    xp = namespace(x)
    x = xp.moveaxis(x, axis, -1)
    length = x.shape[-1] - before - after
    sources = mirror_indices(length, before, after)
    folded = xp.asarray(x[..., before : before + length], copy=True)
    # A margin wider than the axis is mirrored repeatedly, one whole axis at a time.
    runs = [(max(stop - length, 0), stop) for stop in range(before, 0, -length)]
    total = x.shape[-1]
    runs += [(start, min(start + length, total)) for start in range(total - after, total, length)]
    for start, stop in runs:
        first, last = int(sources[start]), int(sources[stop - 1])
        run = x[..., start:stop] if first <= last else xp.flip(x[..., start:stop], axis=-1)
        folded[..., min(first, last) : max(first, last) + 1] += run
    return xp.moveaxis(folded, -1, axis)


def smooth(x: Array, ndim: int = 2) -> Array:
    """Blur the last `ndim` axes with the binomial filter of one pixel's standard deviation."""
    for axis in range(ndim):
        x, rest = mirror(x, -1 - axis, 2, 2), (slice(None),) * axis
        for _ in range(4):
            x = x[..., 1:, *rest] + x[..., :-1, *rest]
    return x / 16**ndim


def widen(x: Array, step: int, ndim: int = 2) -> Array:
    """Blur the last `ndim` axes with the taps (1, 2, 1) / 4, which lie `step` pixels apart."""
    for axis in range(ndim):
        x, rest = mirror(x, -1 - axis, step, step), (slice(None),) * axis
        for _ in range(2):
            x = x[..., step:, *rest] + x[..., :-step, *rest]
    return x / 4**ndim


def to_real(x: Array) -> Array:
    """Return `x` as one real row: the real parts, and then any imaginary ones."""
    xp = namespace(x)
    return xp.reshape(xp.stack([xp.real(x), xp.imag(x)]) if is_complex(x) else x, (1, -1))


def from_real(row: Array, model: Array) -> Array:
    """Undo `to_real`, for an array like `model`."""
    xp = namespace(row)
    if not is_complex(model):
        return xp.reshape(row, model.shape)
    parts = xp.reshape(row, (2, *model.shape))
    return parts[0, ...] + parts[1, ...] * scalar(1j, model)
