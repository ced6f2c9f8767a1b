"""From a coarse picture to the full one, with several starts, of which the evidence keeps one.

The figures beside the constants are in dB, from Levin's first scene and from simulated shakes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels
from mfoe.blind.picture import Picture, contrast
from mfoe.blind.posterior import Posterior
from mfoe.blind.prior import Scene
from mfoe.operators.psf import resampled

STEP = 2**0.5  # between the levels of the pyramid
COARSEST = 44  # pixels on the shorter side
WARM_UP, MARGIN = 3, 3  # rounds before the PSF moves, and pixels that it can grow by in one fit
SPOT, DISC = np.outer([1, 2, 1], [1, 2, 1]) / 16, kernels.disc(3)
# A PSF of RESOLVED pixels needs no new start beside it, and one of WIDEST no finer level.
RESOLVED, WIDEST = 17, 75
# What a tap must gain, in a picture of so many pixels. Haze gained 4, and true trails 14 to 39.
TAP, TAP_PIXELS = 7.0, 212**2


@dataclass(frozen=True)
class Fit:
    """How a PSF is refined at one level."""

    sparsity: float  #: a new tap must be this many standard errors above zero
    #: All that is weaker than this share of the contrast counts as noise, in the first round and in
    #: the last. So strong edges lead.
    shares: tuple[float, float]
    scene: Scene
    rounds: int = 15

    def noises(self, edges: float, noise: float) -> Iterator[tuple[int, float]]:
        """Yield each round's number, negative while the PSF rests, and what counts as noise."""
        first, last = (math.hypot(share * edges, noise) for share in self.shares)
        for done in range(-WARM_UP, self.rounds):
            yield done, first * (last / first) ** min(max(done / (0.7 * self.rounds), 0), 1)


# SPARSE loses up to 7 on long shakes, SMOOTH 4 on textures, and TEXTURED 4 on smooth scenes or
# under a horizon, by haze. So each has a track of its own.
SPARSE = Fit(4, (0.8, 0.4), Scene(0.03, 0.2))
SMOOTH = Fit(1.5, (0.8, 0.4), Scene(0.05, 0.2))
TEXTURED = Fit(0.5, (0.8, 0.4), Scene(-0.04, 0.1))
# In the last, edges of 0.1 lose 0.3, and a share that ends at 0.03 loses 0.4.
FINISH = Fit(2, (0.4, 0.2), Scene(0, 0.2), 10), Fit(3, (0.2, 0.1), Scene(0.04, 0.28), 16)
# The second sees faint detail too. It chose the better of 7 pairs of results, and the first of 5.
JUDGE, LAST_JUDGE = Fit(0, (0.4, 0.4), Scene(0, 0.1), 7), Fit(0, (0.15, 0.15), FINISH[1].scene, 9)


def search(picture: Picture, size: int, start: Host | None = None) -> Host:
    """Return the PSF with the best evidence, of no more than `size` pixels a side."""
    found = [climbed(picture, fit, size, start) for fit in (SMOOTH, TEXTURED)]
    pairs = zip(costs(picture, found, LAST_JUDGE), found, strict=True)
    return found[int(np.argmin([cost.sum() + price(psf, cost.size) / 2 for cost, psf in pairs]))]


def climbed(picture: Picture, fit: Fit, size: int, start: Host | None) -> Host:
    """Go through the pyramid with the best of several starts, and beside them a sparse one."""
    top = max(int(math.log(min(picture.values.shape) / COARSEST, STEP)), 1)
    widest = size if start is None else min(size, max(start.shape))
    top = min(top, max(math.ceil(math.log(widest / 7, STEP)), 1))
    sparse = SPOT if start is None else resampled(start, [STEP**top] * 2)
    loose = [sparse]
    for level in range(top, 0, -1):
        small, limit = picture.shrunk(STEP**-level), max(math.ceil(size / STEP**level), 3)
        early = level > top - 3
        if start is None and (early or (max(loose[0].shape) < RESOLVED and level > 1)):
            loose.append(DISC)
        sparse = refined(small, sparse, SPARSE, limit)
        order = ranked(small, [sparse, *(refined(small, psf, fit, limit) for psf in loose)])
        if max(order[0].shape) > WIDEST:
            break
        others = [psf for psf in order if psf is not sparse or (psf is order[0] and not early)]
        loose = [kernels.enlarged(psf, STEP) for psf in others[: 1 + (level > top - 2)]]
        # Haze around a point is the scene's own structure, and would grow from level to level.
        sparse = SPOT if kernels.is_point(sparse) else kernels.enlarged(sparse, STEP)
    rest, psf = STEP ** (level - 1), kernels.enlarged(order[0], STEP)
    picture = picture.shrunk(1 / rest)
    for last in FINISH:
        psf = refined(picture, psf, last, math.ceil(size / rest))
    return kernels.centred(psf if rest == 1 else kernels.enlarged(psf, rest), 0, size)


def refined(picture: Picture, psf: Host, fit: Fit, size: int) -> Host:
    """Alternate between the sharp image's posterior and the PSF."""
    psf = kernels.centred(psf, MARGIN, size)
    windows, trust = picture.windows(max(psf.shape))
    posterior = Posterior(windows, trust, psf.shape, fit.scene)
    for done, noise in fit.noises(contrast(windows, picture.noise), picture.noise):
        posterior.update(psf, noise)
        psf = psf if done < 0 else posterior.better_psf(fit.sparsity)
        if done % 3 == 1:
            posterior.orient()
    return kernels.cleaned(psf)


def ranked(picture: Picture, psfs: Sequence[Host]) -> list[Host]:
    """Return the PSFs in the order of their evidence, less the price of their taps."""
    pairs = zip(costs(picture, psfs), psfs, strict=True)
    return [psfs[i] for i in np.argsort([c.sum() + price(psf, c.size) for c, psf in pairs])]


def price(psf: Host, pixels: int) -> float:
    """Return what its taps must gain in -2 log evidence, in a picture of so many pixels."""
    return TAP * min(pixels / TAP_PIXELS, 1) * kernels.count(psf)


def costs(picture: Picture, psfs: Sequence[Host], judge: Fit = JUDGE) -> list[Host]:
    """Return each pixel's part of -2 log evidence, for each PSF."""
    reach, found = tuple(np.max([psf.shape for psf in psfs], axis=0).tolist()), []
    windows, trust = picture.windows(max(reach))
    noise = math.hypot(judge.shares[1] * contrast(windows, picture.noise), picture.noise)
    for psf in psfs:
        posterior = Posterior(windows, trust, reach, judge.scene)
        for done in range(judge.rounds):
            posterior.update(psf, noise)
            if done in (1, 3):
                posterior.orient()
        found.append(posterior.cost())
    return found
