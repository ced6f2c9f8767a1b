"""Tests of an estimated PSF: whether it is a real blur, and whether it holds across the frame.

The figures are from 300x300 crops of the training photographs, sharp and under simulated blurs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Host, namespace, to_host
from mfoe.blind import focus, kernels, lamps, search
from mfoe.blind.picture import PSFS_A_WINDOW, WINDOW, Picture, cell_centres
from mfoe.blind.prior import SceneSpectrum, laplacian
from mfoe.blind.search import (
    LAST_SCORING,
    SCORING,
    Refinement,
    evidence_costs,
    rank_by_evidence,
    refine,
    totals,
)

#: A scene that is soft by itself, as cells and clouds are, and one that shows little but noise.
SOFT, BLANK = SceneSpectrum(0.5, 0.9), SceneSpectrum(0.5, 50)
# Of a PSF's gain over no blur, the share that they must leave to it. They left 0.05 of a soft
# cell's, and about 0.2 or more of a Gaussian blur's or a shake's.
UNEXPLAINED = 0.1
CHANCE = 10  # in -2 log evidence, which is odds of 150 to 1
SHARP_PEAK = 0.2  # of the light. Sharp pictures had 0.26 to 0.7 in one pixel, blurred ones 0.14
SHARP_GAIN = 0.1  # in -2 log evidence a pixel. Sharp pictures gained up to 0.056 by haze
# The evidence is pooled over blocks of this side. What those that prefer a point lose was at most
# 0.06 of the whole gain under one blur, and 0.09 to 0.4 where a part of the picture was sharp.
BLOCK, MOST_AGAINST = 25, 0.15
# What its quarters' own PSFs added to that gain was up to 0.09 of it under one blur, and 0.04 to
# 0.17 under two. So this finds only the plain cases.
MOST_LOCAL, LOCAL = 0.12, Refinement(3, SCORING.shares, SCORING.scene, 9)
# Two results may differ by this share of what deblurring changes. Of 24 hard cases, five exceeded
# it, and four of those were further than that from the true PSF's result.
MOST_DISAGREEMENT = 0.5
SMOOTHING, SUBPIXELS = 0.02, 4  # of the Wiener filter that gives them, and of their alignment


def best_psf(picture: Picture, size: int, start: Host | None = None) -> tuple[Host | None, Host]:
    """Return the PSF, a point for a sharp picture, or None if neither fits; and its rival."""
    seen, unseen = picture.split()
    trail = lamps.shared_trail(seen, size) if start is None else None
    found = search.search(seen, size, start, trail)
    disc = focus.disc(seen, size, found) if start is None else None
    psf, rival, *_ = (
        rank_by_evidence(picture, found, LAST_SCORING, trail) if disc is None else (disc, disc)
    )
    if not beats_no_blur(unseen, psf) or (
        trail is not None and not beats_no_blur(lamps.mask_lamps(unseen), psf, [BLANK])
    ):
        return kernels.point() if kernels.is_point(psf) else None, rival
    return confirm_blur(
        picture, search.final_fit(picture, psf, size, trail) if disc is None else disc
    ), rival


def beats_no_blur(
    unseen: Picture, psf: Host, scenes: Sequence[SceneSpectrum] = (SOFT, BLANK)
) -> bool:
    """Tell whether the PSF has better evidence than no blur, in a sharp scene or these."""
    point = kernels.padded(kernels.point(), psf.shape)
    found = evidence_costs(unseen, [psf, point], LAST_SCORING)
    found += [
        evidence_costs(unseen, [point], replace(LAST_SCORING, scene=scene))[0] for scene in scenes
    ]
    blurred, sharp, *soft = totals(found)
    return bool(min(sharp, *soft) - blurred > max(UNEXPLAINED * (sharp - blurred), CHANCE))


def confirm_blur(picture: Picture, psf: Host) -> Host | None:
    """Return the PSF, a point if it only adds haze to one, or None if a large part is sharp."""
    from scipy import ndimage

    if kernels.is_point(psf) and psf.max() > SHARP_PEAK:
        # The camera may have rested for a while, and then its trail is more than haze.
        around = np.abs(np.indices(psf.shape).T - np.argwhere(psf == psf.max())[0]).max(axis=-1).T
        core, whole = evidence_costs(picture, [kernels.centred(psf * (around <= 2), 0), psf])
        if float(namespace(core).mean(core - whole)) < SHARP_GAIN:
            return kernels.point()
    without, within = evidence_costs(picture, [kernels.point(), psf])
    gains = ndimage.uniform_filter(to_host(without - within), BLOCK, axes=(1, 2))
    return psf if -gains.clip(max=0).sum() < MOST_AGAINST * gains.sum() else None


def psfs_disagree(picture: Picture, psf: Host, rival: Host) -> bool:
    """Tell whether the PSFs of two searches would deblur the picture very differently."""
    power, grid = picture.power(max(*psf.shape, *rival.shape))
    size = np.sqrt(power)
    first, second, unchanged = (
        size * transfer.conj() / (np.abs(transfer) ** 2 + SMOOTHING * laplacian(grid))
        for transfer in (kernels.spectrum(one, grid) for one in (psf, rival, kernels.point()))
    )
    return _distance(first, second, grid) > MOST_DISAGREEMENT * _distance(first, unchanged, grid)


def _distance(a: Host, b: Host, grid: tuple[int, ...]) -> float:
    """Return that of two images at the best shift, from their half spectra."""
    from scipy.fft import irfft2

    cross = a * b.conj()
    peak = np.unravel_index(irfft2(cross, grid).argmax(), grid)
    steps = np.arange(-SUBPIXELS, SUBPIXELS + 1) / SUBPIXELS
    down = np.exp(2j * np.pi * np.outer(peak[0] + steps, np.fft.fftfreq(grid[0])))
    across = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(grid[1]), peak[1] + steps))
    twice = np.minimum(np.arange(a.shape[1]) + 1, 2)  # the other half mirrors these columns
    total = np.sum(twice * (np.abs(a) ** 2 + np.abs(b) ** 2))
    return float(max(total - 2 * (down @ (twice * cross) @ across).real.max(), 0) ** 0.5)


def varies_across_frame(picture: Picture, psf: Host) -> bool:
    """Tell whether the quarters of the picture are far better explained by PSFs of their own."""
    frame, sums = picture.values.shape, np.zeros(3)
    half = np.minimum(np.divide(frame, 4), max(WINDOW, PSFS_A_WINDOW * max(psf.shape)) / 2)
    for place in cell_centres((2, 2), frame):
        part = picture.around(place, half)
        own = refine(part, psf, LOCAL, max(psf.shape) + 4)
        sums += totals(evidence_costs(part, [kernels.point(), psf, own]))
    return bool(sums[1] - sums[2] > MOST_LOCAL * (sums[0] - sums[1]))
