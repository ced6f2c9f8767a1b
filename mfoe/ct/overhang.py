"""Objects that are wider than the detector."""

import math
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.ct.tomography import Tomography

SHADOW = 0.05  # of the largest line integral, from which an edge of the detector counts as covered
WIDEST = 3.0  # times the detector, beyond which an object's width no longer shows
SIDE, VIEWS = 64, 120  # of the trial reconstructions
TRIALS = 24


def covered_edges(y: Host, axis: int = -1) -> tuple[bool, bool]:
    """Tell whether the object's shadow leaves the detector, at either end of an axis of `y`."""
    from scipy.ndimage import uniform_filter1d

    y = np.asarray(y, np.float64)
    run = max(len(y) // 16, 1)
    noise = np.median(np.abs(np.diff(y, 2, axis=-1))) / (0.675 * math.sqrt(6))
    smooth = uniform_filter1d(y, run, axis=0)
    # The noise counts in full, since a detector's own offset stays from view to view.
    least = max(SHADOW * smooth.max(), noise * (2 + 3 / math.sqrt(run)))
    return bool(smooth.take(0, axis).max() > least), bool(smooth.take(-1, axis).max() > least)


def object_radius(op: Tomography, sinogram: Host) -> float:
    """Return how far an overhanging object reaches from the axis, in detectors.

    The data hardly fix how much of the mass lies out of view. If too little is put there, the image
    brightens towards its rim, and with too much it darkens. So this tries radii, and keeps the one
    whose FBP has the sparsest gradient. On validation images its error in the mean is about half
    that of fitting a uniform disc.
    """
    edges, detectors = covered_edges(sinogram), sinogram.shape[1]
    sides = op._axis + 0.5, detectors - 0.5 - op._axis
    near, far = min(sides), max(sides)
    # A detector that is shifted aside sees the whole object in a full turn.
    if far > 1.5 * near and not edges[sides.index(far)]:
        return far
    step = math.ceil(len(sinogram) / VIEWS)
    side = min(SIDE, detectors)
    pixel_size = op.pixel_size * op._pitch * 2 * near / side
    pixel_size *= math.cos(math.atan(near * op._pitch * op._perspective()[1]))
    small = replace(op, shape=(side, side), angles=op.angles[::step], pixel_size=pixel_size)
    seen = np.hypot(*(np.indices(small.shape) - (side - 1) / 2)) < 0.47 * side
    radii, views = np.geomspace(1.05 * near, WIDEST * far, TRIALS), sinogram[::step]
    images = [small._fbp(views.astype(np.float32), "hann", radius) for radius in radii.tolist()]
    slopes = np.hypot(*np.gradient(images, axis=(1, 2)))[:, seen]
    return float(radii[np.log(slopes + 0.2 * np.median(slopes) + 1e-30).sum(axis=1).argmin()])
