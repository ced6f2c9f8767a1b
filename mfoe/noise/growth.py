"""Whether the noise grows with the signal, and how fast."""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe.noise.blocks import FINE, Blocks, noisy_blocks
from mfoe.noise.correlated import Spectrum
from mfoe.noise.stabiliser import Stabiliser

LEVELS = 10
MIDDLE = 0.25, FINE[0]
# Of the variance, from the darkest level to the brightest. Below it, one level does as well.
# Where the spectrum is not flat, texture alone makes as much, so more is asked for.
LEAST_GROWTH, LEAST_GROWTH_IF_TILTED, FLAT = 2.0, 3.0, (0.8, 1.2)
# Texture tilts the spectrum of its level. Correlated noise leaves less room to see that in.
MOST_TILT, MOST_TILT_IF_CORRELATED, CORRELATED_TILT = 1.5, 2.0, 3.0


@dataclass(frozen=True)
class Profile:
    """The flattest third of the blocks at each of several levels of brightness."""

    brightness: Host
    variance: Host  #: of the finest detail
    tilt: Host  #: the power of coarser detail, over that

    @classmethod
    def of(cls, blocks: Blocks) -> "Profile":
        """Measure some blocks. There must be one at least."""
        xp, count, fine = namespace(blocks.means), len(blocks), blocks.within(FINE)
        coarse, order = blocks.power(~fine & (blocks.frequency > 0)), xp.argsort(blocks.means)
        columns = xp.stack([blocks.means, blocks.power(fine), blocks.power(blocks.within(MIDDLE))])
        points, levels = [], min(LEVELS, 1 + count // 100)
        for level in range(levels):
            alike = order[level * count // levels : (level + 1) * count // levels]
            flattest = xp.argsort(xp.take(coarse, alike))[: max(alike.shape[0] // 3, 1)]
            points.append(xp.mean(xp.take(columns, xp.take(alike, flattest), axis=1), axis=1))
        brightness, variance, middle = to_host(xp.stack(points)).T
        return cls(brightness, variance, middle / np.maximum(variance, 1e-300))

    def untextured(self) -> "Profile":
        """Return the levels whose spectrum is tilted about as that of the quietest is."""
        own = max(self.tilt[self.variance.argmin()], FLAT[0])
        most = MOST_TILT_IF_CORRELATED if own > CORRELATED_TILT else MOST_TILT
        kept = (self.tilt <= most * own) & (self.tilt >= own / MOST_TILT)
        kept[self.variance.argmin()] = True
        return Profile(self.brightness[kept], self.variance[kept], self.tilt[kept])

    def line(self) -> tuple[float, float]:
        """Return the gain and the offset of the variance."""
        typical = float(np.median(self.variance))
        # Brightnesses that differ by no more than the noise cannot show a slope.
        if self.variance.min() > 0 and np.ptp(self.brightness) > math.sqrt(typical):
            gain, offset = np.polyfit(self.brightness, self.variance, 1, w=1 / self.variance)
            if gain > 0:
                return float(gain), float(offset)
        return 0.0, typical

    def grows(self, tolerance: float, quantile: float) -> bool:
        """Tell whether `line` rises clearly, and fits that share of the levels to a factor."""
        gain, offset = self.line()
        if gain == 0:
            return False
        fitted = gain * self.brightness + offset
        least = LEAST_GROWTH if np.median(self.tilt) < FLAT[1] else LEAST_GROWTH_IF_TILTED
        if len(fitted) < 4 or fitted[0] <= 0 or fitted[-1] < least * fitted[0]:
            return False
        # One level without texture, such as a shadow, is no trend.
        trend = np.median(self.variance[-2:]) > math.sqrt(least) * self.variance[1]
        errors = np.abs(np.log(self.variance / fitted))
        return bool(trend and np.quantile(errors, quantile) < math.log(tolerance))


def clear_growth(image: Array, blocks: Blocks) -> Profile | None:
    """Return the profile that shows the noise to grow with the signal, if one does."""
    noisy = noisy_blocks(image, blocks)
    if len(noisy) and (profile := Profile.of(noisy).untextured()).grows(1.35, 0.6):
        return profile
    # Few photons leave many pixels at zero, as clipping would. Only theirs lie on a line.
    counted = blocks.only(~blocks.spoiled | blocks.dark)
    if len(counted) > 1.1 * len(noisy):
        profile = Profile.of(counted).untextured()
        return profile if profile.grows(1.35, 0.9) else None
    return None


def estimate(image: Array, profile: Profile | None = None) -> tuple[float, float]:
    """Return gain and offset of the variance, gain x + offset, of the noise in an image."""
    if profile is None:
        if len(blocks := Blocks.of(image)) == 0:
            return 0.0, 0.0
        profile = clear_growth(image, blocks) or Profile.of(noisy_blocks(image, blocks))
    gain, offset = profile.line()
    spectrum = Spectrum.of(Stabiliser.of(image, gain, offset).forward(image))
    # The line was fitted to the finest detail, which holds little of correlated noise.
    shared = spectrum is not None and spectrum.is_noise(grows=True)
    factor = spectrum.variance / spectrum.fine**2 if spectrum and shared else 1.0
    return factor * gain, factor * offset


def from_residual(expected: Array, residual: Array) -> tuple[float, float]:
    """Return gain and offset from the errors of predictions, which add a little to the noise."""
    xp = namespace(expected)
    expected, residual = (xp.astype(xp.reshape(a, (-1,)), xp.float64) for a in (expected, residual))
    order, count = xp.argsort(expected), expected.shape[0]
    levels = max(min(LEVELS, count // 50), 1)
    table = xp.take(xp.stack([expected, residual**2]), order[: count // levels * levels], axis=1)
    brightness, variance = to_host(xp.mean(xp.reshape(table, (2, levels, -1)), axis=2))
    return Profile(brightness, variance, np.ones(levels)).line()
