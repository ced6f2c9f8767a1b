"""The variance-stabilising transform for noise that grows with the signal."""

import math
from dataclasses import dataclass

from mfoe._util.arrays import Array, clip, namespace


@dataclass(frozen=True)
class Stabiliser:
    """The generalised Anscombe transform, after which the noise has a deviation of 1.

    It counts from `level`, a typical brightness, so that a gain near 0 costs no precision. Where
    the variance would fall below that of no photon at all, it goes on as a straight line.
    """

    level: float
    deviation: float  #: of the noise at `level`, with Anscombe's 3/8 of a photon
    photon: float  #: the gain over that deviation

    linear = False

    @classmethod
    def of(cls, y: Array, gain: float, offset: float) -> "Stabiliser":
        """Return the transform for an image with the noise variance gain x + offset."""
        level = float(namespace(y).mean(y))
        deviation = math.sqrt(max(gain * level + offset, 0) + 3 / 8 * gain**2)
        # Without any noise, any unit that leaves the image alone will do.
        deviation = deviation or 1e-7 * float(namespace(y).max(abs(y))) or 1.0
        return cls(level, deviation, gain / deviation)

    def forward(self, y: Array) -> Array:
        """Return the image with stabilised variance."""
        xp = namespace(y)
        t = (y - self.level) / self.deviation
        curved = clip(t, low=self._darkest) if self.photon else t
        root = xp.sqrt(clip(1 + self.photon * curved, low=self._least_root**2))
        return 2 * curved / (1 + root) + (t - curved) / root

    def inverse(self, z: Array) -> Array:
        """Return the brightness whose transformed noisy image has the mean `z`."""
        lowest = 2 * self._darkest / (1 + self._least_root)
        curved = clip(z, low=lowest) if self.photon else z
        root = clip(1 + self.photon * curved / 2, low=self._least_root)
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
