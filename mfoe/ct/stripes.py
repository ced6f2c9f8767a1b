"""Removal of the stripes in a sinogram, which unequal detectors leave."""

import math
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, Host, like
from mfoe.ct.gaps import Views, by_rows

WINDOW = 15  # in detectors
LIT = 0.85  # of the air's count, from which a column of detectors counts as air
ORDER = 4  # of the differences between detectors that tell how unequal they are
WALL = 5  # times the typical offset
LEAST_VIEWS = 60  # a median over fewer is mostly noise


def destripe_views(views: Views) -> Views:
    """Return the views `without_stripes`, if there are enough."""
    if len(views.y) < LEAST_VIEWS:
        return views
    return replace(views, y=by_rows(without_stripes, views.y))


def without_stripes(views: Array) -> Array:
    """Take off the small offset that flats leave in each detector, which would become a ring."""
    if views.shape[-1] < 2 * WINDOW:  # all of it is the object's profile
        return views
    offsets = np.median(_detail(views, -1), axis=0)
    first, second = (half.mean(axis=0, dtype=np.float64) for half in np.array_split(views, 2))
    size, doubt = _roughness((first + second) / 2), _roughness((first - second) / 2)
    # Only what one half of the views predicts of the other is the detector's.
    share = np.clip(1 - (doubt / np.maximum(size, 1e-30)) ** 2, 0, 1)
    # The wall of a centred tube is far stronger than the detectors' errors.
    limit = WALL * size * share
    return views - (share * np.clip(offsets, -limit, limit)).astype(offsets.dtype)


def _roughness(profile: Array) -> Array:
    """Return the median size of independent offsets, which a smooth profile hardly raises."""
    steps = np.abs(np.diff(profile, ORDER)) / math.sqrt(math.comb(2 * ORDER, ORDER))
    return np.median(steps, axis=-1, keepdims=True)


def flat_field_from_air(counts: Host, air: float) -> tuple[Host, Host]:
    """Return a flat and a dark for some views of a scan that has neither.

    The air beside the object shows how the detector's rows differ. That is taken for their gain or
    for their offset, if either predicts the rows in the shadow.
    """
    frame = np.median(counts, axis=0)
    flat, dark = np.full_like(frame, air), np.zeros_like(frame)
    lit = np.median(frame, axis=0) > LIT * air
    if len(frame) < WINDOW or lit.all() or not lit.any():
        return flat, dark
    rows = np.median(_detail(frame[:, lit], 0), axis=1, keepdims=True)

    def unevenness(frames: tuple[Host, Host]) -> float:
        shares = (frame - frames[1]) / (frames[0] - frames[1])
        return float(np.median(np.abs(np.median(_detail(shares[:, ~lit], 0), axis=1))))

    return min((flat, dark), (flat + rows, dark), (flat + rows, dark + rows), key=unevenness)


def _detail(values: Array, axis: int) -> Array:
    """A parabola follows the profile of a centred object, which also stays on its detectors."""
    lines = np.moveaxis(values, axis, -1)
    window = min(WINDOW, (lines.shape[-1] - 1) | 1)
    powers, half, inner = np.vander(np.arange(window), 3), window // 2, lines.shape[-1] - window + 1
    fit = powers @ np.linalg.pinv(powers)
    middle = sum(tap * lines[..., i : i + inner] for i, tap in enumerate(fit[half].tolist()))
    first, last = (ends @ like(fit, lines) for ends in (lines[..., :window], lines[..., -window:]))
    smooth = np.concatenate([first[..., :half], middle, last[..., half + 1 :]], axis=-1)
    return values - np.moveaxis(smooth, -1, axis)
