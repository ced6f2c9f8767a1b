"""Grey shots of a scene through all sorts of instruments, with the truth about their noise."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage

from mfoe._util.arrays import Host
from mfoe.model.estimator.network import UNEVEN
from mfoe.noise.camera import Camera
from mfoe.operators import ParallelBeam
from training.simulation import scenes
from training.simulation.scenes import Shape, filtered, frequencies, log_uniform, smooth_field

STRUCTURED = 0.35  # the share of shots to which `with_structured_noise` adds any
BAND = 0.06, 0.25  # where a level is measured, as the sum of the two frequencies


@dataclass(frozen=True)
class Shot:
    """Arrays have the axes (height, width)."""

    clean: Host  #: the mean of many shots
    noisy: Host
    law: str = "even"  #: one of the estimator's `LAWS`
    traits: frozenset[str] = frozenset()  #: some of its `TRAITS`
    offsets: Host | float = 0.0  #: of rows and columns, and hot pixels: in `noisy`, but no noise
    spoiled: Host | bool = False  #: padded or saturated

    @property
    def noise(self) -> Host:
        """The part that differs from pixel to pixel."""
        return np.asarray(self.noisy - self.offsets - self.clean)


def shot(images: Sequence[Host], shape: Shape, rng: Generator) -> Shot:
    """Return a random scene with random noise. It is never constant."""
    while True:
        chance = rng.random()
        if chance < 0.04:
            x = scenes.drawing(shape, rng)
            found = Shot(x, x, traits=frozenset({"noiseless"}))
        elif chance < 0.15:
            x = scenes.grainy(images, shape, rng)
            noise = log_uniform(rng, 0.008, 0.05) * rng.standard_normal(shape, np.float32)
            found = Shot(x, x + noise)
        elif chance < 0.19:
            found = _stored(_starlight(scenes.stars(images, shape, rng), rng), rng)
        else:
            kind = _KINDS[rng.choice(len(_KINDS), p=_SHARES)]
            if kind is _camera and rng.random() < 0.7:  # at full size, a photograph is soft
                found = kind(scenes.piece(images, shape, log_uniform(rng, 1, 4), rng), rng)
            else:
                found = kind(scenes.scene(images, shape, rng), rng)
            found = found if kind is _camera else _stored(found, rng)
            found = _padded(found, rng) if chance > 0.89 else found
        if np.ptp(found.noisy) > 0 and (chance < 0.04 or found.noise.any()):
            return found


def with_structured_noise(shot: Shot, rng: Generator) -> Host:
    """Return a square shot, now and then with blotches or lines that a diagnosis can overlook."""
    if rng.random() >= STRUCTURED:
        return shot.noisy
    noise = shot.noise
    total, power = np.zeros_like(noise), band_level(noise)
    if rng.random() < 0.6:  # as a colour camera leaves in one channel
        width = log_uniform(rng, 1.2, 4)
        blotches = ndimage.gaussian_filter(rng.standard_normal(noise.shape), width, mode="wrap")
        total += power * log_uniform(rng, 0.4, 1.6) * blotches
    if rng.random() < 0.6:
        lines = ndimage.gaussian_filter(rng.standard_normal(len(noise)), rng.uniform(0, 1.2))
        total += (
            power * log_uniform(rng, 0.06, 0.3) * (lines if rng.random() < 0.3 else lines[:, None])
        )
    return np.asarray(shot.noisy + np.where(shot.spoiled, 0, total))


def band_level(noise: Host) -> float:
    """Return the deviation of the white noise that has as much power in `BAND`, for a square."""
    frequency = np.add.outer(*[np.arange(len(noise)) / (2 * len(noise))] * 2)
    band = fft.dctn(noise, norm="ortho")[(frequency > BAND[0]) & (frequency < BAND[1])]
    return float(np.sqrt(np.mean(band**2)))


def _level(rng: Generator) -> float:
    return rng.lognormal(np.log(0.08), 0.7) if rng.random() < 0.5 else log_uniform(rng, 0.002, 0.3)


def _law(name: str, deviations: Host) -> str:
    return name if np.log(deviations + 0.05 * deviations.mean()).std() > UNEVEN else "even"


def _correlation(shape: Shape, rng: Generator) -> Host:
    """Return the gains of optics, interpolation, a slow amplifier or a back projection."""
    radius = frequencies(shape, rng, 1 if rng.random() < 0.5 else log_uniform(rng, 0.05, 1))
    kind, width = rng.random(), log_uniform(rng, 0.4, 1.6)
    gains = np.exp(-2 * (np.pi * width * radius) ** 2)
    if kind < 0.12:
        gains = _back_projected(shape, rng)
    elif kind < 0.2:  # a scanning detector's long memory
        radius = frequencies(shape, rng, log_uniform(rng, 0.001, 0.1))
        gains = 1 / np.sqrt(1 + (2 * np.pi * log_uniform(rng, 1.5, 20) * radius) ** 2)
        return np.sqrt(1 + log_uniform(rng, 1, 6) * gains**2) / 1.2
    elif kind < 0.4:
        gains = 1 / np.sqrt(1 + (2 * np.pi * width * radius) ** 2)
    elif kind < 0.5:
        gains = 1 / (1 + (radius / rng.uniform(0.15, 0.4)) ** 8)
    power = gains**2 / np.mean(gains**2) + log_uniform(rng, 1e-4, 1.5)
    return np.asarray(np.sqrt(power / power.mean()), np.float32)


def _back_projected(shape: Shape, rng: Generator) -> Host:
    """Return the gains of a ramp filter under a window, with more noise in some of the views."""
    radius = frequencies(shape, rng)
    streaks = frequencies(shape, rng, log_uniform(rng, 0.15, 1)) / (radius + 1e-3)
    window = np.exp(-2 * (np.pi * rng.uniform(0.35, 1.0) * radius) ** 2)
    gains = np.sqrt(radius + log_uniform(rng, 0.001, 0.03)) * window * streaks
    return np.asarray(gains / np.sqrt(np.mean(gains**2)), np.float32)


def _tomogram(x: Host, rng: Generator) -> Shot:
    """Tissue of low contrast in air, with the back-projected noise of the rays that cross it."""
    (height, width), body = x.shape, smooth_field(x.shape, rng)
    if rng.random() < 0.7:  # all of it is in view
        down, across = (np.linspace(-1, 1, side) / rng.uniform(0.5, 1.1) for side in x.shape)
        body = 0.3 * body + 1 - np.hypot.outer(down, across)
    inside = ndimage.gaussian_filter(1.0 * (body > rng.uniform(0, 0.4)), rng.uniform(0.6, 2))
    x = inside * (0.5 + log_uniform(rng, 0.04, 0.6) * ndimage.gaussian_filter(x, 0.8))
    views = max(x.shape)
    angles = (np.arange(views) + rng.random()) * np.pi / views
    op = ParallelBeam((height, width), angles, int(np.hypot(height, width)) + 2)
    depths = op.forward(inside.astype(np.float32))
    variances = np.exp(rng.uniform(1, 8) * depths / (depths.max() or 1))
    rays = np.sqrt(variances) * rng.standard_normal(depths.shape, np.float32)
    # A fan's rays, and the windows of a scanner's filter, leave less noise far from the object.
    gains = 1 + rng.uniform(0, 1.2) * ndimage.gaussian_filter(inside, views / 16)
    noise = gains * op.fbp(ndimage.gaussian_filter1d(rays, rng.uniform(0.3, 1.1)))
    noisy = x + log_uniform(rng, 0.005, 0.06) * noise / noise.std()
    if rng.random() < 0.5:  # scanners store nothing far below air
        noisy = noisy.clip(-rng.uniform(0, 0.03))
    law = _law("photon", gains * np.sqrt(op.adjoint(variances)))
    return Shot(mean_given(x, noisy), noisy, law, frozenset({"correlated"}))


def _white(x: Host, rng: Generator) -> Shot:
    noise: Host = rng.standard_normal(x.shape, np.float32)
    if rng.random() < 0.06:
        noise = rng.laplace(size=x.shape) if rng.random() < 0.5 else rng.uniform(-2, 2, x.shape)
    return Shot(x, x + _level(rng) * noise)


def _gaussian(x: Host, rng: Generator) -> Shot:
    """Noise that is correlated, or uneven, or both."""
    noise, chance, traits = rng.standard_normal(x.shape, np.float32), rng.random(), set()
    level, law, deviations = _level(rng), "even", np.ones_like(x)
    if chance < 0.8:
        noise, traits = filtered(noise, _correlation(x.shape, rng)), {"correlated"}
        level = min(level * 0.6, 0.2)
    if chance > 0.62:
        deviations = log_uniform(rng, 1.8, 8) ** smooth_field(x.shape, rng)
        law = _law("field", deviations)
    elif chance > 0.35:
        deviations = (x - x.min() + log_uniform(rng, 0.02, 0.5)) ** rng.uniform(0.2, 0.6)
        law = _law("photon", deviations)
    return Shot(x, x + level * deviations / deviations.mean() * noise, law, frozenset(traits))


def _photons(x: Host, rng: Generator) -> Shot:
    peak = log_uniform(rng, 0.12, 8) if rng.random() < 0.3 else log_uniform(rng, 4, 2000)
    expected = peak * (x.clip(0) + log_uniform(rng, 0.002, 0.5))
    counts, excess, traits = rng.poisson(expected).astype(np.float32), 1.0, set()
    if rng.random() < 0.3:  # a multiplier's pulses differ in height
        order = log_uniform(rng, 1, 6)
        counts, excess = rng.gamma(counts * order, 1 / order), 1 + 1 / order
    read = 0 if rng.random() < 0.35 else log_uniform(rng, 0.03, 3) * min(peak, 1) ** 0.5
    noise = counts - expected
    if rng.random() < 0.25:
        noise, traits = filtered(noise, _correlation(x.shape, rng)), {"correlated"}
    noise = noise + read * rng.standard_normal(x.shape, np.float32)
    law = _law("photon", np.sqrt(excess * expected + read**2))
    noisy = expected + noise if read or traits else counts
    return Shot(expected / peak, noisy / peak, law, frozenset(traits))


def _starlight(x: Host, rng: Generator) -> Shot:
    sky, read = log_uniform(rng, 1, 1000), log_uniform(rng, 0.3, 10)
    peak = np.sqrt(sky + read**2) * log_uniform(rng, 8, 3000)
    expected = sky + peak * x
    noisy = rng.poisson(expected) + read * rng.standard_normal(x.shape, np.float32)
    return Shot(expected / peak, noisy / peak, _law("photon", np.sqrt(expected + read**2)))


def _multiplier(x: Host, rng: Generator) -> Shot:
    """An analogue detector near one photon a pixel: uneven pulses, their tails, and saturation."""
    expected = x.clip(0) + log_uniform(rng, 0.01, 3)
    expected *= log_uniform(rng, 0.15, 6) / expected.mean()
    order, tail = log_uniform(rng, 1, 12), rng.uniform(-0.2, 0.55)
    both = np.stack([expected, rng.gamma(rng.poisson(expected) * order, 1 / order)])
    axis, tail = 1 + int(rng.random() < 0.8), max(tail, 0)
    both = np.sum([tail**n * np.roll(both, n, axis) for n in range(rng.integers(2, 6))], axis=0)
    clean, noisy = both
    if rng.random() < 0.6:
        full = (1 + clean.mean()) * log_uniform(rng, 0.8, 6)
        curve = np.tanh if rng.random() < 0.5 else lambda light: -np.expm1(-light)
        clean, noisy = full * curve(both / full)
        clean = mean_given(clean, noisy)
    noisy = noisy + log_uniform(rng, 0.005, 0.3) * rng.standard_normal(x.shape, np.float32)
    variances = mean_given(clean, clean + (noisy - clean) ** 2) - clean
    law = _law("photon", np.sqrt(variances.clip(1e-6)))
    return Shot(clean, noisy, law, frozenset({"correlated"} if tail > 0.12 else ()))


def _speckle(x: Host, rng: Generator) -> Shot:
    """Intensity or amplitude, or compressed further as in ultrasound and OCT."""
    looks, traits = 1.0 if rng.random() < 0.3 else log_uniform(rng, 1, 60), set()
    grain = rng.gamma(looks, 1 / looks, x.shape)
    if rng.random() < 0.5:
        waves = rng.standard_normal((2 * min(round(looks), 4), *x.shape), np.float32)
        grain = np.mean(filtered(waves, _correlation(x.shape, rng)) ** 2, axis=0)
        traits = {"correlated"}
    x, kind = x.clip(0) + log_uniform(rng, 0.01, 0.4), rng.random()
    if kind < 0.3:
        noise = np.log(grain + log_uniform(rng, 0.003, 0.2))
        noise = log_uniform(rng, 0.04, 0.4) * (noise - noise.mean()) / noise.std()
        return Shot(x, x + noise, "even", frozenset(traits))
    grain = grain ** (1 if kind < 0.65 else 0.5 if kind < 0.9 else 0.25)
    return Shot(x, x * grain / grain.mean(), _law("speckle", x), frozenset(traits))


def _rician(x: Host, rng: Generator) -> Shot:
    x = np.maximum(x - np.quantile(x, rng.uniform(0.15, 0.6)), 0)
    x = x / (x.max() or 1) + rng.uniform(0, 1) * (x > 0)
    parts, traits = rng.standard_normal((2, *x.shape), np.float32), {"rician"}
    if rng.random() < 0.25:
        parts = filtered(parts, _correlation(x.shape, rng))
        traits |= {"correlated"}
    level = log_uniform(rng, 0.02, 0.6)
    noisy = np.hypot(x + level * parts[0], level * parts[1])
    return Shot(mean_given(np.hypot(x, level), noisy), noisy, "even", frozenset(traits))


def _camera(x: Host, rng: Generator) -> Shot:
    """The brightness of a photograph. JPEG's blocks lie anywhere in half of them."""
    top, left = rng.integers(8, size=2) * rng.integers(2)
    x = np.pad(x * rng.uniform(0.1, 1) + rng.uniform(0, 0.3), ((top, 0), (left, 0)), "symmetric")
    tint = np.stack([1 - rng.uniform(0, 0.5) * smooth_field(x.shape, rng) for _ in range(3)], -1)
    camera = replace(Camera.at_random(rng), photons=log_uniform(rng, 100, 20_000))
    camera = replace(camera, quality=int(rng.integers(65, 100)))
    noisy, clean = (a[top:, left:].mean(axis=-1) for a in camera.shoot(x[..., None] * tint, rng))
    return Shot(clean, noisy, "even", frozenset({"correlated"}), spoiled=noisy > 0.99)


