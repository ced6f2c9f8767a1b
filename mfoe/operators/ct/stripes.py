"""Removal of the stripes in a sinogram, which unequal detectors leave."""

import numpy as np

from mfoe._util.arrays import Array, Host

WINDOW = 15  # in detectors
WALL = 4  # times the typical offset
LEAST_VIEWS = 60  # a median over fewer is mostly noise


def evened(y: Array) -> Array:
    """Return (views, rows, detectors) `without_stripes`, if there are enough. It may be lazy."""
    if len(y) < LEAST_VIEWS:
        return y
    lazy = not isinstance(y, np.ndarray)
    return y.rechunk((-1, 1, -1)).map_blocks(without_stripes) if lazy else without_stripes(y)


def without_stripes(views: Host) -> Host:
    """Take off the small offset that flats leave in each detector, which would become a ring."""
    from scipy.signal import savgol_filter

    # A parabola follows the profile of a centred object, which also stays on its detectors.
    window = min(WINDOW, (views.shape[-1] - 1) | 1)
    detail = views - savgol_filter(views, window, 2, axis=-1)
    first, second = (np.median(half, axis=0) for half in np.array_split(detail, 2))
    offsets, errors = (first + second) / 2, (first - second) / 2
    size, doubt = (np.median(np.abs(a), axis=-1, keepdims=True) for a in (offsets, errors))
    # Only what one half of the views predicts of the other is the detector's.
    share = np.clip(1 - (doubt / np.maximum(size, 1e-30)) ** 2, 0, 1)
    # The wall of a centred tube is far stronger than the detectors' errors.
    return views - share * np.clip(offsets, -WALL * size * share, WALL * size * share)
