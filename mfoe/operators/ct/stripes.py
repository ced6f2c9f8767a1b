"""Removal of the stripes in a sinogram, which unequal detectors leave."""

import numpy as np

from mfoe._util.arrays import Host

STRIPE_WIDTH = 3.0  # in detectors
LEAST_VIEWS = 60  # a median over fewer is mostly noise


def without_stripes(views: Host) -> Host:
    """Take off the small offset that flats leave in each detector, which would become a ring."""
    from scipy.ndimage import gaussian_filter1d

    detail = views - gaussian_filter1d(views, STRIPE_WIDTH, axis=-1)
    offsets = np.median(detail, axis=0, keepdims=True)
    # The wall of a centred tube also stays on its detectors, but is far stronger than their errors.
    limit = 6 * np.median(np.abs(offsets), axis=-1, keepdims=True)
    return views - np.clip(offsets, -limit, limit)
