"""Picks the model of the noise in an image, or in measurements that look like one."""

import math
from collections.abc import Sequence

from mfoe._util.arrays import Array, is_complex, like, namespace
from mfoe.noise import growth
from mfoe.noise.blocks import Blocks, noisy_blocks
from mfoe.noise.correlated import Correlated, Spectrum
from mfoe.noise.models import NoiseModel, White
from mfoe.noise.poisson import Photon
from mfoe.noise.uneven import ByChannel, Deviations

# Levels within this factor of each other are as good as one.
ALIKE = 1.3
# Without this much more power in coarse detail than in fine, the noise is not worth a closer look.
COARSE, LEAST_TILT = (0.1, 0.4), 1.5


def diagnose(image: Array, colour: bool = False, denoising: bool = True) -> NoiseModel:
    """Return the model that fits planes which share their noise, and with `colour` are RGB."""
    xp = namespace(image)
    planes = as_planes(image)
    blocks = Blocks.of(planes)
    noisy = noisy_blocks(planes, blocks)
    white = White(noisy.white_level())
    if white.level == 0:
        return white
    tilted = noisy.flat_power(COARSE) > LEAST_TILT * white.level**2
    if colour and tilted:
        spectrum = Spectrum.of(xp.sum(planes, axis=0) / math.sqrt(3))
        if spectrum and spectrum.is_noise(colour=True):
            return Correlated(spectrum.camera_level if denoising else spectrum.level, denoising)
    if not is_complex(image) and (profile := growth.clear_growth(planes, blocks)):
        return Photon(*growth.estimate(planes, profile), float(xp.mean(planes)))
    if tilted and not colour and (spectrum := Spectrum.of(planes)) and spectrum.is_noise():
        return Correlated(spectrum.level)
    return white


def as_planes(image: Array) -> Array:
    """Return a real image as it is, and a complex one as its two parts."""
    xp = namespace(image)
    return xp.stack([xp.real(image), xp.imag(image)]) if is_complex(image) else image


def for_channels(models: Sequence[NoiseModel], y: Array, joint: bool) -> NoiseModel:
    """Return one model for channels that were each given their own.

    With `joint` weights, the channels must keep their scale.
    """
    levels = [model.typical for model in models]
    if len(models) == 1:
        return models[0]
    if not (live := [level for level in levels if level > 0]):
        return White(0.0)
    if max(live) <= ALIKE * min(live) and (joint or all(type(m) is White for m in models)):
        return White(math.hypot(*live) / math.sqrt(len(live)))
    if joint:
        values = like(
            [level or min(live) for level in levels], y, namespace(y).finfo(y.dtype).dtype
        )
        return Deviations(values[(slice(None), *(None,) * (y.ndim - 1))])
    return ByChannel(tuple(model if model.typical else White(min(live)) for model in models))
