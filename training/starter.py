"""Trains the starter, which `mfoe.model.starter` defines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mfoe._util.arrays import Host
from mfoe._util.metrics import psnr
from mfoe.estimate.weights import weights_for
from mfoe.model import starter
from mfoe.model.starter import Starter
from training.examples import draw_batch
from training.guide.network import Convolutions
from training.loader import Examples
from training.outer import Outer, process_share
from training.recipe import Recipe
from training.simulation.problems import blind_denoising
from training.simulation.scenes import crop
from training.soap import Soap

REFRESH = 40  # steps between the optimizer's changes of basis
CAMERA_TURN = 8  # in colour, one step in so many has a camera's noise
# With any noise, this share of a batch is from diagnosed shots. They are slow, so are reused.
SHOTS, STEPS_A_SHOT, FIRST_SHOTS, KEPT_SHOTS = 0.25, 2, 16, 256
VALIDATION_SIGMA = 25 / 255


@dataclass
class StarterExamples(Examples):
    """A step has some patches of its own, and with any noise, parts of shots from a pool."""

    images: Sequence[Host]
    recipe: Recipe

    def __getitem__(self, key: tuple[str, int]) -> tuple[Any, ...]:
        (kind, number), recipe = key, self.recipe
        if kind == "shot":
            rng = np.random.default_rng([recipe.seed, number, 3])
            weights = weights_for(None, recipe.channels)._unguided
            clean, problem, parameters = blind_denoising(
                weights, self.images, 2 * recipe.patch, rng
            )
            return np.stack([clean, problem.y]), parameters.sigma
        if recipe.noise != "any" and recipe.channels == 3 and number % CAMERA_TURN == 0:
            recipe = replace(recipe, noise="camera")
        return draw_batch(self.images, replace(recipe, batch=recipe.batch - self._shots), number)

    def keys(self, step: int) -> list[tuple[str, int]]:
        pool = self._pool(step)
        numbers = np.random.default_rng([self.recipe.seed, step, 2]).choice(pool, self._shots)
        return [("patches", step), *(("shot", int(number)) for number in numbers)]

    def reused(self, key: tuple[str, int], step: int) -> bool:
        return key[0] == "shot" and key[1] in self._pool(step)

    def batch(self, step: int, drawn: Sequence[Any]) -> list[Host]:
        """Return clean patches, noisy ones and their levels, given the examples of a step."""
        rng, (patches, *shots) = np.random.default_rng([self.recipe.seed, step, 4]), drawn
        parts = [
            (*np.rot90(crop(pair, self.recipe.patch, rng), int(rng.integers(4)), (2, 3)), sigma)
            for pair, sigma in shots
        ]
        return list(map(np.stack, zip(*zip(*patches, strict=True), *parts, strict=True)))

    @property
    def _shots(self) -> int:
        return round(SHOTS * self.recipe.batch) if self.recipe.noise == "any" else 0

    def _pool(self, step: int) -> range:
        newest = step // STEPS_A_SHOT + FIRST_SHOTS
        return range(max(newest - KEPT_SHOTS, 0), newest)


class StarterTrainer(Outer):
    """Fits the network to clean patches, so that it is tied to no one regularizer."""

    examples: StarterExamples

    def __init__(self, recipe: Recipe, images: Sequence[Host], device: str) -> None:
        self.examples, self.device = StarterExamples(images, recipe), device
        shapes = starter.layer_shapes(recipe.channels, recipe.starter_widths)
        self.network = Convolutions(shapes, recipe.seed).to(device)
        optimizer = Soap.for_layers(self.network, REFRESH)
        super().__init__(recipe, self.network, optimizer, (recipe.rate, recipe.rate))

    def accumulate_gradient(self) -> float:
        batch = (part[process_share()] for part in self.examples.batch(self.steps, self.drawn()))
        clean, y, sigma = (torch.tensor(part, device=self.device).float() for part in batch)
        found = starter.noise(self.network.through, starter.picture(y, sigma), y.shape[2:])
        errors = found - (y - clean) / sigma[:, None, None, None]
        loss = errors.square().mean(dim=(1, 2, 3)).sqrt().sum() / self.recipe.batch
        self.optimizer.zero_grad()
        loss.backward()
        return self._gathered(loss.detach())

    def export(self, training: Mapping[str, Any] | None = None) -> Starter:
        return Starter(self.network.export(), training or {})

    def validate(self, images: Sequence[Host]) -> float:
        guess, rng, sigma = self.export(), np.random.default_rng(0), np.array([VALIDATION_SIGMA])
        noisy = (x + VALIDATION_SIGMA * rng.standard_normal(x.shape, np.float32) for x in images)
        scores = (psnr(guess(y[None], sigma)[0], x) for x, y in zip(images, noisy, strict=True))
        return float(np.mean(list(scores)))
