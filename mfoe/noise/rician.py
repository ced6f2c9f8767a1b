"""The noise in the magnitude of a complex image, which has a floor where there is no signal."""

import math
from dataclasses import dataclass

from mfoe._util.arrays import Array, clip, namespace
from mfoe.noise.models import NoiseModel, Treatment
from mfoe.noise.poisson import require_real

FLOOR = math.pi / 2  # the square of the mean magnitude of noise with a deviation of 1 in each part


def variance(mean: Array) -> Array:
    """Return the variance of a magnitude with this mean, in units of the parts' deviation."""
    # A cubic that meets both ends exactly, and Rice's distribution to within 0.011 between them.
    share = FLOOR / clip(mean * mean, low=FLOOR)
    return 1 - share * (FLOOR - 1 + (1 - share) * (0.531 * share - 0.233))


@dataclass(frozen=True)
class Rician(NoiseModel):
    """Of the deviation `level` in the real part, and in the imaginary part."""

    level: float
    strength: float = 1.0  #: the level that a denoiser is best set for, over the noise's
    correlated: bool = False

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        require_real(y, "Rician noise")
        if not denoising:
            raise ValueError(
                "Rician noise is for denoising a magnitude; under an operator, pass the complex "
                "measurements, or leave noise out"
            )
        transform = Magnitude(self.level) if self.level else None
        return Treatment(self.level * self.strength, transform, independent=not self.correlated)

    def __str__(self) -> str:
        return f"Rician, of deviation {self.level:.3g}"


@dataclass(frozen=True)
class Magnitude:
    """The noise is nearly even as it is. Only the mean of the magnitude is not the signal."""

    level: float

    linear = False

    def forward(self, y: Array) -> Array:
        """Return the image as it is."""
        return y

    def inverse(self, z: Array) -> Array:
        """Return the signal whose magnitude has the mean `z`."""
        xp = namespace(z)
        mean = clip(z / self.level, low=0.0)
        return self.level * xp.sqrt(clip(mean * mean + variance(mean) - 2, low=0.0))
