"""Fitting values into the types that a format has, with a note for each thing that is lost."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.files import formats, gaps, rounding
from mfoe.files.image import Image, full_scale
from mfoe.files.output import pieces


def fit(image: Image, dtype: np.dtype[Any], kind: formats.Format, notes: list[str]) -> Image:
    """Return `image` in `dtype`, or in the nearest type that the format has."""
    image = gaps.with_no_data_value(image, dtype, "padding" in kind.holds, notes)
    pixels, native = image.pixels, image.metadata.native
    if kind is formats.BART:
        if dtype != np.complex64:
            notes.append(f"BART holds only complex64, not {dtype}")
        dtype = np.dtype(np.complex64)
    elif kind.types and dtype.name not in kind.types:
        # Floats of 16 bits are taken only if they are asked for.
        wider = (name for name in kind.types if name != "float16" and np.can_cast(dtype, name))
        nearest = next(wider, "complex64" if dtype.kind == "c" else "float32")
        nearest = nearest if nearest in kind.types else "float32"
        notes.append(f"{kind.name} has no {dtype}, so {nearest} was written")
        dtype, image = np.dtype(nearest), replace(image, full_scale=None)
    elif kind in (formats.NIFTI, formats.MATLAB) and dtype == np.float16:
        notes.append(f"{kind.name} has no float16, so float32 was written")
        dtype = np.dtype(np.float32)
    elif kind is formats.NIFTI and dtype.kind == "b":
        notes.append("NIfTI has no 1-bit type, so 8 bits were written")
        pixels, dtype = cast(pixels, dtype, 1, notes), np.dtype(np.uint8)
    elif kind is formats.NIFTI and native.get("scaling"):
        slope, intercept = native["scaling"]
        pixels, dtype = (pixels - intercept) / slope, native["header"].get_data_dtype()
    top = full_scale(dtype)
    if top and image.full_scale:
        top = min(top, image.full_scale)
    alpha = None if image.alpha is None else cast(image.alpha, dtype, top, [])
    if dtype.kind in "iu":
        _note_rounding(pixels, image, notes)
    pixels, metadata = cast(pixels, dtype, top, notes), image.metadata
    if metadata.padding is not None and "padding" in kind.holds:
        pixels, padding = _keep_padding(image.pixels, pixels, metadata.padding, top, notes)
        metadata = replace(metadata, padding=padding)
    return replace(image, pixels=pixels, alpha=alpha, full_scale=top, metadata=metadata)


def loss(image: Image, dtype: np.dtype[Any], kind: formats.Format, clipping: bool) -> str | None:
    """Say what `fit` would lose of floats in memory, if that is more than a trifle."""
    values, native, padding = image.pixels, image.metadata.native, image.metadata.padding
    if values.dtype.kind != "f":
        return None
    if kind is formats.NIFTI and image.metadata.format == kind.name and native.get("scaling"):
        slope, intercept = native["scaling"]
        values, dtype = (values - intercept) / slope, native["header"].get_data_dtype()
    if dtype.kind not in "iu":
        return None
    colour, limits = image.channel_axis is not None, np.iinfo(dtype)
    high = min(limits.max, image.full_scale or limits.max)
    clipped = rounding.by_clipping(values, limits.min, high, colour) if clipping else None
    return clipped or rounding.by_rounding(values, colour, padding)


def cast(values: Array, dtype: np.dtype[Any], top: float | None, notes: list[str]) -> Array:
    """Round and clip to an integer type, up to `top` where that is given."""
    if values.dtype.kind == "c" and dtype.kind != "c":
        notes.append("the magnitude of the complex values was written")
        values = abs(values)
    if dtype.kind in "fc" or (values.dtype == dtype and top == full_scale(dtype)):
        return values.astype(dtype, copy=False)
    low, high = (0, top) if top else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # The largest 64-bit integers round up as floats, and would wrap around.
    highest = np.nextafter(float(high), 0) if high > 2**53 else high
    exact = np.float32 if dtype.itemsize < 4 else np.float64
    if not isinstance(values, np.ndarray):  # counting would compute a lazy array twice
        notes.append(f"any values outside {low:.0f} to {high:.0f} were clipped")
        return np.clip(np.rint(values.astype(exact)), low, highest).astype(dtype)
    result, count = np.empty(values.shape, dtype), 0
    for piece in pieces(values.shape):
        whole = np.rint(values[piece].astype(exact))
        count += int(np.count_nonzero((whole < low) | (whole > high)))
        result[piece] = np.clip(whole, low, highest)
    if count:
        notes.append(
            f"{count} of {values.size} values were clipped to the range {low:.0f} to {high:.0f}"
        )
    return result


def _note_rounding(values: Array, image: Image, notes: list[str]) -> None:
    if isinstance(values, np.ndarray):
        colour = image.channel_axis is not None
        if lost := rounding.by_rounding(values, colour, image.metadata.padding):
            notes.append(f"{lost}; {rounding.REMEDY}")


def _keep_padding(
    values: Array, stored: Array, padding: float, top: float | None, notes: list[str]
) -> tuple[Array, float | None]:
    """Move by one step each measured value that was rounded or clipped onto the padding's."""
    mark = cast(np.array([padding]), stored.dtype, top, [])[0]
    if stored.dtype.kind in "fc" or stored is values:
        return stored, float(mark.real)
    if mark != padding or stored.dtype.kind == "b":
        notes.append(f"{stored.dtype} cannot hold the padding value, {padding:g}")
        return stored, None
    beside = mark - 1 if mark == (top or np.iinfo(stored.dtype).max) else mark + 1
    if not isinstance(stored, np.ndarray):
        return np.where((stored == mark) & (values != padding), beside, stored), padding
    for piece in pieces(stored.shape):
        stored[piece][(stored[piece] == mark) & (values[piece] != padding)] = beside
    return stored, padding


