"""Small random problems with a known truth, under the operators and noises that users have."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from mfoe._util.arrays import Host
from mfoe._util.linalg import random_array
from mfoe.operators import MRI, Blur, Downsample, Mask, ParallelBeam, column_mask
from training.examples import read_folder
from training.guide.shots import with_faint_noise
from training.simulation import noises, scenes
from training.simulation.scenes import log_uniform
from training.volumes import draw_cube

SIDE, CUBE = 96, 36


@dataclass(frozen=True)
class Example:
    """The arguments of a solve, and what it should find."""

    clean: Host
    y: Host
    op: Any = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Sources:
    """Training images, with a first axis of channels."""

    photographs: list[Host]
    colour: list[Host]
    volumes: list[Host]

    @classmethod
    def read(cls, data: Path) -> "Sources":
        """Read the training folders of the data set."""
        return cls(
            read_folder(data / "natural/bsd400", 1, SIDE),
            read_folder(data / "natural/urban", 3, SIDE),
            read_folder(data / "volumes/train", 1, CUBE, 3),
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


def draw(sources: Sources, number: int) -> Example:
    """Return the problem of this number. The kinds take turns."""
    found = KINDS[number % len(KINDS)](sources, np.random.default_rng(number))
    y = found.y.astype(np.complex64 if np.iscomplexobj(found.y) else np.float32)
    return Example(found.clean, y, found.op, found.options)


def _noisy(y: Host, rng: Generator, low: float = 0.004, high: float = 0.04) -> Host:
    return y + log_uniform(rng, low, high) * random_array(rng, y.shape, np.iscomplexobj(y))


def _white(sources: Sources, rng: Generator) -> Example:
    x = sources.picture(SIDE, rng) if rng.random() < 0.8 else sources.scan(rng)
    return Example(x, _noisy(x, rng, 0.015, 0.2))


def _any_noise(sources: Sources, rng: Generator) -> Example:
    while True:
        shot = noises.shot(sources.photographs, (SIDE, SIDE), rng)
        if shot.traits <= {"correlated"} and not np.any(shot.offsets):
            return Example(shot.clean, with_faint_noise(shot, rng))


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


def _volume(sources: Sources, rng: Generator) -> Example:
    x = draw_cube([*sources.volumes, *sources.photographs[:50]], CUBE, rng)[0, :16]
    if rng.random() < 0.7:
        return Example(x, _noisy(x, rng, 0.03, 0.15), None, {"ndim": 3})
    return _blurred(x, _gaussian(rng.uniform(0.7, 1.3, 3), 3), rng)


_INVERSE = _defocus, _shake, _holes, _mri, _ct
KINDS: tuple[Callable[[Sources, Generator], Example], ...]
KINDS = *(_white, _any_noise, *_INVERSE) * 2, _white, _any_noise, _any_noise, _colour, _volume
