"""From a coarse picture to the full one, with several starts, of which the evidence keeps one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels
from mfoe.blind.picture import Picture, contrast
from mfoe.blind.posterior import Posterior
from mfoe.operators.psf import resampled

STEP = 2**0.5  # between the levels of the pyramid
COARSEST = 44  # pixels on the shorter side
WARM_UP, MARGIN = 3, 3  # rounds before the PSF moves, and pixels that it can grow by in one fit
SPOT = np.outer([1, 2, 1], [1, 2, 1]) / 16


@dataclass(frozen=True)
class Fit:
    """How a PSF is refined at one level."""

    sparsity: float  #: a new tap must be this many standard errors above zero
    #: All that is weaker than this share of the contrast counts as noise, in the first round and in
    #: the last. So strong edges lead.
    shares: tuple[float, float] = 0.8, 0.4
    rounds: int = 15


SPARSE, LOOSE, LAST = Fit(4), Fit(0.5), Fit(1.5, (0.4, 0.15))
DISCS = {0: 3, 1: 5, 2: 5}
BEAM = 2


def search(picture: Picture, size: int | None = None, start: Host | None = None) -> Host:
    """Return the PSF with the best evidence, of no more than `size` pixels a side."""
    top = max(int(math.log(min(picture.values.shape) / COARSEST, STEP)), 1)
    if widest := size or (start is not None and max(start.shape)):
        top = min(top, max(math.ceil(math.log(widest / 7, STEP)), 1))
    sparse = SPOT if start is None else resampled(start, [STEP**top] * 2)
    loose = [sparse]
    for level in range(top, 0, -1):
        scale = STEP**-level
        small, limit = picture.shrunk(scale), _limit(picture, size, scale)
        if start is None and top - level in DISCS:
            loose.append(kernels.disc(DISCS[top - level]))
        loose = ranked(small, [refined(small, psf, LOOSE, limit) for psf in loose])
        loose = [kernels.enlarged(psf, STEP) for psf in loose[: BEAM if top - level < 3 else 1]]
        sparse = kernels.enlarged(refined(small, sparse, SPARSE, limit), STEP)
    size = _limit(picture, size, 1)
    found = [refined(picture, psf, LAST, size) for psf in (sparse, loose[0])]
    return kernels.centred(ranked(picture, found)[0], 0, size)


def refined(picture: Picture, psf: Host, fit: Fit, size: int | None) -> Host:
    """Alternate between the sharp image's posterior and the PSF."""
    psf = kernels.centred(psf, MARGIN, size)
    windows, trust = picture.windows(max(psf.shape))
    posterior, edges = Posterior(windows, trust, psf.shape), contrast(windows, picture.noise)
    first, last = (math.hypot(share * edges, picture.noise) for share in fit.shares)
    for done in range(-WARM_UP, fit.rounds):
        posterior.update(psf, first * (last / first) ** min(max(done / (0.7 * fit.rounds), 0), 1))
        psf = psf if done < 0 else posterior.better_psf(fit.sparsity)
        if done % 3 == 1:
            posterior.orient()
    return kernels.cleaned(psf)


def ranked(picture: Picture, psfs: Sequence[Host]) -> list[Host]:
    """Return the PSFs in the order of their evidence."""
    if len(psfs) == 1:
        return list(psfs)
    return [psfs[i] for i in np.argsort([one.sum() for one in costs(picture, psfs)])]


def costs(picture: Picture, psfs: Sequence[Host]) -> list[Host]:
    """Return each pixel's part of -2 log evidence, for each PSF."""
    reach, found = tuple(np.max([psf.shape for psf in psfs], axis=0).tolist()), []
    windows, trust = picture.windows(max(reach))
    noise = math.hypot(LOOSE.shares[1] * contrast(windows, picture.noise), picture.noise)
    for psf in psfs:
        posterior = Posterior(windows, trust, reach)
        for done in range(7):
            posterior.update(psf, noise)
            if done in (1, 3):
                posterior.orient()
        found.append(posterior.cost())
    return found


def _limit(picture: Picture, size: int | None, scale: float) -> int:
    return max(math.ceil(scale * (size or min(picture.values.shape) // 3)), 3)