def for_display(
    image: Image, dtype: np.dtype[Any], kind: formats.Format, notes: list[str]
) -> Image:
    """Fit into the unsigned types of PNG and JPEG."""
    values, png = image.planes, kind is formats.PNG
    if values.dtype.kind == "c":
        values = cast(values, np.dtype(np.float64), None, notes)
    if values.dtype.kind == "f" and np.isnan(values).any():
        notes.append(f"{kind.name} has no NaN, so what was never measured has the least value")
        values = np.nan_to_num(values) if image.full_scale else gaps.fill_nan(values, np.min)
    if png and dtype.kind == "b" and image.channel_axis is None and image.alpha is None:
        target = dtype
    else:
        target = np.dtype(np.uint16 if png and dtype.itemsize > 1 else np.uint8)
    top = full_scale(target) or 1.0
    low, high = _shown_range(values, dtype, image.full_scale, top)
    if (low, high) != (0, top):
        notes.append(
            f"{kind.name} cannot keep the type and units: {low:.6g} to {high:.6g} became 0 to "
            f"{top:.0f}; write a .tif to keep them"
        )
        values = np.subtract(values, low, dtype=np.result_type(values, np.float32))
        values *= top / (high - low)
    elif target != dtype:
        notes.append(f"{kind.name} has no {dtype}, so {target} was written")
    if target.kind != "b":
        _note_rounding(values, image, notes)
    if image.metadata.inverted:
        notes.append(f"the values were inverted, because {kind.name} shows the least as black")
        values = top - values
    alpha = image.alpha
    if alpha is not None:
        alpha = cast(alpha * (top / (image.full_scale or 1)), target, top, [])
    metadata = replace(image.metadata, inverted=False)
    colour = None if image.channel_axis is None else -1
    return Image(cast(values, target, top, notes), colour, alpha, top, metadata=metadata)


def _shown_range(
    values: Host, dtype: np.dtype[Any], scale: float | None, top: float
) -> tuple[float, float]:
    """Return the values that become black and white."""
    if scale and scale < 2**16:
        return 0, scale
    low, high = float(values.min()), float(values.max())
    if dtype.kind in "iu" and low > -0.5 and high < top + 0.5:
        return 0, top
    # Floats on the unit scale overshoot it a little.
    if dtype.kind == "f" and low > -0.25 and 0.5 < high < 1.25:
        return 0, 1
    return low, high if high > low else low + 1
