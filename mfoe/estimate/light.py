"""A blurred scene's lower bound, whether it is point sources, and where its model errs most."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, Host, clip, fetch, is_complex, like, namespace, smooth
from mfoe._util.constants import constant
from mfoe.backends.device import replay
from mfoe.estimate.psf_error import MOST_PIXELS, psf_error, tapers, window
from mfoe.noise.inexact import Glare, Mismatch, local_peaks
from mfoe.noise.models import NoiseModel, White
from mfoe.noise.poisson import Photon
from mfoe.operators.base import Operator
from mfoe.operators.fourier import half_spectra, real_images
from mfoe.solvers.problem import Problem

# The mean skewness of an image and of its detail, above which it lies on a dark ground, and above
# which it is points. Photographs have -0.5 to 0.75, widefield cells 0.3 to 1.3, and spots over 1.7.
BACKGROUND_SKEWNESS, POINTS_SKEWNESS = 0.7, 1.25
DARKEST = 0.02  # the share of the measurements that tell the ground's level
ERRORS = 3  # standard errors of that level, which the floor stays below it
# Blur has filled a dark place by about this many times what a second blur adds to it. Under a
# widefield PSF, a simulated background of 20 comes out at 19 and 25 with 1, and 10 and -2 with 3.
FILLING = 1.25
# A place that is darker than the ground by more deviations than noise reaches is a hole in it,
# which is taken to be so many times deeper than it looks.
CHANCE, DEEPER = 5, 4
# How like its mirror image a lens's PSF is at least. Levin's shakes reach 0.8.
SYMMETRIC = 0.9
# The brightest light over the median. Photographs by day have 2 to 5, and gain nothing if their
# error grows with the light. Night shots have 7 and more, and gain 3 to 13 dB.
GLARE_RATIOS = 5, 7
# The shares of the measured variance that then lie everywhere, and in the bright places. On night
# shots, anything from 2 to 30 does alike for the second, since a shoulder errs at low frequencies.
EVEN, BRIGHT = 0.05, 3


@dataclass(frozen=True)
class SceneLight:
    """Of measurements that a PSF without negative lobes has blurred, in their units."""

    psf: Host
    floor: float  #: that the sharp scene does not fall below, or minus infinity
    points: bool = False  #: whether it is small, bright things on a dark ground
    counts: float | None = None  #: the level of that ground, if all values are whole numbers

    @classmethod
    def of(cls, problem: Problem) -> "SceneLight | None":
        """Look at a problem's measurements, if its operator is such a blur."""
        op, y, xp = problem.op, problem.y, namespace(problem.y)
        if op is None or is_complex(y) or op.complex_image or op.measurement_kind() != "image":
            return None
        psf = op.impulse_response()
        # A measured PSF has some negative noise.
        if psf is None or np.count_nonzero(psf) < 2 or psf.sum() < 0.9 * np.abs(psf).sum():
            return None
        least, most = xp.min(y), xp.max(y)
        span = xp.where(most > least, most - least, xp.ones_like(most))
        unit = (y - least) / span
        blurred = op.forward(op.start(unit))
        skewness = replay(y, _skewness, blurred, op.forward(op.start(blurred)))
        least, span, skewness = fetch(least, span, skewness)
        zero = 0.0 if least >= 0 else -math.inf
        # The haze from other slices evens a volume out: a widefield nucleus has less than that.
        if skewness <= (0 if problem.blurs_slices else BACKGROUND_SKEWNESS):
            return cls(psf, zero)
        level, error, hidden = (span * number for number in _background_level(unit, blurred, op))
        level += least
        floor = max(level - error - hidden, zero) if level > -error else zero
        whole = skewness > POINTS_SKEWNESS and bool(xp.all(y == xp.round(y)))
        return cls(psf, floor, skewness > POINTS_SKEWNESS, level if whole else None)

    def noise(self, found: NoiseModel, y: Array) -> NoiseModel:
        """Detect photon noise, which among point sources shows only in the background."""
        if not (isinstance(found, White | Photon) and self.counts):
            return found
        ground = replace(found, brightness=self.counts) if isinstance(found, Photon) else found
        counted = math.isclose(ground.typical**2, self.counts, rel_tol=0.2)
        return Photon(1.0, 0.0, float(namespace(y).mean(y))) if counted else found

    def applied(self, problem: Problem) -> Problem:
        """Return the problem with its floor, unless it has bounds, and with a prior that suits."""
        if problem.bounds is None and self.floor > -math.inf:
            problem = replace(problem, bounds=(self.floor / float(self.psf.sum()), math.inf))
        # The guide knows photographs. It makes a spot a flat disc with several maxima, 5 dB worse.
        # Blown lights are likelier a photograph's, and a clipped spot is flat anyway.
        spots = self.points and problem.sides is None and problem.default_weights
        if spots and problem.guided and is_symmetric(self.psf):
            problem = replace(problem, weights=problem.weights._unguided)
        return problem


