"""Noise that grows with the signal, as that of counted photons does."""

import math
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, clip, is_complex, namespace, to_real
from mfoe._util.trees import Tree
from mfoe.noise.level import Level
from mfoe.noise.models import NoiseModel, Treatment
from mfoe.noise.stabiliser import Stabiliser

# The data term takes the variance to be at least that of so many photons, and this share of the
# typical one. A share of 0.02 is 0.1 dB worse on Set12 under a blur, as the shadows get too rough.
LEAST_PHOTONS, LEAST_VARIANCE = 1.0, 0.4
STRENGTH = 0.7  # of the prior, as most error is where the weights are low; 1 is 0.15 dB worse


@dataclass(frozen=True)
class Photon(NoiseModel):
    """Of the variance gain x + offset."""

    gain: float
    offset: float
    brightness: float | None = None  #: the mean of y, if it was found there without being asked for
    #: The level that a denoiser is best set for, over the noise's, once that has been measured.
    strength: float | None = None
    correlated: bool = False

    @property
    def typical(self) -> float:
        return math.sqrt(max(self.gain * (self.brightness or 0) + self.offset, 0))

    def typical_in(self, y: Array) -> float:
        return replace(self, brightness=float(namespace(y).mean(y))).typical

    def treat(self, y: Array, denoising: bool) -> Treatment:
        require_real(y)
        if denoising:
            stabiliser = Stabiliser.of(y, self.gain, self.offset)
            return Treatment(self.strength or 1.0, stabiliser, independent=not self.correlated)
        xp = namespace(y)
        variance = max(self.gain * float(xp.mean(y)) + self.offset, 0)
        floor = max(LEAST_PHOTONS * self.gain**2, LEAST_VARIANCE * variance)
        variance = max(variance, floor)
        if self.gain * float(xp.max(y) - xp.min(y)) <= 1e-4 * variance:
            return Treatment(math.sqrt(variance))

        def relative(expected: Array) -> Array:
            return expected * (self.gain / variance) + self.offset / variance

        def likelihood(unit: float) -> PoissonLikelihood:
            at_y = relative(xp.astype(to_real(y), xp.float64))
            return PoissonLikelihood(at_y, self.gain * unit / variance, floor / variance)

        def deviations(expected: Array) -> Array:
            return xp.sqrt(clip(relative(expected), low=floor / variance))

        return Treatment(
            math.sqrt(variance), likelihood=likelihood, deviations=deviations, strength=STRENGTH
        )

    def __str__(self) -> str:
        sign = "-" if self.offset < 0 else "+"
        return (
            f"growing with the signal, of variance {self.gain:.3g} x {sign} {abs(self.offset):.3g}"
        )

    def reported(self) -> Level | tuple[float, float]:
        return (self.gain, self.offset) if self.brightness is None else Level(self)

    def spelled(self) -> NoiseModel:
        # A camera's baseline makes gain x + offset a small difference.
        gain, offset = (float(f"{number:.7g}") for number in (self.gain, self.offset))
        return replace(self, gain=gain, offset=offset, brightness=None)


@dataclass(frozen=True, eq=False)
class PoissonLikelihood(Tree):
    """Poisson's likelihood, of counts shifted so that it takes in the Gaussian noise too.

    Its slope is the residual r over the variance that the prediction implies, `at_y` + `rate` r.
    That is held at `floor` where it would be less, which keeps the curvature bounded.
    """

    at_y: Array
    rate: float
    floor: float

    @property
    def ceiling(self) -> float:
        xp = namespace(self.at_y)
        return max(float(xp.max(xp.abs(self.at_y))) / self.floor, 1) / self.floor

    def terms(self, residual: Array) -> tuple[Array, Array]:
        xp, rate = namespace(residual), self.rate
        r, knee = xp.astype(residual, xp.float64), (self.floor - self.at_y) / rate
        # The integral of the slope from 0 to r: below the knee, and then above it.
        first, last = xp.maximum(knee, xp.zeros_like(knee[:, :1])), xp.maximum(r, knee)
        below = (xp.minimum(r, knee) ** 2 - (knee - first) ** 2) / (2 * self.floor)
        rise, before = last - first, self.at_y + rate * first
        above = rise / rate - self.at_y / rate**2 * xp.log1p(rate * rise / before)
        slope = r / (before + rate * rise)
        return below + above, xp.astype(slope, residual.dtype)


def require_real(y: Array, noise: str = "Poisson-Gaussian noise") -> None:
    """Refuse complex measurements."""
    if is_complex(y):
        raise ValueError(
            f"{noise} is for real measurements, and y is complex; "
            "leave noise out, or pass one standard deviation"
        )
