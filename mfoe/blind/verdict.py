"""Whether the PSF that was found is a blur, and whether it explains the whole picture."""

from enum import Enum, auto

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels
from mfoe.blind.picture import Picture
from mfoe.blind.search import costs

BLOCK = 25  # pixels, over which the evidence is pooled


class Verdict(Enum):
    """What a picture is."""

    BLURRED = auto()
    SHARP = auto()
    UNEXPLAINED = auto()


def verdict(picture: Picture, psf: Host) -> Verdict:
    """Hold a PSF against the point."""
    from scipy import ndimage

    if np.ptp(np.argwhere(psf > 0.3 * psf.max()), axis=0).max() < 3 and psf.max() > 0.1:
        return Verdict.SHARP
    without, within = costs(picture, [kernels.point(), psf])
    gains = ndimage.uniform_filter(without - within, BLOCK, axes=(1, 2))
    against = -gains.clip(max=0).sum()
    return Verdict.BLURRED if gains.sum() > 4 * against else Verdict.UNEXPLAINED