def _skewness(image: Array, blurred: Array) -> Array:
    xp, total = namespace(image), 0
    for values in image, image - blurred:
        centred = values - xp.mean(values)
        squares = centred * centred
        total = total + xp.mean(squares * centred) / (xp.mean(squares) ** 1.5 + 1e-18)
    return total / 2


def _lowest(y: Array) -> Array:
    return namespace(y).min(smooth(y, y.ndim - 1))


def _background_level(y: Array, blurred: Array, op: Operator) -> tuple[float, float, float]:
    """Return the level of the darkest places, its error, and how much lower the blur may hide."""
    xp, ndim = namespace(y), y.ndim - 1
    # Half of the pixels say where it is dark, and the others how dark, or noise would lower it.
    half = constant(y, _half, *y.shape)
    part, share = op.forward(op.start(y * half)), op.forward(op.start(half))
    chooser = xp.where((half == 0) & (share > 1e-3), part / clip(share, 1e-3), xp.ones_like(y))
    rank = int(DARKEST * math.prod(y.shape) / 2)
    dark = xp.astype(chooser <= xp.sort(xp.reshape(chooser, (-1,)), stable=False)[rank], y.dtype)
    dark /= xp.sum(dark)
    level = xp.sum(dark * y)
    level, variance, filled, lowest = fetch(
        level,
        xp.sum(dark * (y - level) ** 2),
        xp.sum(dark * (blurred - part) / clip(1 - share, 1e-3)),
        replay(y, _lowest, y),
    )
    hidden = FILLING * max(filled - level, 0)
    # Of white noise, `smooth` leaves 70 / 256 of the variance along each axis.
    hole = level - hidden - lowest - CHANCE * math.sqrt(variance * (70 / 256) ** ndim)
    hidden += DEEPER * max(hole, 0)
    return level, ERRORS * math.sqrt(variance / (rank + 1)), hidden


def _half(*shape: int) -> Host:
    return np.random.default_rng(0).random(shape, np.float32) < 0.5


def blur_error(y: Array, psf: Host, noise: float) -> Mismatch:
    """Measure a blur's error. Where a few places are far brighter than the rest, it is theirs."""
    seen = y[:, *window(y.shape[1:])]
    # In a volume the bright things are the subject: with such an error, a hollow bead fills up.
    if psf.ndim == 3:
        return Mismatch(psf_error(seen, psf, noise))
    if math.prod(y.shape[1:]) > MOST_PIXELS and (whole := _Brightness.of(y)).glare:
        seen = y[:, *window(y.shape[1:], whole.place(y))]
    if not (level := psf_error(seen, psf, noise)):
        return Mismatch()
    found = _Brightness.of(seen, np.square(math.prod(np.ix_(*tapers(seen.shape[1:])))))
    if not found.glare:
        return Mismatch(level)
    error = level * math.sqrt(found.glare * BRIGHT / found.mean)
    glare = Glare(found.dark, found.span, min(error / found.span, Glare.MOST))
    return Mismatch(level * math.sqrt(1 - found.glare * (1 - EVEN)), glare=glare)


@dataclass(frozen=True)
class _Brightness:
    dark: float
    span: float
    mean: float  #: of the local peaks' fourth power, over the span's
    glare: float  #: from 0 to 1: see `GLARE_RATIOS`

    @classmethod
    def of(cls, y: Array, weights: Host | None = None) -> "_Brightness":
        xp, peaks = namespace(y), replay(y, local_peaks, y)
        dark, most = replay(y, _lowest, y), xp.max(y)
        peaks = (peaks - dark) / xp.where(most > dark, most - dark, xp.ones_like(most))
        powers = (peaks * peaks) ** 2 * (1 if weights is None else like(weights, y))
        some = xp.sort(xp.reshape(peaks, (-1,))[::7], stable=False)
        dark, most, mean, bright, median = fetch(
            dark, most, xp.mean(powers), xp.mean(powers * peaks), some[some.shape[0] // 2]
        )
        ratio = bright / (mean * median) if mean * median > 0 else math.inf
        return cls(
            dark, most - dark, mean, float(np.interp(ratio, GLARE_RATIOS, (0, 1))) if mean else 0
        )

    @staticmethod
    def place(y: Array) -> tuple[int, ...]:
        xp = namespace(y)
        brightest = int(xp.argmax(xp.reshape(smooth(y, y.ndim - 1), (-1,))))
        return tuple(map(int, np.unravel_index(brightest, y.shape)[1:]))


def is_symmetric(psf: Host) -> bool:
    """Tell a PSF that is symmetric about some point from the path of a shake."""
    grid = tuple(2 * side for side in psf.shape)
    overlaps = real_images(half_spectra(psf, grid) ** 2, grid, grid)
    return bool(overlaps.max() > SYMMETRIC * np.sum(psf**2))
