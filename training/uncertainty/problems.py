"""Small random problems with a known truth, under the operators and noises that users have."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from mfoe._util.arrays import Host
from mfoe._util.linalg import random_array
from mfoe.operators import MRI, Blur, Downsample, Mask, ParallelBeam, column_mask
from training.examples import read_folder
from training.simulation import noises, scenes
from training.simulation.scenes import log_uniform
from training.simulation.volumes import draw_cube

SIDE, CUBE = 96, 36


@dataclass(frozen=True)
class Example:
    """The arguments of a solve, and what it should find."""

    clean: Host  #: NaN where it is not to be scored
    y: Host
    op: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    peaks: int = 20  #: how many samples its peaks give. They are rare, but are what is measured.


@dataclass(frozen=True)
class Sources:
    """Training images, with a first axis of channels."""

    photographs: list[Host]
    colour: list[Host]
    volumes: list[Host]
    cells: list[Host]

    @classmethod
    def read(cls, data: Path) -> "Sources":
        """Read the training folders of the data set."""
        return cls(
            read_folder(data / "natural/bsd400", 1, SIDE),
            read_folder(data / "natural/urban", 3, SIDE),
            read_folder(data / "volumes/train", 1, CUBE, 3),
            read_folder(data / "microscopy/train_clean", 1, SIDE),
        )

    def picture(self, side: int, rng: Generator) -> Host:
        """Return a part of a photograph, or now and then any other scene."""
        if rng.random() < 0.3:
            return scenes.scene(self.photographs, (side, side), rng)
        return scenes.piece(self.photographs, (side, side), rng.choice([1, 1, 1.5]), rng)

    def scan(self, rng: Generator) -> Host:
        """Return a part of a slice, or a photograph of low contrast inside an outline."""
        while rng.random() < 0.6:
            volume = np.moveaxis(
                self.volumes[rng.integers(len(self.volumes))], rng.integers(1, 4), 1
            )
            plane = volume[:, int(rng.uniform(0.2, 0.8) * volume.shape[1])]
            x = scenes.piece([plane], (SIDE, SIDE), rng.uniform(0.8, 1.8), rng)
            if x.std() > 0.03:
                return np.asarray(x / x.max())
        down, across = (np.linspace(-1, 1, SIDE) / rng.uniform(0.7, 1.4) for _ in range(2))
        body = np.hypot.outer(down, across) + 0.4 * scenes.smooth_field((SIDE, SIDE), rng) < 1.1
        x = scenes.piece(self.photographs, (SIDE, SIDE), rng.uniform(1, 2.5), rng)
        contrast = rng.uniform(0.3, 1)
        return np.asarray(ndimage.gaussian_filter(body * (1 + contrast * (x - 1)), 0.6))


def draw(sources: Sources, task: str, number: int) -> Example:
    """Return the problem of this number. The kinds take turns."""
    found = KINDS[task][number % len(KINDS[task])](sources, np.random.default_rng(number))
    y = found.y.astype(np.complex64 if np.iscomplexobj(found.y) else np.float32)
    return replace(found, y=y)


def _noisy(y: Host, rng: Generator, low: float = 0.004, high: float = 0.04) -> Host:
    return y + log_uniform(rng, low, high) * random_array(rng, y.shape, np.iscomplexobj(y))


def _white(sources: Sources, rng: Generator) -> Example:
    x = sources.picture(SIDE, rng) if rng.random() < 0.8 else sources.scan(rng)
    return Example(x, _noisy(x, rng, 0.015, 0.2))


def _kept(sources: Sources, rng: Generator) -> Example:
    return replace(_white(sources, rng), options={"keep_flux": True})


def _any_noise(sources: Sources, rng: Generator) -> Example:
    while True:
        shot = noises.shot(sources.photographs, (SIDE, SIDE), rng)
        if shot.traits <= {"correlated"} and not np.any(shot.offsets):
            return Example(shot.clean, noises.with_structured_noise(shot, rng))


def _enlarged(sources: Sources, rng: Generator) -> Example:
    """The noise is enlarged with the scene, by zero-filling or by interpolation."""
    x, factor = sources.scan(rng), max(log_uniform(rng, 0.75, 5), 1)
    if rng.random() < 0.25:
        small = scenes.piece(sources.photographs, (int(SIDE / factor) + 1,) * 2, 1, rng)
        order, pair = int(rng.choice([1, 3])), (small, _noisy(small, rng, 0.02, 0.12))
        x, y = (ndimage.zoom(a, factor, order=order)[:SIDE, :SIDE] for a in pair)
        return Example(x, y)
    band = np.abs(fft.fftfreq(SIDE)) <= 0.5 / factor
    noise = factor * log_uniform(rng, 0.015, 0.1) * random_array(rng, x.shape, True)
    x = _noisy(x, rng, 0.003, 0.03)  # a real scan has some grain
    x, y = (np.abs(fft.ifft2(fft.fft2(a) * np.outer(band, band))) for a in (x, x + noise))
    # In air, the error is the floor of the magnitude, which is no matter of chance.
    return Example(np.where(x > min(2 * np.std(y - x), np.median(x)), x, np.nan), y)


def _cells(sources: Sources, rng: Generator) -> Example:
    """The truth is the mean of many shots, so it holds the sensor's fixed pattern."""
    x = scenes.piece(sources.cells, (SIDE, SIDE), rng.choice([1, 1, 1.5]), rng)
    x = np.maximum(x - np.quantile(x, rng.uniform(0, 0.4)), 0)
    x = log_uniform(rng, 4, 200) * (x / (x.max() or 1) + log_uniform(rng, 0.01, 0.3))
    x = (x + log_uniform(rng, 0.03, 0.3) * np.sqrt(x) * rng.standard_normal(x.shape)).clip(0)
    noise = rng.poisson(x) - x
    if rng.random() < 0.4:  # a slow amplifier
        noise = ndimage.gaussian_filter1d(noise, rng.uniform(0.4, 0.9))
    return Example(x, x + noise + rng.normal(0, log_uniform(rng, 0.05, 2), x.shape))