_KINDS = _white, _gaussian, _photons, _multiplier, _speckle, _rician, _camera, _tomogram
_SHARES = 0.21, 0.19, 0.20, 0.09, 0.07, 0.04, 0.09, 0.11


def _stored(found: Shot, rng: Generator) -> Shot:
    """Add what a detector and a file do: offsets of lines, hot pixels, clipping, rounding, JPEG."""
    noisy, clean, traits = found.noisy, found.clean, set(found.traits)
    level, offsets = float(found.noise.std()), np.zeros_like(noisy)
    for name, lines in ("row offsets", (len(noisy), 1)), ("column offsets", noisy.shape[1:]):
        if rng.random() < 0.045:
            offsets = offsets + level * log_uniform(rng, 0.2, 2.5) * rng.standard_normal(lines)
            traits.add(name)
    spoiled = np.zeros(noisy.shape, bool)
    if rng.random() < 0.35:
        low, high = np.quantile(noisy, [rng.uniform(0, 0.85) ** 3, 1 - log_uniform(rng, 1e-4, 0.5)])
        if high > low:
            noisy, spoiled = noisy.clip(low, high), clean > high - level
            if found.law in ("even", "field"):  # but few photons belong at the bottom
                spoiled |= clean < low + level
            spoiled &= spoiled.mean() < 0.9
            clean = mean_given(clean, noisy)
    low, step = noisy.min(), np.ptp(noisy) / rng.uniform(60, 255)
    if rng.random() < 0.5 and 0 < step < 2 * level:
        noisy = np.rint((noisy - low) / step)
        if rng.random() < 0.06:
            file, quality = io.BytesIO(), int(rng.integers(70, 92))
            Image.fromarray(noisy.astype(np.uint8)).save(file, "JPEG", quality=quality)
            noisy = np.asarray(Image.open(file), np.float32)
            traits |= {"correlated"} if level < 12 * step else set()
        noisy = noisy * step + low
    if rng.random() < 0.04:
        hot = rng.random(noisy.shape) < log_uniform(rng, 2e-4, 3e-3)
        offsets = offsets + hot * np.ptp(noisy) * log_uniform(rng, 0.5, 10)
    return Shot(clean, noisy + offsets, found.law, frozenset(traits), offsets, spoiled)


