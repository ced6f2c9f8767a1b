"""Preparing a CT scan: from raw counts to line integrals, and where the rotation axis is."""

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.operators.ct.axis import find_axis
from mfoe.operators.ct.counts import attenuation, mean_frame
from mfoe.operators.ct.stripes import LEAST_VIEWS, without_stripes

__all__ = ["find_axis", "line_integrals"]


def line_integrals(
    counts: Array, flats: Host, darks: Host | None = None, *, keep_stripes: bool = False
) -> Array:
    """Return the line integrals of raw counts, of shape (angles, [rows,] detectors)."""
    frame = counts.shape[1:]
    dark = 0 if darks is None else mean_frame(darks, frame, "darks")
    y = attenuation(counts.astype(np.float32) - dark, mean_frame(flats, frame, "flats") - dark)
    if keep_stripes or len(y) < LEAST_VIEWS:
        return y
    if isinstance(y, np.ndarray):
        return without_stripes(y)
    return y.rechunk((-1, *[1] * (y.ndim - 2), -1)).map_blocks(without_stripes, dtype=y.dtype)
