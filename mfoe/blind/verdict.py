"""Whether the PSF that a search found is a blur, and whether it explains the whole picture.

The figures are from 300x300 crops of the training photographs, sharp and under simulated blurs.
"""

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels
from mfoe.blind.picture import PSFS_A_WINDOW, WINDOW, Picture, middles
from mfoe.blind.search import JUDGE, Fit, costs, refined

SHARP_PEAK = 0.2  # of the light. Sharp pictures had 0.26 to 0.7 in one pixel, blurred ones 0.14
SPECK = 0.11  # of the brightest part's light. Dropping the parts that hold less gained up to 1.4 dB
MOST_STRAY = 0.2  # of the light, in specks. Failed searches had 0.23 to 0.34, good ones up to 0.15
SHARP_GAIN = 0.1  # in -2 log evidence a pixel. Sharp pictures gained up to 0.056 by haze
# The evidence is pooled over blocks of this side. What those that prefer a point lose was at most
# 0.06 of the whole gain under one blur, and 0.09 to 0.4 where a part of the picture was sharp.
BLOCK, MOST_AGAINST = 25, 0.15
# What its quarters' own PSFs added to that gain was up to 0.09 of it under one blur, and 0.04 to
# 0.17 under two. So this finds only the plain cases.
MOST_LOCAL, LOCAL = 0.12, Fit(3, JUDGE.shares, JUDGE.scene, 9)


def confirmed(picture: Picture, psf: Host) -> Host | None:
    """Return the PSF without its specks, a point for a sharp picture, or None if neither fits."""
    from scipy import ndimage

    if kernels.is_point(psf) and psf.max() > SHARP_PEAK:
        # The camera may have rested for a while, and then its trail is more than haze.
        around = np.abs(np.indices(psf.shape).T - np.argwhere(psf == psf.max())[0]).max(axis=-1).T
        core, whole = costs(picture, [kernels.centred(psf * (around <= 2), 0), psf])
        if np.mean(core - whole) < SHARP_GAIN:
            return kernels.point()
    kept = kernels.joined(psf, SPECK)
    if kept.sum() < 1 - MOST_STRAY:
        return None
    psf = kernels.centred(kept, 0)
    without, within = costs(picture, [kernels.point(), psf])
    gains = ndimage.uniform_filter(without - within, BLOCK, axes=(1, 2))
    if kernels.is_point(psf) and gains.mean() < SHARP_GAIN:
        return None
    return psf if -gains.clip(max=0).sum() < MOST_AGAINST * gains.sum() else None


def varies(picture: Picture, psf: Host) -> bool:
    """Tell whether the quarters of the picture are far better explained by PSFs of their own."""
    frame, totals = picture.values.shape, np.zeros(3)
    half = np.minimum(np.divide(frame, 4), max(WINDOW, PSFS_A_WINDOW * max(psf.shape)) / 2)
    for place in middles((2, 2), frame):
        part = picture.around(place, half)
        own = refined(part, psf, LOCAL, max(psf.shape) + 4)
        totals += [cost.sum() for cost in costs(part, [kernels.point(), psf, own])]
    return bool(totals[1] - totals[2] > MOST_LOCAL * (totals[0] - totals[1]))
