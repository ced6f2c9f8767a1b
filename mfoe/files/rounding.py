"""What a type of whole numbers would lose of a restored image."""

import math

import numpy as np

from mfoe._util.arrays import Host
from mfoe.files.output import pieces

# Rounding adds an error of 0.29 of a step. It is 1/30 of an image's deviation at 9 steps, where a
# photograph in 8 bits has about 50.
MOST_ROUNDING = 1 / 30
EXACT = 1e-3  # of a step; a smaller error is the solver's own
MOST_FAINT = 0.003  # of the light, as when 1% of a picture has 0.3 and the rest is bright
MOST_LOST = 0.01  # of the light, by clipping
MOST_OVERSHOOT = 1.25  # times the type's end; the ringing of an edge stays below it
LEAST_VALUES = 256  # fewer are a table, whose rounding its owner can see
REMEDY = "float32, as in a .tif, loses nothing"


def by_rounding(values: Host, colour: bool, padding: float | None = None) -> str | None:
    """Say what rounding would lose, if that is more than its usual trifle."""
    if values.dtype.kind != "f" or values.size < LEAST_VALUES:
        return None
    totals, origin = np.zeros(6), None
    for piece in pieces(values.shape):
        part = values[piece].ravel("K").astype(np.float64)
        known = np.isfinite(part) if padding is None else np.isfinite(part) & (part != padding)
        part = part if known.all() else part[known]
        origin = part[0] if origin is None and part.size else origin
        offsets, errors = part - (origin or 0), np.rint(part) - part
        # No pixel counts for more than one step, or a bright cell would hide a faint one's loss.
        light, faint = np.minimum(np.abs(part), 1).sum(), part @ (np.abs(part) <= 0.5)
        totals += part.size, offsets.sum(), offsets @ offsets, errors @ errors, light, faint
    mean, square, error, light, faint = totals[1:] / max(totals[0], 1)
    deviation = math.sqrt(max(square - mean**2, 0))
    # The black of a photograph holds no light worth keeping.
    if faint > MOST_FAINT * light and not colour:
        return "rounding turns faint light to zero"
    if math.sqrt(error) > max(MOST_ROUNDING * deviation, EXACT):
        return f"rounding is coarse for values whose standard deviation is {deviation:.2g}"
    return None


def by_clipping(values: Host, low: float, high: float, colour: bool) -> str | None:
    """Say what clipping would lose, if that is more than ringing. Light is never negative."""
    total = lost = peak = 0.0
    for piece in pieces(values.shape):
        part = np.nan_to_num(values[piece].astype(np.float64))
        part = np.abs(part if low < 0 else np.maximum(part, 0))
        total, lost = total + part.sum(), lost + np.maximum(part - high, 0).sum()
        peak = max(peak, part.max())
    # A photograph's highlights are clipped already, so their height tells nothing.
    if lost > MOST_LOST * total or (peak > MOST_OVERSHOOT * high and not colour):
        return f"the values reach {peak:.6g}, and are clipped at {high:.0f}"
    return None
