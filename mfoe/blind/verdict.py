"""Whether the PSF that a search found is a blur, and whether it explains the whole picture.

The figures are from 300x300 crops of the training photographs, sharp and under simulated blurs.
"""

import numpy as np

from mfoe._util.arrays import Host, like, namespace, to_host
from mfoe.blind import kernels
from mfoe.blind.picture import PSFS_A_WINDOW, WINDOW, Picture, middles
from mfoe.blind.prior import laplacian
from mfoe.blind.search import JUDGE, Fit, costs, refined, totals
from mfoe.operators.fourier import fast_length, half_spectra

SHARP_PEAK = 0.2  # of the light. Sharp pictures had 0.26 to 0.7 in one pixel, blurred ones 0.14
SPECK = 0.11  # of the brightest part's light
MOST_STRAY = 0.2  # of the light, in specks. Failed searches had 0.23 to 0.34, good ones up to 0.15
SHARP_GAIN = 0.1  # in -2 log evidence a pixel. Sharp pictures gained up to 0.056 by haze
# The evidence is pooled over blocks of this side. What those that prefer a point lose was at most
# 0.06 of the whole gain under one blur, and 0.09 to 0.4 where a part of the picture was sharp.
BLOCK, MOST_AGAINST = 25, 0.15
# What its quarters' own PSFs added to that gain was up to 0.09 of it under one blur, and 0.04 to
# 0.17 under two. So this finds only the plain cases.
MOST_LOCAL, LOCAL = 0.12, Fit(3, JUDGE.shares, JUDGE.scene, 9)
# Two results may differ by this share of what deblurring changes. Of 24 hard cases, five exceeded
# it, and four of those were further than that from the true PSF's result.
MOST_DISPUTED = 0.5
SMOOTHING, SUBPIXELS = 0.02, 4  # of the Wiener filter that gives them, and of their alignment


def confirmed(picture: Picture, psf: Host, rival: Host | None = None) -> Host | None:
    """Return the PSF, a point for a sharp picture, or None if neither fits.

    Weak evidence does not count where another search's `rival` disputes it.
    """
    from scipy import ndimage

    if kernels.is_point(psf) and psf.max() > SHARP_PEAK:
        # The camera may have rested for a while, and then its trail is more than haze.
        around = np.abs(np.indices(psf.shape).T - np.argwhere(psf == psf.max())[0]).max(axis=-1).T
        core, whole = costs(picture, [kernels.centred(psf * (around <= 2), 0), psf])
        if float(namespace(core).mean(core - whole)) < SHARP_GAIN:
            return kernels.point()
    if kernels.joined(psf, SPECK).sum() < 1 - MOST_STRAY:
        return None
    without, within = costs(picture, [kernels.point(), psf])
    gains = ndimage.uniform_filter(to_host(without - within), BLOCK, axes=(1, 2))
    doubtful = kernels.is_point(psf) or (rival is not None and disputed(picture, psf, rival))
    if doubtful and gains.mean() < SHARP_GAIN:
        return None
    return psf if -gains.clip(max=0).sum() < MOST_AGAINST * gains.sum() else None


def disputed(picture: Picture, psf: Host, rival: Host) -> bool:
    """Tell whether the PSFs of two searches would deblur the picture very differently."""
    reach = max(*psf.shape, *rival.shape)
    xp, windows = namespace(picture.values), picture.windows(reach)[0]
    grid = tuple(fast_length(max(side, reach)) for side in windows.shape[1:])
    taper = like(np.outer(*map(np.hanning, windows.shape[1:])), windows)
    spectra = half_spectra((windows - xp.mean(windows, axis=(1, 2), keepdims=True)) * taper, grid)
    size = to_host(xp.sum(xp.abs(spectra) ** 2, axis=0)) ** 0.5
    first, second, unchanged = (
        size * transfer.conj() / (np.abs(transfer) ** 2 + SMOOTHING * laplacian(grid))
        for transfer in (kernels.spectrum(one, grid) for one in (psf, rival, kernels.point()))
    )
    return _distance(first, second, grid) > MOST_DISPUTED * _distance(first, unchanged, grid)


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


def varies(picture: Picture, psf: Host) -> bool:
    """Tell whether the quarters of the picture are far better explained by PSFs of their own."""
    frame, sums = picture.values.shape, np.zeros(3)
    half = np.minimum(np.divide(frame, 4), max(WINDOW, PSFS_A_WINDOW * max(psf.shape)) / 2)
    for place in middles((2, 2), frame):
        part = picture.around(place, half)
        own = refined(part, psf, LOCAL, max(psf.shape) + 4)
        sums += totals(costs(part, [kernels.point(), psf, own]))
    return bool(sums[1] - sums[2] > MOST_LOCAL * (sums[0] - sums[1]))
