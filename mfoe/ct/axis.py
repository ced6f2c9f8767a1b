"""Finding the detector on which a CT scan's rotation axis falls, and the way that it turns."""

import warnings

import numpy as np

from mfoe._util.arrays import Host
from mfoe.ct.gaps import Views
from mfoe.ct.overhang import covered_edges
from mfoe.operators.ct.tomography import Tomography, angular_steps

# Views that are opposite to within this angle show the same thing, mirrored.
OPPOSITE = np.deg2rad(2.5)
# Up to this one they still tell the axis to a detector or two, where nothing else does.
NEARLY_OPPOSITE = np.deg2rad(10)
# Twice the log-likelihood ratio that a match needs. Unrelated views rarely reach it.
LEAST_EVIDENCE = 12


def find_axis(sample: Views, angles: Host, fan: bool) -> float:
    """Return the axis as a detector's index, from some rows."""
    sinogram, trust = (a.mean(axis=1, dtype=np.float64) for a in (sample.y, sample.measured))
    middle = (sinogram.shape[1] - 1) / 2
    if not np.ptp(sinogram, axis=1).any():
        return middle
    whole = not any(covered_edges(sinogram))
    both = np.stack([sinogram, trust], axis=1)
    if fan:
        # A full turn measures each line twice, on mirrored detectors.
        steps, arc = angular_steps(angles, 2 * np.pi)
        mean = np.tensordot(steps[None] / steps.sum(), both, 1)
        pair = (mean, mean) if arc is None and steps.max() < np.pi / (8 if whole else 4) else None
    else:
        pair = _opposites(both, angles, OPPOSITE if whole else NEARLY_OPPOSITE)
    if pair is not None:
        axis, evidence = _mirror_point(*pair)
        if evidence > LEAST_EVIDENCE:
            return axis
    if whole and _has_shadow(sinogram):
        return _centre_of_orbit(sinogram, angles)
    cause = "no two views mirror each other, and the object's shadow is not all in view"
    warnings.warn(
        f"the rotation axis cannot be found, since {cause}; it is taken to be in the middle, at "
        f"{middle}, so give it if you know it (--center)",
        RuntimeWarning,
        stacklevel=3,
    )
    return middle


def turns_backwards(op: Tomography, sinogram: Host) -> bool:
    """Tell whether a fan's rays that share a line agree far better with the angles negated.

    With parallel rays that would only mirror the image, but with a fan it blurs it.
    """
    from scipy.ndimage import gaussian_filter1d, map_coordinates

    order = np.argsort(op.angles % (2 * np.pi))
    angles, smooth = op.angles[order] % (2 * np.pi), gaussian_filter1d(sinogram[order], 1.0, axis=1)
    around = np.concatenate([angles[-1:] - 2 * np.pi, angles, angles[:1] + 2 * np.pi])
    gaps, views = np.diff(around), np.pad(smooth, ((1, 1), (0, 0)), "wrap")
    mirrored = 2 * op._axis - np.arange(smooth.shape[1])
    errors = []
    for sign in 1, -1:
        partners = (angles[:, None] + np.pi - 2 * sign * op._fan_angles()) % (2 * np.pi)
        places = np.interp(partners, around, np.arange(len(around)))
        found = map_coordinates(views, np.broadcast_arrays(places, mirrored), order=1, cval=np.nan)
        measured = gaps[np.minimum(places.astype(int), len(gaps) - 1)] < 3 * np.median(gaps)
        errors.append(np.where(measured, found - smooth, np.nan) ** 2)
    both = np.isfinite(errors).all(axis=0)
    return bool(both.sum() > 100 and errors[1][both].sum() < 0.5 * errors[0][both].sum())


