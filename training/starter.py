"""Trains the starter, which `mfoe.model.starter` defines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfoe._util.arrays import Host
from mfoe._util.metrics import psnr
from mfoe.model import starter
from mfoe.model.starter import Starter
from training.examples import draw_batch
from training.guide.network import Convolutions
from training.outer import Outer, process_share
from training.recipe import Recipe
from training.soap import Soap

REFRESH = 40  # steps between the optimizer's changes of basis
CAMERA_TURN = 8  # in colour, one step in so many has a camera's noise
VALIDATION_SIGMA = 25 / 255


class StarterTrainer(Outer):
    """Fits the network to clean patches, so that it is tied to no one regularizer."""

    def __init__(self, recipe: Recipe, images: Sequence[Host], device: str) -> None:
        self.images, self.device = images, device
        shapes = starter.layer_shapes(recipe.channels, recipe.starter_widths)
        self.network = Convolutions(shapes, recipe.seed).to(device)
        optimizer = Soap.for_layers(self.network, REFRESH)
        super().__init__(recipe, self.network, optimizer, (recipe.rate, recipe.rate))

    def accumulate_gradient(self) -> float:
        camera = self.recipe.channels == 3 and self.steps % CAMERA_TURN == 0
        recipe = replace(self.recipe, noise="camera") if camera else self.recipe
        clean, y, sigma = (a[process_share()] for a in draw_batch(self.images, recipe, self.steps))
        parts = starter.picture(y, sigma), (y - clean) / sigma[:, None, None, None]
        planes, noise = (torch.tensor(a, device=self.device).float() for a in parts)
        errors = starter.noise(self.network.through, planes, y.shape[2:]) - noise
        loss = errors.square().mean(dim=(1, 2, 3)).sqrt().sum() / recipe.batch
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