def _points(sources: Sources, rng: Generator) -> Example:
    """Stars, or spots on a cell, from those that the noise hides to bright ones."""
    sky, width = log_uniform(rng, 3, 300), rng.uniform(0.8, 2)
    faintest = log_uniform(rng, 2.5, 40) * math.sqrt(4 * math.pi * sky) * width
    places = rng.random((SIDE, SIDE)) < log_uniform(rng, 1e-3, 4e-3)
    fluxes = faintest * log_uniform(rng, 1, 30) ** rng.random(places.shape) ** 3
    x = sky + ndimage.gaussian_filter(places * fluxes, width)
    if rng.random() < 0.3:
        x = x + sky * scenes.piece(sources.cells, x.shape, rng.uniform(1, 3), rng)
    return Example(x, rng.poisson(x), peaks=150)


def _film(sources: Sources, rng: Generator) -> Example:
    """A still scene, parts of which light up and fade."""
    still = 0.2 + scenes.piece(sources.cells, (CUBE, CUBE), 1, rng)
    onsets = ndimage.gaussian_filter(rng.standard_normal((12, CUBE, CUBE)), (0, 3, 3))
    active = signal.lfilter([1], [1, -rng.uniform(0.3, 0.8)], onsets > 2.2 * onsets.std(), axis=0)
    x = log_uniform(rng, 5, 100) * still * (1 + rng.uniform(0, 0.8) * active)
    return Example(x, rng.poisson(x), None, {"ndim": 3})


def _colour(sources: Sources, rng: Generator) -> Example:
    image = sources.colour[rng.integers(len(sources.colour))]
    top, left = rng.integers(np.array(image.shape[1:]) - 64)
    x = image[:, top : top + 64, left : left + 64]
    return Example(x, _noisy(x, rng, 0.02, 0.2), None, {"channel_axis": 0})


