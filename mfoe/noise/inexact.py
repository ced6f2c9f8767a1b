"""The error of an operator that is only nearly right, which a solve counts with the noise."""

import math
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array
from mfoe.noise.correlated import Correlated
from mfoe.noise.models import NoiseModel, Treatment, White
from mfoe.noise.uneven import Deviations


@dataclass(frozen=True)
class Mismatch:
    """What the measurements tell of their operator."""

    level: float = 0.0  #: the deviation of the white noise that does as much harm as its error
    beaten: bool = False  #: whether the direct reconstruction predicted them better than a solve


@dataclass(frozen=True)
class Inexact(NoiseModel):
    """Any noise, and the operator's error."""

    noise: NoiseModel
    error: Mismatch

    @property
    def typical(self) -> float:
        return math.hypot(self.noise.typical, self.error.level)

    def typical_in(self, y: Array) -> float:
        return math.hypot(self.noise.typical_in(y), self.error.level)

    def treat(self, y: Array, denoising: bool) -> Treatment:
        noise, error = self.noise, self.error.level
        if isinstance(noise, Deviations):
            return Deviations((noise.values**2 + error**2) ** 0.5, self.typical).treat(y, denoising)
        own = noise.treat(y, denoising)
        unit = noise.typical / own.level if own.transform else 1
        return replace(own, level=math.hypot(own.level, error / unit))

    def __str__(self) -> str:
        return f"{self.noise}; the operator's error is like noise of {self.error.level:.3g}"

    def spelled(self) -> NoiseModel | None:
        # Once lam is given, their level only matters to the check.
        return self if isinstance(self.noise, White | Correlated) else None