def _opposites(sinogram: Host, angles: Host, tolerance: float) -> tuple[Host, Host] | None:
    """Return views and those that are opposite to them, if there are any."""
    from scipy.ndimage import gaussian_filter1d

    # Smoothing keeps noise from drawing the match to whole detectors.
    smooth, ordered = gaussian_filter1d(sinogram, 1.0, axis=-1), np.argsort(angles % (2 * np.pi))

    def offsets(target: Host | float, views: Host | slice = slice(None)) -> Host:
        return (angles[views] - target + np.pi) % (2 * np.pi) - np.pi

    after = np.searchsorted(angles[ordered] % (2 * np.pi), (angles + np.pi) % (2 * np.pi))
    beside = ordered[(after + np.array([[-1], [0]])) % len(angles)]
    partners = np.choose(np.abs(offsets(angles + np.pi, beside)).argmin(axis=0), beside)
    misses = offsets(angles + np.pi, partners)
    if (exact := np.abs(misses) < 1e-4).any():
        return smooth[exact], smooth[partners[exact]]
    view = np.abs(misses).argmin()
    if abs(misses[view]) > tolerance:
        return None

    def seen_from(target: float) -> Host:
        """Extrapolate from the two nearest views, since the object turns a little between them."""
        away = offsets(target)
        first, second = np.abs(away).argsort()[:2]
        share = np.clip(away[first] / (away[second] - away[first] or np.inf), -1, 1)
        return smooth[[first]] + share * (smooth[[first]] - smooth[[second]])

    seam = angles[view] + misses[view] / 2
    return seen_from(seam), seen_from(seam + np.pi)


def _has_shadow(sinogram: Host) -> bool:
    """Tell whether the middle of the mean view stands out from the noise and from its ends."""
    mean, noise = sinogram.mean(axis=0), np.median(np.abs(np.diff(sinogram, axis=1)))
    return bool(np.abs(mean - mean[[0, -1]].mean()).max() > noise)


def _mirror_point(views: Host, opposites: Host) -> tuple[float, float]:
    """Return the c for which detector i of the views is most like 2 c - i of their opposites.

    Also return its evidence. Each view has its values, and then how much of each is measured. Only
    what both measure is compared, so the object may overhang the row.
    """
    ours, theirs = (np.clip(a[:, 1], 0.01, 1) ** 2 for a in (views, opposites))
    views, opposites = views[:, 0], opposites[:, 0]
    length = 2 * views.shape[1] - 1

    def overlapped(a: Host, b: Host) -> Host:
        return np.fft.irfft(np.sum(np.fft.rfft(a, length) * np.fft.rfft(b, length), 0), length)

    count = overlapped(ours, theirs)
    squares = overlapped(ours * views**2, theirs) + overlapped(ours, theirs * opposites**2)
    total = overlapped(ours * views, theirs) + overlapped(ours, theirs * opposites)
    mismatch = squares - 2 * overlapped(ours * views, theirs * opposites)
    # Relative to the variation there, since air matches air anywhere.
    variation = squares - total**2 / (2 * count)
    cost = (mismatch + 1e-3 * variation.max()) / (variation + 1e-3 * variation.max())
    margin = max(views.shape[1] // 8, 1)
    best = margin + int(cost[margin:-margin].argmin())
    before, least, after = cost[best - 1 : best + 2]
    shift = np.clip((before - after) / (2 * (before - 2 * least + after) or np.inf), -1, 1)
    # 1 - least is a correlation, of about one independent number for three smoothed detectors.
    likeness = 1 - min(least, 1)
    evidence = -np.log1p(-(likeness**2)) * count[best] / len(views) / 3
    return float(best + shift) / 2, float(evidence)


def _centre_of_orbit(sinogram: Host, angles: Host) -> float:
    """Fit a sinusoid to each view's centre of mass. The whole object must be in view."""
    mass = sinogram - min(sinogram[:, 0].mean(), sinogram[:, -1].mean())
    centres = mass @ np.arange(mass.shape[1]) / mass.sum(axis=1)
    orbit = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(orbit, centres)[0][0])
