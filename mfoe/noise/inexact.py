"""The error of an operator that is only nearly right, which a solve counts with the noise."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

from mfoe._util.arrays import Array, clip, mirror, namespace
from mfoe.noise.correlated import Correlated
from mfoe.noise.models import NoiseModel, Treatment, White
from mfoe.noise.uneven import Deviations

REACH = 2  # pixels, within which the brightest sets a measurement's error; 7 does alike


@dataclass(frozen=True)
class Glare:
    """An error of a blur that grows with the square of the light nearby."""

    dark: float  #: where it is 0
    span: float
    share: float  #: of the light, where that is `span` above `dark`

    MOST: ClassVar[float] = 0.5  #: of any light. With more, a lamp would be lost

    def deviations(self, y: Array) -> Array:
        """Return it for each measurement."""
        light = clip(local_peaks(y) - self.dark, 0.0)
        return light * clip(light * (self.share / self.span), None, self.MOST)


def local_peaks(y: Array) -> Array:
    """Return the greatest value within `REACH` of each, along all axes but that of channels."""
    xp = namespace(y)
    for axis, side in enumerate(y.shape[1:], start=1):
        padded, ahead = mirror(y, axis, REACH, REACH), (slice(None),) * axis
        y = reduce(xp.maximum, (padded[*ahead, i : i + side, ...] for i in range(2 * REACH + 1)))
    return y


@dataclass(frozen=True)
class Mismatch:
    """What the measurements tell of their operator."""

    level: float = 0.0  #: the deviation of the white noise that does as much harm as its error
    direct_is_better: bool = (
        False  #: whether the direct reconstruction predicted them better than a solve
    )
    glare: Glare | None = None  #: what comes on top of `level` in bright places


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
        even = self._evenly(y, denoising)
        if self.error.glare is None:
            return even
        excess = (self.error.glare.deviations(y) / self.typical) ** 2
        if even.deviations is not None:
            excess = excess / even.deviations(y) ** 2
        return replace(even, trust=1 / (excess + (1 if even.trust is None else 1 / even.trust)))

    def _evenly(self, y: Array, denoising: bool) -> Treatment:
        noise, error = self.noise, self.error.level
        if isinstance(noise, Deviations):
            return Deviations((noise.values**2 + error**2) ** 0.5, self.typical).treat(y, denoising)
        own = noise.treat(y, denoising)
        unit = noise.typical / own.level if own.transform else 1
        return replace(own, level=math.hypot(own.level, error / unit))

    def __str__(self) -> str:
        words = f"{self.noise}; the operator's error is like noise of {self.error.level:.3g}"
        glare = self.error.glare
        return words if glare is None else f"{words}, and {glare.share:.1%} of the brightest light"

    def spelled(self) -> NoiseModel | None:
        # Once lam is given, their level only matters to the check.
        even = isinstance(self.noise, White | Correlated) and self.error.glare is None
        return self if even else None
