"""Offsets that a detector adds to whole rows or columns, on top of the noise of each pixel."""

from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, clip, like, namespace
from mfoe.noise.models import NoiseModel, Treatment

BAND = 9  # frequencies over which the power of a profile is averaged


@dataclass(frozen=True)
class LineOffsets(NoiseModel):
    """They are independent from line to line, and are solved for in each plane."""

    pixels: NoiseModel
    rows: bool
    columns: bool

    @property
    def typical(self) -> float:
        return self.pixels.typical

    def typical_in(self, y: Array) -> float:
        return self.pixels.typical_in(y)

    def treat(self, y: Array, denoising: bool) -> Treatment:
        offsets = (of_rows(y) if self.rows else 0) + (of_rows(y.mT).mT if self.columns else 0)
        return replace(self.pixels.treat(y - offsets, denoising), offsets=offsets)

    def __str__(self) -> str:
        lines = " and ".join(["rows"] * self.rows + ["columns"] * self.columns)
        return f"{self.pixels}, with offsets of the {lines}"


def of_rows(y: Array) -> Array:
    """Return each row's offset, as (..., height, 1).

    The typical step from each row to the next adds up to a profile of the offsets and of some of
    the scene. The offsets are white, so Wiener's filter takes them from that profile.
    """
    xp, (height, width) = namespace(y), y.shape[-2:]
    steps = xp.sort(y[..., 1:, :] - y[..., :-1, :], stable=False)
    steps = xp.mean(xp.astype(steps[..., width // 4 : width - width // 4], xp.float64), axis=-1)
    profile = xp.cumulative_sum(steps, axis=-1, include_initial=True)
    mirrored = xp.concat([profile, xp.flip(profile, axis=-1)], axis=-1)
    spectrum = xp.fft.rfft(mirrored - xp.mean(profile, axis=-1, keepdims=True))
    power = xp.abs(spectrum) ** 2
    white = xp.mean(power[..., height // 2 :], axis=-1, keepdims=True)
    near = np.clip(np.arange(height + 1)[:, None] + np.arange(BAND) - BAND // 2, 1, height - 1)
    power = xp.take(power, like(near.ravel(), y, xp.int64), axis=power.ndim - 1)
    power = xp.mean(xp.reshape(power, (*spectrum.shape, BAND)), axis=-1)
    # Chance alone doubles the power of a band now and then.
    gains = clip(2 * white / (power + 1e-300), high=1.0)
    offsets = xp.fft.irfft(spectrum * xp.astype(gains, spectrum.dtype))[..., :height]
    return xp.astype(offsets[..., None], y.dtype)
