"""Whether a photograph was blurred before a camera's tone curve, or after it.

A blur leaves dips in the spectrum of the light. Any curve that is applied later fills them in.
"""

import numpy as np

from mfoe._util.arrays import Host
from mfoe.estimate import psf_error
from mfoe.estimate.light import is_symmetric

GAMMA = 2.2
BAND = 0.02, 0.25  # in cycles a pixel; beyond it, JPEG and noise fill the dips
# Blown places fit neither. Those above this share of white are faded out, over so many pixels.
BLOWN, FADE = 0.9, 25
# The evidence that is needed. A Gaussian blur has no dips, and reaches 4 by chance. A shake has,
# and simulated ones stay below -2 if they act on the values. Night shots go down to -2.8.
FOR_CAMERA, FOR_SHAKE, FOR_LENS = -3.0, 0.0, 5.0


def is_encoded(y: Host, psf: Host, from_camera: bool) -> bool:
    """Tell whether the blur acts on `y` to the power of `GAMMA`. That is likely `from_camera`.

    `y` is a `psf_error.window`, with a first axis of channels and white at 1.
    """
    needed = FOR_CAMERA if from_camera else FOR_LENS if is_symmetric(psf) else FOR_SHAKE
    return evidence(y, psf) > needed


def evidence(y: Host, psf: Host) -> float:
    """Return by how many deviations the dips are deeper in linear light than in the values."""
    from scipy import ndimage

    y = np.nan_to_num(y.astype(np.float64), nan=1.0).clip(0, 1)
    weights = 1.0 * (ndimage.maximum_filter(y.max(axis=0), FADE) < BLOWN)
    weights = ndimage.gaussian_filter(weights, FADE / 4)
    coverage = np.maximum(ndimage.gaussian_filter(weights, FADE / 3), 1e-3)
    powers, depths = [], []
    for values in y, y**GAMMA:
        mean = ndimage.gaussian_filter(values * weights, FADE / 3, axes=(1, 2)) / coverage
        if (spectrum := psf_error.BlurredSpectrum.of((values - mean) * weights, psf, BAND)) is None:
            return 0.0
        powers.append(np.log(spectrum.power))
        depths.append(np.log(spectrum.inexact(float(np.quantile(spectrum.power, 0.1)))))
        smooth = np.column_stack([spectrum.basis, np.ones(len(spectrum.basis))])
    # Both spectra have much the same speckle, so their ratio shows far more than either.
    pair = np.column_stack([powers[1] - powers[0], depths[0] + depths[1]])
    ratio, dips = (pair - smooth @ np.linalg.lstsq(smooth, pair)[0]).T
    return float(ratio @ dips / (np.linalg.norm(dips) * ratio.std() + 1e-9))
