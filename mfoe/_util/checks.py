"""Checks of what users pass. They run once, at the public boundary."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, like, namespace


def floating(x: Array, name: str, finite: bool = True) -> Array:
    """Return `x` in the precision that it is worked on in, having checked its values."""
    xp = namespace(x)
    if isinstance(x, np.ndarray):
        if x.dtype.kind not in "biufc":
            raise TypeError(f"{name} has dtype {x.dtype}; pass an array of numbers")
        x = x.astype(x.dtype.newbyteorder("="), copy=False)
    if 0 in x.shape:
        raise ValueError(f"{name} is empty, with shape {tuple(x.shape)}; pass at least one pixel")
    if not xp.isdtype(x.dtype, ("real floating", "complex floating")):
        return xp.astype(x, xp.float32)
    double = xp.finfo(x.dtype).bits > 32
    if xp.isdtype(x.dtype, "complex floating"):
        x = xp.astype(x, xp.complex128 if double else xp.complex64, copy=False)
    else:
        x = xp.astype(x, xp.float64 if double else xp.float32, copy=False)
    if finite:
        refuse(not_finite(x), name)
    return x


def not_finite(x: Array) -> Array | None:
    """Return where `x` holds NaN or infinity, if anywhere."""
    xp = namespace(x)
    finite = xp.isfinite(x)
    return None if bool(xp.all(finite)) else ~finite


def refuse(marks: Array | None, name: str) -> None:
    """Raise if any entry is marked as NaN or infinity."""
    if marks is not None and bool((xp := namespace(marks)).any(marks)):
        raise ValueError(
            f"{name} holds NaN or infinity in {int(xp.sum(xp.astype(marks, xp.int64)))} entries; "
            f"replace them, or if they were not measured, pass np.ma.masked_invalid({name})"
        )


def number(value: Any, name: str, *, zero: bool = False) -> float | None:
    """Return an optional positive number as a float. With `zero`, 0 passes too."""
    if value is None:
        return None
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    ):
        raise TypeError(
            f"{name} is {reprlib.repr(value)}; pass one number, or None to have it chosen"
        )
    if not (0 < float(value) < math.inf or (zero and value == 0)):
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} is {value}; it must be finite and {wanted}, or None")
    return float(value)


def switch(value: Any, name: str) -> bool | None:
    """Return an optional truth value."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {reprlib.repr(value)}; pass True, False or None")
    return None if value is None else bool(value)


def deviations(values: Array, y: Array) -> Array:
    """Return the noise's deviations on y's device and in its precision, having checked them."""
    xp = namespace(y)
    if not namespace(values).isdtype(values.dtype, ("real floating", "integral")):
        raise TypeError(f"noise has dtype {values.dtype}; pass an array of standard deviations")
    values = like(values, y, xp.finfo(y.dtype).dtype)
    if not bool(xp.all(values > 0)):
        raise ValueError(
            "noise holds deviations that are zero, negative or NaN; make each one positive. "
            "For counted photons, pass noise='poisson-gaussian' and not their square roots"
        )
    return values


def count(value: Any, name: str) -> int | None:
    """Return an optional positive integer."""
    if value is not None and (not isinstance(value, numbers.Integral) or int(value) < 1):
        raise ValueError(f"{name} is {value!r}; pass a positive integer, or None")
    return None if value is None else int(value)


def interval(bounds: Any) -> tuple[float, float] | None:
    """Return optional bounds as two floats, infinite where a side is open."""
    if bounds is None:
        return None
    try:
        low, high = bounds
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(
            f"bounds is {bounds!r}; pass (lower, upper) with lower < upper; None is an open side"
        )
    return low, high


def image_axes(ndim: Any) -> int | None:
    """Return an optional number of axes of an image."""
    if ndim is not None and (not isinstance(ndim, numbers.Integral) or ndim not in (2, 3)):
        raise ValueError(
            f"ndim is {ndim!r}; pass 2 for images or 3 for volumes. Further axes are a batch"
        )
    return None if ndim is None else int(ndim)


def spacing(value: Any) -> tuple[float, float, float] | None:
    """Return the optional sides of a voxel."""
    if value is None:
        return None
    try:
        z, y, x = map(float, () if isinstance(value, str) else value)
    except (TypeError, ValueError):
        z = y = x = math.nan
    if not all(0 < side < math.inf for side in (z, y, x)):
        raise ValueError(
            f"spacing is {reprlib.repr(value)}; pass three positive numbers, the distances "
            "between slices, rows and columns, in any one unit"
        )
    return z, y, x