def _padded(found: Shot, rng: Generator) -> Shot:
    """Blank a part, as a mask, a caption or the edge of a field of view does."""
    field = smooth_field(found.clean.shape, rng)
    if (chance := rng.random()) < 0.3:
        field = np.indices(field.shape)[rng.integers(2)]
    elif chance < 0.45:  # all but the objects, as after a segmentation
        field = ndimage.gaussian_filter(found.clean, log_uniform(rng, 1, 5))
    elif chance < 0.6:  # tiles that are missing, or the gaps between a detector's modules
        tiles = np.indices(field.shape) // rng.integers(4, 40, (2, 1, 1))
        field = rng.random(field.shape)[*tiles]
    blank = field < np.quantile(field, rng.uniform(0.05, 0.7))
    low, high = found.noisy.min(), found.noisy.max()
    value = rng.choice([low, low, high, low - rng.uniform(0, 1) * (high - low)])
    if (chance := rng.random()) < 0.2:
        value = low + (high - low) * scenes.drawing(field.shape, rng)
    elif chance < 0.4:  # a scale of greys, in steps or without
        step = rng.choice([1, int(rng.integers(2, 30))])
        steps = np.indices(field.shape)[rng.integers(2)] // step
        value = low + (high - low) * steps / max(steps.max(), 1)
    clean, noisy = (np.where(blank, value, x) for x in (found.clean, found.noisy))
    offsets, spoiled = found.offsets * ~blank, found.spoiled | blank
    return replace(found, clean=clean, noisy=noisy, offsets=offsets, spoiled=spoiled)


def mean_given(clean: Host, noisy: Host) -> Host:
    """Return the mean of `noisy` as a smooth function of `clean`, which it depends on alone."""
    groups = np.array_split(np.argsort(clean, axis=None), max(min(clean.size // 500, 16), 2))
    knots, means = ([x.ravel()[group].mean() for group in groups] for x in (clean, noisy))
    shifted = clean + np.interp(clean, knots, np.subtract(means, knots))
    return np.asarray(shifted.clip(noisy.min(), noisy.max()))
