"""Coarse-to-fine search for a PSF from several initial guesses, ranked by their evidence.

The figures beside the constants are in dB, from Levin's first scene and from simulated shakes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import tee

import numpy as np

from mfoe._util.arrays import Array, Host, fetch, namespace
from mfoe.blind import kernels
from mfoe.blind.picture import SPOT, Picture, contrast
from mfoe.blind.posterior import Posterior
from mfoe.blind.prior import SceneSpectrum
from mfoe.operators.psf import resampled

STEP = 2**0.5  # between the levels of the pyramid
COARSEST = 36  # pixels on the shorter side
WARM_UP, MARGIN = 3, 3  # rounds before the PSF moves, and pixels that it can grow by in one fit
DISC = kernels.disc(3)
# A PSF of RESOLVED pixels needs no new start beside it, and one of WIDEST no finer level.
RESOLVED, WIDEST = 17, 75
# What a tap must gain, in a picture of so many pixels. Haze gained 4, and true trails 14 to 39.
TAP, TAP_PIXELS = 7.0, 212**2


@dataclass(frozen=True)
class Refinement:
    """How a PSF is refined at one level."""

    sparsity: float  #: a new tap must be this many standard errors above zero
    #: All that is weaker than this share of the contrast counts as noise, in the first round and in
    #: the last. So strong edges lead.
    shares: tuple[float, float]
    scene: SceneSpectrum
    rounds: int = 15
    steps: int = 6  #: of conjugate gradients in each round. Less noise needs more
    momentum: float = 0.0

    def noises(self, edges: float, noise: float) -> Iterator[tuple[int, float]]:
        """Yield each round's number, negative while the PSF rests, and what counts as noise."""
        first, last = (math.hypot(share * edges, noise) for share in self.shares)
        for done in range(-WARM_UP, self.rounds):
            yield done, first * (last / first) ** min(max(done / (0.7 * self.rounds), 0), 1)

    def extrapolated(self, done: int, previous: Host, start: Host, found: Host) -> Host:
        """Return the next round's start. The momentum restarts where a step goes against it."""
        onward = done < self.rounds - 2 and np.vdot(found - start, found - previous) > 0
        ahead = (found + onward * self.momentum * (found - previous)).clip(0)
        return np.asarray(ahead / ahead.sum())


# SPARSE loses up to 7 on long shakes, SMOOTH 4 on textures, and TEXTURED 4 on smooth scenes or
# under a horizon, by haze. So each has a track of its own.
SPARSE = Refinement(4, (0.8, 0.4), SceneSpectrum(0.03, 0.2))
SMOOTH = Refinement(1.5, (0.8, 0.4), SceneSpectrum(0.05, 0.2))
TEXTURED = Refinement(0.5, (0.8, 0.4), SceneSpectrum(-0.04, 0.1))
# The last lets the scene be soft, so that the PSF thins to its trail and sheds what it took from
# the scene. On 18 hard cases, the median loss against the true PSF fell from 4.3 to 2.4.
FINISH = (
    Refinement(2, (0.4, 0.2), SceneSpectrum(0, 0.2), 8, momentum=0.75),
    Refinement(2.5, (0.2, 0.08), SceneSpectrum(0, 0.45), 14, steps=8, momentum=0.75),
)
AGAIN = replace(FINISH[-1], shares=(0.1, 0.08))
# The penalty on taps dims the faint parts of a trail, so they are fitted once more without it.
RELAXED = Refinement(6, (0.12, 0.12), SceneSpectrum(0.06, 0.35), 8, steps=10)
SAME_PATH = 0.7  # the correlation of a PSF with a lamp's trail; right ones had 0.8 to 0.9
BRIGHT = 0.05  # of the peak
# The second sees faint detail too. It chose the better of 7 pairs of results, and the first of 5.
SCORING, LAST_SCORING = (
    Refinement(0, (0.4, 0.4), SceneSpectrum(0, 0.1), 7),
    Refinement(0, (0.15, 0.15), SceneSpectrum(0.04, 0.28), 9),
)


@dataclass(frozen=True)
class PyramidLevel:
    """One of the pyramid, with the start and the result of the SPARSE track."""

    number: int  #: 0 would be the picture itself
    picture: Picture
    size: int
    start: Host
    sparse: Host


def search(picture: Picture, size: int, start: Host | None, trail: Host | None) -> list[Host]:
    """Return one candidate PSF for each strategy, of at most `size` pixels a side.

    A lamp's `trail`, if given, starts a further candidate.
    """
    tracks = zip(tee(_pyramid(picture, size, start)), (SMOOTH, TEXTURED), strict=True)
    found = [_best_of_starts(levels, fit, start is None) for levels, fit in tracks]
    found += [] if trail is None else [trail]
    return [_at_its_scale(picture, psf, size, FINISH) for psf in found]


def final_fit(picture: Picture, psf: Host, size: int, trail: Host | None) -> Host:
    """Refine a candidate PSF on the whole picture, of which the search saw only a part."""
    if trail is not None and kernels.max_correlation(psf, trail) > SAME_PATH:
        # A track takes soft lamps for the scene's own, and so draws their path too thin.
        return _at_its_scale(picture, trail, size, [RELAXED])
    return _at_its_scale(picture, psf, size, [AGAIN, RELAXED])


