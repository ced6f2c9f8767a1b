"""Trains the starter, which `mfoe.model.starter` defines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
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
from training.guide.shots import diagnosed
from training.outer import Outer, process_share
from training.recipe import Recipe
from training.soap import Soap

REFRESH = 40  # steps between the optimizer's changes of basis
CAMERA_TURN = 8  # in colour, one step in so many has a camera's noise
# With any noise, this share of a batch is from diagnosed shots. They are slow, so are reused.
SHOTS, STEPS_A_SHOT, FIRST_SHOTS, KEPT_SHOTS = 0.25, 2, 16, 256
VALIDATION_SIGMA = 25 / 255


class StarterTrainer(Outer):
    """Fits the network to clean patches, so that it is tied to no one regularizer."""

    def __init__(self, recipe: Recipe, images: Sequence[Host], device: str) -> None:
        self.images, self.device = images, device
        self.shot = lru_cache(KEPT_SHOTS)(self._shot)
        shapes = starter.layer_shapes(recipe.channels, recipe.starter_widths)
        self.network = Convolutions(shapes, recipe.seed).to(device)
        optimizer = Soap.for_layers(self.network, REFRESH)
        super().__init__(recipe, self.network, optimizer, (recipe.rate, recipe.rate))

    def accumulate_gradient(self) -> float:
        clean, y, sigma = (part[process_share()] for part in self._batch())
        parts = starter.picture(y, sigma), (y - clean) / sigma[:, None, None, None]
        planes, noise = (torch.tensor(a, device=self.device).float() for a in parts)
        errors = starter.noise(self.network.through, planes, y.shape[2:]) - noise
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

    def _batch(self) -> list[Host]:
        """Return clean patches, noisy ones and their levels. The seed and the step decide them."""
        recipe = self.recipe
        if recipe.noise != "any":
            camera = recipe.channels == 3 and self.steps % CAMERA_TURN == 0
            recipe = replace(recipe, noise="camera") if camera else recipe
            return list(draw_batch(self.images, recipe, self.steps))
        rng, shots = np.random.default_rng([recipe.seed, self.steps, 2]), []
        newest = self.steps // STEPS_A_SHOT + FIRST_SHOTS
        for number in rng.integers(
            max(newest - KEPT_SHOTS, 0), newest, round(SHOTS * recipe.batch)
        ):
            pair, sigma = self.shot(int(number))
            top, left = rng.integers(pair.shape[-1] - recipe.patch + 1, size=2)
            pair = pair[..., top : top + recipe.patch, left : left + recipe.patch]
            shots.append((*np.rot90(pair, int(rng.integers(4)), (2, 3)), sigma))
        white = draw_batch(
            self.images, replace(recipe, batch=recipe.batch - len(shots)), self.steps
        )
        return list(map(np.stack, zip(*zip(*white, strict=True), *shots, strict=True)))

    def _shot(self, number: int) -> tuple[Host, float]:
        rng = np.random.default_rng([self.recipe.seed, number, 3])
        weights = weights_for(None, self.recipe.channels)._unguided
        clean, problem, parameters = diagnosed(weights, self.images, 2 * self.recipe.patch, rng)
        return np.stack([clean, problem.y]), parameters.sigma