def _blurred(x: Host, psf: Host, rng: Generator, stated: Host | None = None) -> Example:
    y = signal.fftconvolve(x, psf / psf.sum(), "valid")
    if rng.random() < 0.2:
        peak = log_uniform(rng, 100, 5000)
        y = rng.poisson(peak * y.clip(0)) / peak
    stated = psf if stated is None else stated
    inside = tuple(slice(side // 2, -(side // 2)) for side in psf.shape)
    return Example(x[inside], _noisy(y, rng, 0.003, 0.03), Blur(stated / stated.sum(), y.shape))


def _gaussian(widths: Any, reach: int) -> Host:
    point = np.pad(np.ones((1,) * len(widths)), reach)
    return np.asarray(ndimage.gaussian_filter(point, widths, mode="constant"))


def _defocus(sources: Sources, rng: Generator) -> Example:
    psf = _gaussian(rng.uniform(0.8, 2.4) * rng.lognormal(0, 0.1, 2), 7)
    return _blurred(sources.picture(SIDE + 14, rng), psf, rng)


def _shake(sources: Sources, rng: Generator) -> Example:
    """A third of these PSFs are only nearly right, as measured ones are."""
    path = np.cumsum(np.exp(1j * (np.cumsum(rng.normal(0, 0.25, 60)) + rng.uniform(0, 7))))
    path = (path - path.mean()) * rng.uniform(3, 8) / np.abs(path - path.mean()).max()
    trail = np.histogram2d(path.real, path.imag, 19, [[-9.5, 9.5]] * 2)[0]
    psf = ndimage.gaussian_filter(trail, rng.uniform(0.3, 0.7))
    stated = psf * rng.lognormal(0, 0.25, psf.shape) if rng.random() < 1 / 3 else None
    return _blurred(sources.picture(SIDE + 18, rng), psf, rng, stated)


def _holes(sources: Sources, rng: Generator) -> Example:
    x = sources.picture(SIDE, rng)
    if (chance := rng.random()) < 0.2:
        coarse = Downsample(2, x.shape)
        return Example(x, _noisy(coarse.forward(x), rng), coarse)
    field = ndimage.gaussian_filter(rng.random(x.shape), 2 if chance < 0.4 else 0)
    kept = field < np.quantile(field, rng.uniform(0.7 if chance < 0.4 else 0.15, 0.9))
    return Example(x, _noisy(x, rng) * kept, Mask(kept))


def _mri(sources: Sources, rng: Generator) -> Example:
    x, acceleration = sources.scan(rng), int(rng.integers(2, 8))
    mask = column_mask(x.shape, acceleration, 0.4 / acceleration, seed=int(rng.integers(1000)))
    if (chance := rng.random()) < 0.65:
        op = MRI(mask, real=chance < 0.4)
    else:
        wires = 1.5 * np.exp(2j * np.pi * (np.arange(4) + rng.random()) / 4)[:, None, None]
        fields = wires / (np.linspace(-1, 1, SIDE) + 1j * np.linspace(-1, 1, SIDE)[:, None] - wires)
        op = MRI(mask, (fields / np.linalg.norm(fields, axis=0)).astype(np.complex64))
        x = x * np.exp(2j * scenes.smooth_field(x.shape, rng))
    return Example(x, _noisy(op.forward(x), rng, 0.003, 0.03) * mask, op)


def _ct(sources: Sources, rng: Generator) -> Example:
    x, views, pitch = sources.scan(rng), int(log_uniform(rng, 10, 60)), rng.choice([1.0, 2.0])
    angles = (np.arange(views) + rng.random()) * np.pi / views
    op = ParallelBeam(x.shape, angles, math.ceil(SIDE * 2**0.5 / pitch), spacing=pitch)
    return Example(x, _noisy(op.forward(x), rng, 0.05, 0.6), op)


def _cube(sources: Sources, rng: Generator) -> Host:
    return draw_cube([*sources.volumes, *sources.photographs[:50]], CUBE, rng)[0, :16]


def _volume(sources: Sources, rng: Generator) -> Example:
    x = _cube(sources, rng)
    return Example(x, _noisy(x, rng, 0.02, 0.15), None, {"ndim": 3})


def _blurred_volume(sources: Sources, rng: Generator) -> Example:
    return _blurred(_cube(sources, rng), _gaussian(rng.uniform(0.7, 1.3, 3), 3), rng)


_IMAGES = _white, _any_noise, _enlarged, _cells, _points, _any_noise, _enlarged
#: The kinds of problem that each calibration is fitted to.
KINDS: dict[str, tuple[Callable[[Sources, Generator], Example], ...]] = {
    "denoising": (
        *_IMAGES * 5,
        *(_kept, _points, _enlarged) * 2,
        _colour,
        _volume,
        _film,
        _colour,
        _volume,
    ),
    "inverse": (*(_defocus, _shake, _holes, _mri, _ct) * 3, _blurred_volume),
}
