"""Checks and conversions of what operators are given."""

import math
import operator
from typing import Any

import array_api_compat
import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, namespace


def host_copy(values: Any, name: str, *, real: bool = True) -> Host:
    """Return a read-only NumPy copy of a constant, from any library and device."""
    if array_api_compat.is_cupy_array(values):
        values = values.get()
    elif array_api_compat.is_torch_array(values):
        values = values.detach().cpu().resolve_conj()
        values = (values.float() if "bfloat" in str(values.dtype) else values).numpy()
    elif not isinstance(values, np.ndarray) and hasattr(values, "__dlpack__"):
        values = np.from_dlpack(values, device="cpu")
    array = np.array(values)
    array = array.astype(np.float32) if array.dtype.name == "bfloat16" else array
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        needed = "real numbers" if real else "numbers"
        raise TypeError(f"{name} has dtype {array.dtype}; pass an array of {needed}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers")
    array.flags.writeable = False
    return array


def binary_mask(values: Any) -> Host:
    """Return the sampling pattern of an image or a volume, as booleans."""
    mask = host_copy(values, "mask")
    if mask.ndim not in (2, 3):
        raise ValueError(
            f"mask has shape {mask.shape}; pass a 2-D array of the image's shape, or a 3-D one "
            "of the volume's"
        )
    if not mask.any():
        raise ValueError("mask is all zero, so nothing is measured; mark measured samples True")
    # A mask read from an 8-bit file holds 0 and 255, which is as clear as 0 and 1.
    if mask.min() < 0 or ((mask != 0) & (mask != mask.max())).any():
        raise ValueError("mask holds values other than off and on; pass booleans, as in mask > 0")
    return host_copy(mask != 0, "mask")


def image_shape(shape: Any) -> tuple[int, int]:
    """Return `shape` as (height, width)."""
    try:
        height, width = map(operator.index, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"shape is {shape!r}; pass two integers, (height, width), without batch or channel axes"
        ) from None
    if min(height, width) < 1:
        raise ValueError(f"shape is {shape!r}; the height and the width must be at least 1")
    return height, width


def volume_shape(shape: Any) -> tuple[int, int, int]:
    """Return `shape` as (slices, height, width)."""
    try:
        slices, height, width = map(operator.index, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"shape is {shape!r}; pass three integers, (slices, height, width), without batch or "
            "channel axes"
        ) from None
    if min(slices, height, width) < 1:
        raise ValueError(f"shape is {shape!r}; each side must be at least 1")
    return slices, height, width


def grid_shape(shape: Any) -> tuple[int, ...]:
    """Return `shape` as that of an image, or of a volume."""
    if not hasattr(shape, "__len__") or len(shape) < 3:
        return image_shape(shape)
    slices, height, width = volume_shape(shape)
    if width in (3, 4) and min(slices, height) > 4:
        raise ValueError(
            f"shape is {shape!r}, like that of a colour image; pass it without batch or channel "
            "axes, and a volume's with its slices first"
        )
    return slices, height, width


def count(value: Any, name: str) -> int:
    """Return `value` as a positive integer."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} is {value!r}; pass a positive integer")
    return int(value)


def length(value: Any, name: str) -> float:
    """Return `value` as a positive, finite number."""
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} is {value!r}; pass a positive length")
    return float(value)


def require_shape(found: tuple[int, ...], needed: tuple[int, ...], name: str, owner: str) -> None:
    """Raise unless the shape `found` ends in `needed`, naming the likely cause."""
    found, rank = tuple(found), len(needed)
    if found[-rank:] == needed:
        return
    if found[-rank - 1 : -1] == needed:
        remedy = "for a colour image, pass channel_axis=-1 to solve"
    elif sorted(found[-rank:]) == sorted(needed):
        remedy = f"the axes look out of order, so transpose {name}"
    elif found[-1:] == (math.prod(needed),):
        remedy = f"{name} looks flattened, so reshape it"
    else:
        remedy = f"build the operator for this {name}"
    raise ValueError(
        f"{name} has shape {found} but {owner} needs {needed}, after any batch axes; {remedy}"
    )


def floating(x: Array, complex_valued: bool) -> Array:
    """Return `x` as real or complex numbers. Double precision is kept, and all else is single."""
    xp = namespace(x)
    double = x.dtype in (xp.float64, xp.complex128)
    if complex_valued:
        return xp.astype(x, xp.complex128 if double else xp.complex64, copy=False)
    x = xp.real(x) if is_complex(x) else x
    return xp.astype(x, xp.float64 if double else xp.float32, copy=False)
