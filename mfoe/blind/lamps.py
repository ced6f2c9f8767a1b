"""The trails that point lights leave in a shaken picture, each of which is an image of the PSF.

Rods or letters of one shape look the same, so trails can suggest a PSF, but never confirm one.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from mfoe._util.arrays import Array, Host, like
from mfoe.blind import kernels
from mfoe.blind.picture import Picture
from mfoe.operators.inputs import host_copy

THICKEST = 13  # pixels; what is wider is the background
# Over the upper quartile of the detail. Lamps had 30 to 85, and the highlights of a day up to 11.
BRIGHTNESS = 20
FAINTEST, MOST_LAMPS = 0.25, 8  # of the brightest lamp; and how many are compared
LEAST_CORRELATION = 0.95  # the likeness of two trails of one shake


def shared_trail(picture: Picture, size: int) -> Host | None:
    """Return the shape that two lamps share, if any do, as a PSF of up to `size` pixels."""
    from scipy import ndimage

    light, spots = _detail(picture.windows(0)[0]), []
    if light.max() <= BRIGHTNESS * np.quantile(light, 0.75):
        return None
    for plane in light:
        labels = ndimage.label(ndimage.maximum_filter(plane > FAINTEST * light.max(), 3))[0]
        for label, part in enumerate(ndimage.find_objects(labels), start=1):
            sides = zip(part, plane.shape, strict=True)
            if all(0 < s.start < s.stop < min(n, s.start + size) for s, n in sides):
                spots.append(plane[part] * (labels[part] == label))
    for spot, other in combinations(sorted(spots, key=np.sum, reverse=True)[:MOST_LAMPS], 2):
        if kernels.max_correlation(spot, other) > LEAST_CORRELATION:
            # A camera's tone curve thickens a trail.
            return None if kernels.is_point(spot) else kernels.centred(spot**2.0, 0)
    return None


def mask_lamps(picture: Picture) -> Picture:
    """Return the picture with its brightest lamps marked as unmeasured."""
    from scipy import ndimage

    light = _detail(picture.values[None, ...])[0]
    least = max(FAINTEST * light.max(), FAINTEST * BRIGHTNESS * np.quantile(light, 0.75))
    dark = ~ndimage.maximum_filter(light > least, 5)
    return replace(picture, trust=picture.trust * like(dark, picture.trust))


def _detail(windows: Array) -> Host:
    """Return the light that stands above the background."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(host_copy(windows, "y"), (0, 0.7, 0.7))
    return np.asarray(smooth - ndimage.grey_opening(smooth, (1, THICKEST, THICKEST)))
