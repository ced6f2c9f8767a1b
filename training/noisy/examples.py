"""Pairs of a noisy patch and its target, from noisy frames alone.

Where a scene was shot again, the other shots are the target (Noise2Noise: Lehtinen et al. 2018).
Otherwise the denoised frame stands for a clean one, and gets new noise like its own (iterative data
refinement: Zhang et al. 2022). On validation images, predicting held-out pixels gained as much in
OCT but lost 0.6 dB in widefield, and training on Stein's estimate of the risk lost 1 dB and more.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from mfoe._util.arrays import Host
from training.loader import Examples
from training.noisy.frames import Frame
from training.recipe import Recipe

# The least share of patches with their own noise, whose tails the drawn noise lacks.
REAL = 0.15
# A denoised frame is shrunk by a factor in this range and turned by up to this angle, in radians.
ZOOM, TURN = (0.9, 1.4), 0.4
CONTRAST, LEVEL = 0.15, 0.03  # the relative spreads of its contrast and of its noise's level


@dataclass
class NoisyExamples(Examples):
    """A step's example is its noisy patches, their targets, each pixel's weight, and the levels."""

    frames: Sequence[Frame]
    recipe: Recipe
    share: slice  #: of each batch

    def __getitem__(self, step: int) -> list[Host]:
        areas, patches = np.array([frame.y.size for frame in self.frames]), []
        for slot in range(self.recipe.batch)[self.share]:
            rng = np.random.default_rng([self.recipe.seed, step, slot])
            frame = self.frames[rng.choice(len(areas), p=areas / areas.sum())]
            real = rng.random() < max(frame.repeated.mean(), REAL)
            y, target, weight = (_real if real else _simulated)(frame, self.recipe.patch, rng)
            patches.append((y, target, weight / frame.error, frame.sigma))
        return [np.array(part, np.float32) for part in zip(*patches, strict=True)]


def _weights(frame: Frame) -> Host:
    usable = frame.measured.astype(np.float32)
    usable[:, frame.band] = 0
    return usable * frame.slope


def _real(frame: Frame, side: int, rng: Generator) -> tuple[Host, ...]:
    """Return a part as it is, or turned by half a turn, which leaves the noise's spectrum alone."""
    sides = np.array(frame.y.shape[1:])
    top, left = np.minimum(rng.integers(-side // 2, sides - side // 2), sides - side).clip(0)
    part, turns = np.s_[:, top : top + side, left : left + side], 2 * int(rng.integers(2))
    lacking = (0, 0), *((0, n) for n in (side - sides).clip(0))
    y, target = (np.pad(a[part], lacking, "reflect") for a in (frame.y, frame.target))
    return tuple(
        np.rot90(a, turns, (1, 2)) for a in (y, target, np.pad(_weights(frame)[part], lacking))
    )


def _simulated(frame: Frame, side: int, rng: Generator) -> tuple[Host, ...]:
    """Return a part of the denoised frame with new noise, warped so that none is seen twice."""
    angle, zoom = rng.uniform(-TURN, TURN), np.exp(rng.uniform(*np.log(ZOOM)))
    matrix = zoom * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix *= rng.choice([-1, 1], 2)
    offset = rng.uniform(0, frame.y.shape[1:]) - matrix @ [side / 2, side / 2]

    def warped(image: Host, order: int) -> Host:
        options = {"output_shape": (side, side), "order": order, "mode": "mirror"}
        return np.array([ndimage.affine_transform(a, matrix, offset, **options) for a in image])

    clean = warped(frame.denoised, 3)
    noise = frame.noise.draw(clean, rng) * rng.lognormal(0, LEVEL)
    clean *= rng.lognormal(0, CONTRAST)
    return clean + noise, clean, warped(_weights(frame), 0)
