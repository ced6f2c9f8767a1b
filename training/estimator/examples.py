"""Batches of simulated shots, with the truth for each of the noise estimator's outputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from mfoe._util.arrays import Host
from mfoe.model.estimator import network
from mfoe.model.estimator.features import CORE, MOST_CELLS, SIDE, Cells, windows
from mfoe.model.estimator.network import BANDS, LAWS, TRAITS, Estimator
from training.loader import Examples
from training.recipe import Recipe
from training.simulation.noises import Shot, shot

SPARSE_CELLS = 11  # in some batches, so that they leave gaps as those of a large image do
INTERVAL = 250  # new batches between two uses of one
LEAST_VARIANCE = 1e-3  # of the features' unit: less noise than this counts as this much


class Batch(NamedTuple):
    """The network's inputs, and the truth for each of its `Outputs`."""

    features: Any
    brightness: Any
    variances: Any
    intact: Any
    variance: Any
    laws: Any
    traits: Any
    shape: Any
    strength: Any = math.nan  #: known only where an earlier network vouches for it

    @classmethod
    def of(cls, shots: Sequence[Shot], most: int = MOST_CELLS) -> "Batch":
        """Describe shots of one shape, by at `most` so many cells a side."""
        cells = Cells.of(np.stack([one.noisy for one in shots], dtype=np.float32), most)
        noise = np.stack([one.noise for one in shots])
        whole = np.stack([np.broadcast_to(one.spoiled, one.noisy.shape) for one in shots]) == 0
        energy = (noise / cells.span) ** 2 / np.exp(cells.log_unit)
        variances, intact = (
            windows(a, most)[..., : CORE**2].mean(axis=-1) for a in (energy, whole)
        )
        variance = np.sum(energy * whole, axis=(1, 2)) / np.maximum(whole.sum(axis=(1, 2)), 1)
        parts = (
            cells.features,
            cells.brightness,
            np.log(variances + LEAST_VARIANCE),
            intact**4,
            np.log(variance + LEAST_VARIANCE),
            [[one.law == law for law in LAWS] for one in shots],
            [[trait in one.traits for trait in TRAITS] for one in shots],
            _shape(noise),
        )
        return cls(*(np.asarray(part, np.float32) for part in parts))


def _shape(noise: Host) -> Host:
    """Measure the estimator's `SHAPE`, on noise whose level is made even."""
    local = ndimage.uniform_filter(noise**2, (0, SIDE, SIDE)).clip(0)
    even = noise / np.sqrt(local + 0.3 * local.mean(axis=(1, 2), keepdims=True) + 1e-20)
    even = (even / (even.std(axis=(1, 2), keepdims=True) + 1e-20)).astype(np.float32)
    power = np.abs(fft.rfft2(even, norm="ortho")) ** 2
    down, across = np.fft.fftfreq(noise.shape[1])[:, None], np.fft.rfftfreq(noise.shape[2])
    ring = np.digitize(np.hypot(down, across), BANDS)
    sector = np.rint(np.arctan2(down, across) / (np.pi / 4)) % 4
    bands = [power[:, ring == band].mean(axis=1) for band in range(1, len(BANDS))]
    middle = (ring > 1) & (ring < len(BANDS))
    direction = np.max([power[:, middle & (sector == s)].mean(axis=1) for s in range(4)], axis=0)
    tail = np.mean(np.square(even**2), axis=(1, 2)) / 3
    return np.log(np.stack([*bands, direction, tail], axis=1) + 1e-2)


@dataclass
class ShotBatches(Examples):
    """A batch costs three steps to simulate, so each is used `reuse` times, at long intervals."""

    images: Sequence[Host]
    recipe: Recipe
    start: Estimator | None
    share: slice

    def __getitem__(self, number: int) -> tuple[Batch, int]:
        shots, count = draw_shots(self.images, self.recipe, number, self.share)
        batch = Batch.of(shots, SPARSE_CELLS if number % 3 == 0 else MOST_CELLS)
        if self.start is None:
            return batch, count
        # Keep the strength that the start had from many solves, where it has the level right.
        found = network.forward(self.start.layers, batch.features, batch.brightness)
        right = abs(found.variance - batch.variance) < 0.5
        return batch._replace(strength=np.where(right, found.strength[:, 0], np.nan)), count

    def keys(self, step: int) -> list[int]:
        newest, use = divmod(step, self.recipe.reuse)
        return [newest - min(use * INTERVAL, newest * use // self.recipe.reuse)]

    def reused(self, key: int, step: int) -> bool:
        return key >= step // self.recipe.reuse - (self.recipe.reuse - 1) * INTERVAL


def draw_shots(
    images: Sequence[Host], recipe: Recipe, number: int, share: slice = slice(None)
) -> tuple[list[Shot], int]:
    """Return a share of a batch's shots, and how many it has in all."""
    rng = np.random.default_rng([recipe.seed, number])
    sides = recipe.patch * np.exp(rng.uniform(-1.2, 0.8) + rng.normal(0, 0.15, 2))
    height, width = (max(8 * round(side / 8), SIDE + CORE) for side in sides)
    count = max(round(recipe.batch * (recipe.patch**2 / (height * width)) ** 0.75), 1)
    seeds = ([recipe.seed, number, slot + 1] for slot in range(count)[share])
    return [shot(images, (height, width), np.random.default_rng(s)) for s in seeds], count