def _at_its_scale(picture: Picture, psf: Host, size: int, fits: Sequence[Refinement]) -> Host:
    """Refine it on the picture itself, or on a smaller one if it is very wide."""
    rest = max(max(psf.shape) / (STEP * WIDEST), 1)
    if rest > 1:
        picture, psf = picture.shrunk(1 / rest), resampled(psf, [rest] * 2)
    for fit in fits:
        psf = refine(picture, psf, fit, math.ceil(size / rest), relaxed=fit is RELAXED)
    return kernels.centred(psf if rest == 1 else kernels.enlarged(psf, rest), 0, size)


def _pyramid(picture: Picture, size: int, start: Host | None) -> Iterator[PyramidLevel]:
    top = max(int(math.log(min(picture.values.shape) / COARSEST, STEP)), 1)
    widest = size if start is None else min(size, max(start.shape))
    top = min(top, max(math.ceil(math.log(widest / 7, STEP)), 1))
    sparse = SPOT if start is None else resampled(start, [STEP**top] * 2)
    for number in range(top, 0, -1):
        small, limit = picture.shrunk(STEP**-number), max(math.ceil(size / STEP**number), 3)
        found = refine(small, sparse, SPARSE, limit)
        yield PyramidLevel(number, small, limit, sparse, found)
        # Haze around a point is the scene's own structure, and would grow from level to level.
        sparse = SPOT if kernels.is_point(found) else kernels.enlarged(found, STEP)


def _best_of_starts(levels: Iterator[PyramidLevel], fit: Refinement, new_starts: bool) -> Host:
    """Keep the best of several starts, and return it at the picture's own scale."""
    loose: list[Host] = []
    for done, level in enumerate(levels):
        loose, early = loose or [level.start], done < 3
        if new_starts and (early or (max(loose[0].shape) < RESOLVED and level.number > 1)):
            loose.append(DISC)
        found = [refine(level.picture, psf, fit, level.size) for psf in loose]
        order = rank_by_evidence(level.picture, [level.sparse, *found])
        if max(order[0].shape) > WIDEST:
            break
        others = [
            psf for psf in order if psf is not level.sparse or (psf is order[0] and not early)
        ]
        loose = [kernels.enlarged(psf, STEP) for psf in others[: 1 + (done < 2)]]
    return kernels.enlarged(order[0], STEP**level.number)


def refine(picture: Picture, psf: Host, fit: Refinement, size: int, relaxed: bool = False) -> Host:
    """Alternate between the sharp image's posterior and the PSF.

    If `relaxed`, the taps beside its bright ones bear no penalty.
    """
    from scipy import ndimage

    psf = ahead = kernels.centred(psf, MARGIN, size)
    free = relaxed & (ndimage.maximum_filter(psf, 3) > BRIGHT * psf.max())
    windows, trust = picture.windows(max(psf.shape))
    posterior = Posterior(windows, trust, psf.shape, fit.scene)
    for done, noise in fit.noises(contrast(windows, trust, picture.noise), picture.noise):
        posterior.update(ahead, noise, fit.steps)
        if done >= 0:
            previous, psf = psf, posterior.better_psf(fit.sparsity * ~free)
            ahead = fit.extrapolated(done, previous, ahead, psf)
        if done % 3 == 1:
            posterior.orient()
    return kernels.without_faint_taps(psf)


def rank_by_evidence(
    picture: Picture, psfs: Sequence[Host], judge: Refinement = SCORING, trail: Host | None = None
) -> list[Host]:
    """Sort the PSFs by evidence, less a penalty on taps that are not in a lamp's `trail`."""
    found = evidence_costs(picture, psfs, judge)
    prices = np.array([tap_penalty(psf, math.prod(found[0].shape)) for psf in psfs])
    if trail is not None:
        prices *= [1 - kernels.max_correlation(psf, trail) for psf in psfs]
    return [psfs[i] for i in np.argsort(totals(found) + prices)]


def totals(maps: Sequence[Array]) -> Host:
    """Return the sum of each."""
    xp = namespace(*maps)
    return np.array(fetch(*(xp.sum(one) for one in maps)))


def tap_penalty(psf: Host, pixels: int) -> float:
    """Return the penalty on a PSF's taps, in -2 log evidence, for a picture of this size."""
    return TAP * min(pixels / TAP_PIXELS, 1) * kernels.count_taps(psf)


def evidence_costs(
    picture: Picture, psfs: Sequence[Host], judge: Refinement = SCORING
) -> list[Array]:
    """Return each pixel's part of -2 log evidence, for each PSF."""
    reach, found = tuple(np.max([psf.shape for psf in psfs], axis=0).tolist()), []
    windows, trust = picture.windows(max(reach))
    noise = math.hypot(judge.shares[1] * contrast(windows, trust, picture.noise), picture.noise)
    for psf in psfs:
        posterior = Posterior(windows, trust, reach, judge.scene)
        for done in range(judge.rounds):
            posterior.update(psf, noise, judge.steps)
            if done in (1, 3):
                posterior.orient()
        found.append(posterior.cost())
    return found
