"""Noise that grows with the signal: its estimate, and the transform that evens it out."""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.noise.blocks import block_statistics, correlated_noise
from mfoe.noise.models import NoiseModel, Treatment

LEVELS = 10


@dataclass(frozen=True)
class Photon(NoiseModel):
    """Noise of the variance gain x + offset."""

    gain: float
    offset: float

    def treat(self, y: Array, denoising: bool) -> Treatment:
        if not denoising or is_complex(y):
            raise ValueError(
                "Poisson-Gaussian noise is for denoising real images; "
                "leave noise out, or pass one standard deviation"
            )
        stabiliser = Stabiliser.of(y, self.gain, self.offset)
        # What survives denoising lies at low frequencies, so the level there is what counts.
        correlated = correlated_noise(stabiliser.forward(y))
        return Treatment(math.sqrt(correlated[1]) if correlated else 1.0, stabiliser)

    def reported(self) -> tuple[float, float]:
        return self.gain, self.offset


def estimate(image: Array) -> tuple[float, float]:
    """Return gain and offset of the variance, gain x + offset, of the noise in an image."""
    gain, offset = _fit_line(image)
    correlated = correlated_noise(Stabiliser.of(image, gain, offset).forward(image))
    # The line was fitted to the finest detail, which holds little of such noise.
    factor = correlated[0] if correlated else 1.0
    return factor * gain, factor * offset


def _fit_line(image: Array) -> tuple[float, float]:
    """Fit the noise of the flattest blocks, at each of several brightnesses."""
    xp = namespace(image)
    means, coarse, fine = block_statistics(image)
    blocks, order = means.shape[0], xp.argsort(means)
    if blocks == 0:
        return 0.0, 0.0
    points, levels = [], min(LEVELS, 1 + blocks // 100)
    for level in range(levels):
        alike = order[level * blocks // levels : (level + 1) * blocks // levels]
        flattest = xp.argsort(xp.take(coarse, alike))[: max(alike.shape[0] // 3, 1)]
        chosen = xp.take(alike, flattest)
        points.append([float(xp.mean(xp.take(values, chosen))) for values in (means, fine)])
    brightness, variance = np.array(points).T
    typical = float(np.median(variance))
    # Brightnesses that differ by no more than the noise cannot show a slope.
    if variance.min() > 0 and np.ptp(brightness) > math.sqrt(typical):
        gain, offset = np.polyfit(brightness, variance, 1, w=1 / variance)
        if gain > 0:
            return float(gain), float(offset)
    return 0.0, typical


@dataclass(frozen=True)
class Stabiliser:
    """The generalised Anscombe transform, after which the noise has a deviation of 1.

    It counts from `level`, a typical brightness, so that a gain near 0 costs no precision. Where
    the variance would fall below that of no photon at all, it goes on as a straight line.
    """

    level: float
    deviation: float  #: of the noise at `level`, with Anscombe's 3/8 of a photon
    photon: float  #: the gain over that deviation

    @classmethod
    def of(cls, y: Array, gain: float, offset: float) -> "Stabiliser":
        """Return the transform for an image with the noise variance gain x + offset."""
        level = float(namespace(y).mean(y))
        deviation = math.sqrt(max(gain * level + offset, 0) + 3 / 8 * gain**2)
        # Without any noise, any unit that leaves the image alone will do.
        deviation = deviation or 1e-7 * float(namespace(y).max(abs(y))) or 1.0
        return cls(level, deviation, gain / deviation)

    def forward(self, y: Array) -> Array:
        """Return the image with even noise."""
        xp = namespace(y)
        t = (y - self.level) / self.deviation
        curved = xp.clip(t, min=self._darkest) if self.photon else t
        root = xp.sqrt(xp.clip(1 + self.photon * curved, min=self._least_root**2))
        return 2 * curved / (1 + root) + (t - curved) / root

    def inverse(self, z: Array) -> Array:
        """Return the brightness whose transformed noisy image has the mean `z`."""
        xp = namespace(z)
        lowest = 2 * self._darkest / (1 + self._least_root)
        curved = xp.clip(z, min=lowest) if self.photon else z
        root = xp.clip(1 + self.photon * curved / 2, min=self._least_root)
        t = curved * (1 + self.photon * curved / 4) + (z - curved) * root
        # Makitalo and Foi's (2011) closed form for the bias of the plain inverse, in photons.
        w = self.photon / (2 * root)
        bias = 1 / 4 + w * (math.sqrt(1.5) / 4 + w * (-11 / 8 + w * 5 / 8 * math.sqrt(1.5)))
        return (t + self.photon * bias) * self.deviation + self.level

    @property
    def _least_root(self) -> float:
        return math.sqrt(3 / 8) * self.photon

    @property
    def _darkest(self) -> float:
        return (self._least_root**2 - 1) / self.photon if self.photon else -math.inf
