"""Noise that multiplies the signal, as in radar, ultrasound and laser light."""

import math
from dataclasses import dataclass

from mfoe._util.arrays import Array, namespace
from mfoe.noise.models import NoiseModel, Treatment
from mfoe.noise.poisson import Photon, require_real

TOE = 0.003  # of the typical brightness. Below it the logarithm is straight, so that 0 is finite.


@dataclass(frozen=True)
class Speckle(NoiseModel):
    """Of the deviation contrast (x - origin). It is taken to be the mean of some looks: a gamma."""

    level: float  #: a typical deviation
    contrast: float  #: 1 over the root of the number of looks
    origin: float
    strength: float = 1.0  #: the level that a denoiser is best set for, over the noise's
    correlated: bool = False

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        from scipy.special import digamma, polygamma

        require_real(y, "speckle")
        if not self.contrast:
            return Treatment(self.level * self.strength, independent=not self.correlated)
        if not denoising:  # the tangent of the variance at the typical brightness
            gain = 2 * self.level * self.contrast
            return Photon(gain, -gain * self.origin - self.level**2).treat(y, denoising)
        looks = self.contrast**-2
        bias = math.exp(digamma(looks)) / looks
        transform = Logarithm(self.origin, TOE * self.level / self.contrast, bias)
        level = self.strength * math.sqrt(polygamma(1, looks))
        return Treatment(level, transform, independent=not self.correlated)

    def __str__(self) -> str:
        return f"speckle, of {self.contrast:.0%} of the signal"


@dataclass(frozen=True)
class Logarithm:
    """The variance-stabilising transform of speckle."""

    origin: float
    toe: float
    bias: float  #: the noise's geometric mean

    linear = False

    def forward(self, y: Array) -> Array:
        """Return the image with stabilised variance."""
        return namespace(y).asinh((y - self.origin) / self.toe)

    def inverse(self, z: Array) -> Array:
        """Return the brightness whose transformed noisy image has the mean `z`."""
        return namespace(z).sinh(z) * (self.toe / self.bias) + self.origin
