"""Finding the detector on which a CT scan's rotation axis falls."""

import numpy as np

from mfoe._util.arrays import Host

# Views that are opposite to within this angle show the same thing, mirrored.
OPPOSITE = np.deg2rad(2.5)


def find_axis(sinogram: Host, angles: Host, fan: bool = False) -> float:
    """Return the axis as a detector's index, from line integrals of shape (angles, detectors)."""
    from scipy.ndimage import gaussian_filter1d

    sinogram = sinogram.astype(np.float64)
    if not np.ptp(sinogram, axis=1).any():
        return (sinogram.shape[1] - 1) / 2
    ordered = np.sort(angles % (2 * np.pi))
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    if gaps.max() < np.pi / 8 and fan:
        # A full turn measures each line twice, on mirrored detectors.
        mean = sinogram.mean(axis=0, keepdims=True)
        return _mirror_point(mean, mean)
    misses = (angles[:, None] - angles) % (2 * np.pi) - np.pi
    view = np.abs(misses).min(axis=1).argmin()
    first, second = np.abs(misses[view]).argsort()[:2]
    if fan or abs(misses[view, first]) > OPPOSITE:
        return _centre_of_orbit(sinogram, angles)
    # Smoothing keeps noise from drawing the match to whole detectors.
    smooth = gaussian_filter1d(sinogram, 1.0, axis=1)
    near, far = (_mirror_point(smooth[[view]], smooth[[other]]) for other in (first, second))
    # The object turns a little between the two views, so extrapolate to where it would not have.
    share = misses[view, first] / (misses[view, second] - misses[view, first] or np.inf)
    return near + float(np.clip(share, -1, 1)) * (near - far)


def _mirror_point(views: Host, opposites: Host) -> float:
    """Return the c for which views[:, i] is most like opposites[:, 2 c - i].

    Only detectors that both cover are compared, so the object may overhang the row.
    """
    from scipy.signal import fftconvolve

    def overlapped(a: Host, b: Host) -> Host:
        return fftconvolve(a, b, axes=1).sum(axis=0)

    ones = np.ones_like(views)
    count = overlapped(ones, ones)
    squares = overlapped(views**2, ones) + overlapped(ones, opposites**2)
    total = overlapped(views, ones) + overlapped(ones, opposites)
    mismatch = squares - 2 * overlapped(views, opposites)
    # Relative to the variation there, since air matches air anywhere.
    variation = squares - total**2 / (2 * count)
    cost = (mismatch + 1e-3 * variation.max()) / (variation + 1e-3 * variation.max())
    margin = max(views.shape[1] // 8, 1)
    best = margin + int(cost[margin:-margin].argmin())
    before, least, after = cost[best - 1 : best + 2]
    return float(best + np.clip((before - after) / (2 * (before - 2 * least + after)), -1, 1)) / 2


def _centre_of_orbit(sinogram: Host, angles: Host) -> float:
    """Fit a sinusoid to each view's centre of mass. The whole object must be in view."""
    mass = sinogram - min(sinogram[:, 0].mean(), sinogram[:, -1].mean())
    centres = mass @ np.arange(mass.shape[1]) / mass.sum(axis=1)
    orbit = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(orbit, centres)[0][0])
