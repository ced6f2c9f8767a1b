"""Whether a scan without flats holds counts or line integrals, and its air and dark levels.

The air beside the object is even, and is the brightest of counts and the least of line integrals.
And only true line integrals weigh the same in every view.
"""

import math

import numpy as np

from mfoe._util.arrays import Host
from mfoe.ct.gaps import filled
from mfoe.ct.overhang import SHADOW, covered_edges
from mfoe.ct.screening import motion_per_view, without_zingers

DENSEST = 20  # a line integral that no detector could measure
CLEARLY = 4.0  # times less variance of the views' masses, by which they prefer a dark level


def bright_edges(views: Host) -> bool:
    """Tell whether views are brightest at their edges, where line integrals are least."""
    return bool(np.median(views[..., [0, -1]]) > np.median(views.mean(axis=(1, 2))))


def count_air_ends(views: Host) -> int:
    """Return at how many ends the detector sees even air that is brighter than the object."""
    profile, band = np.median(views, axis=0).mean(axis=0), max(views.shape[-1] // 32, 1)
    ends = np.stack([profile, profile[::-1]])
    outer, inner = ends[:, :band].mean(axis=1), ends[:, : 2 * band][:, -band:].mean(axis=1)
    contrast = outer - np.median(views.mean(axis=(1, 2)))
    # Inside a tube that overhangs, line integrals rise by a fifth of their contrast over a band.
    return int(np.sum((np.abs(outer - inner) < contrast / 12) & (profile.max() < outer + contrast)))


def looks_like_counts(views: Host) -> bool | None:
    """Tell whether the object darkens the views, as in counts. None if they do not tell."""
    if not bright_edges(views):
        return False
    # With no air in view, the inside of a tube looks the same.
    return True if count_air_ends(views) or views.max() > DENSEST or views.max() <= 0 else None


def air_level(counts: Host) -> float:
    """Return the typical count of the brightest rays of (views, rows, detectors)."""
    from scipy.ndimage import uniform_filter1d

    smooth = uniform_filter1d(counts.astype(np.float64), 3, axis=0)
    level = np.quantile(smooth, 0.99)
    # Air is a peak of the histogram, as wide as the noise and the beam's unevenness make it.
    for _ in range(3):
        width = 3 * np.median(smooth[smooth >= level] - level)
        level = np.median(smooth[smooth >= level - width])
    return float(level)


def dark_level(views: Host, air: float) -> float:
    """Return what an opaque object would read. It is -inf if the views are linear in the object."""
    usual = 0.0 if np.quantile(views, 0.001) > -SHADOW * air and air > 0 else -math.inf
    if usual == 0:  # a dropped count is only wild in its logarithm
        logs = np.log(np.maximum(views, 1e-5 * air))
        views = np.exp(filled(without_zingers(logs, motion_per_view(logs))))
    depths = air - views.astype(np.float64)
    deepest = float(np.quantile(depths, 0.999))
    if deepest <= 0 or count_air_ends(views) < 2:
        return usual

    def variation(dark: float) -> Host:
        """Return that of the masses, in two scales, since a steeper curve raises noise and mass."""
        beam = air - dark
        y = depths if beam == math.inf else -beam * np.log(np.maximum(1 - depths / beam, 1e-3))
        masses = y.mean(axis=(1, 2))
        return np.array([masses.var(), masses.var() / masses.mean() ** 2])

    darks = [-math.inf, *(air - deepest / -np.expm1(-np.geomspace(0.1, 6, 120)))]
    best = min(darks, key=lambda dark: variation(dark)[1])
    return float(best) if (CLEARLY * variation(best) < variation(usual)).all() else usual


def pedestal(y: Host) -> float:
    """Return the constant offset under line integrals, or 0 if there is none.

    That is a detector's offset, flats that were unlike the beam, or a wide bath. The shadow of an
    overhanging object differs, in that it rises from the edges inwards.
    """
    top = float(np.median(y.max(axis=(1, 2))))
    for parts in 12, 32:
        band = max(y.shape[-1] // parts, 1)
        ends = y[..., :band], y[..., -band:], y[..., band : 2 * band], y[..., -2 * band : -band]
        left, right, *inner = (float(np.median(part)) for part in ends)
        level = (left + right) / 2
        size = min(abs(level), top - level)
        spread = max(y[..., [0, -1]].mean(axis=1).std(), abs(left - right))
        # A disc that rises by less than this is over three times as wide as the detector.
        if np.mean(inner) - level < 0.24 * size * band / y.shape[-1] and spread < 0.15 * size:
            return level if -level > SHADOW * (top - level) or all(covered_edges(y)) else 0.0
    # No object makes line integrals negative, however far it overhangs.
    lowest = min(left, right)
    return lowest if lowest < -SHADOW * (top - lowest) else 0.0
