"""Fine-tunes the pilot network and the guide for denoising together, on noisy images."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfoe.model import starter
from mfoe.model.guide import widths_of
from mfoe.model.weights import Weights
from training.checkpoint import weights_as_tensor
from training.guide.backward import backpropagate
from training.guide.examples import Example
from training.guide.network import Convolutions, Network
from training.noisy import validation
from training.noisy.examples import NoisyExamples
from training.noisy.frames import Frame, default_weights, frames_of, read_images
from training.outer import Outer, process_share
from training.recipe import Recipe

GUIDED = 1 / 3  # the share of a batch that the guide learns from. It takes half of a step's time.
# The weights are a running mean over this share of the steps so far. Those of single steps
# score 0.2 dB up and down in validation, which would then pick a lucky one.
AVERAGED = 0.15


def prepare(
    folders: Sequence[Path], start: Weights | None, recipe: Recipe, device: str
) -> tuple["NoisyTrainer", list[validation.Band]]:
    """Return the trainer for folders of noisy images, and what it validates on."""
    images = read_images(folders)
    start = start or default_weights(images)
    guide = start.guide
    if guide is None or not guide.any_noise or "denoising" not in guide.networks:
        raise ValueError(
            "--noisy tunes a guide for any noise, which these weights lack; leave out --init, or "
            "name weights that descend from general.npz or general-color.npz"
        )
    frames = frames_of(images, start, recipe.seed)
    trainer = NoisyTrainer(start, replace(recipe, channels=start.channels), frames, device)
    return trainer, validation.bands_of(frames, trainer.export())


class NoisyTrainer(Outer):
    """Leaves the filters, and the guide's other networks, as they are."""

    def __init__(
        self, start: Weights, recipe: Recipe, frames: Sequence[Frame], device: str
    ) -> None:
        assert start.guide is not None
        self.start, self.device = start, device
        self.examples = NoisyExamples(frames, recipe, process_share())
        pilot, guide = start._pilot.layers, start.guide.networks["denoising"]
        self.pilot = Convolutions(starter.layer_shapes(start.channels, widths_of(pilot)), 0)
        self.guide = Network(start, "denoising", widths_of(guide), 0)
        self.pilot.take_over(pilot)
        self.guide.take_over(guide)
        module = nn.ModuleDict({"pilot": self.pilot, "guide": self.guide}).to(device)
        # SOAP gains as much as Adam here, in half as much time again.
        groups = [{"params": network.parameters()} for network in module.values()]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        self.means = [copy.deepcopy(one, {id(start): start}) for one in (self.pilot, self.guide)]
        module["means"] = nn.ModuleList(self.means).requires_grad_(False)
        super().__init__(recipe, module, optimizer, (recipe.rate, recipe.rate / 2))

    def accumulate_gradient(self) -> float:
        """The loss is the pilot's squared distance to the targets, over the start's error."""
        (batch,) = self.drawn()
        y, target, weight, sigma = (torch.tensor(part, device=self.device) for part in batch)

        def loss_of(x: Tensor) -> Tensor:
            errors = weight[: len(x)] * (x - target[: len(x)]).square()
            return errors.flatten(1).mean(dim=1).sum() / self.recipe.batch

        self.optimizer.zero_grad()
        noise = starter.noise(self.pilot.through, starter.picture(y, sigma), y.shape[2:])
        pilot = y - sigma[:, None, None, None] * noise
        (loss := loss_of(pilot)).backward()
        count, ones = math.ceil(GUIDED * len(y)), torch.ones_like(y[:, :1])
        images = (
            a[:count].detach().contiguous() for a in (target, y, pilot, y - pilot, ones, ones)
        )
        guided = Example._make([*images, batch[3][:count].astype(float), np.ones(count)])
        backpropagate(self.guide, guided, loss_of, self.recipe)
        return self._gathered(loss.detach())

    def step(self) -> float:
        loss, share = super().step(), 1 / max(AVERAGED * self.steps, 1)
        for mean, network in zip(self.means, (self.pilot, self.guide), strict=True):
            for old, new in zip(mean.parameters(), network.parameters(), strict=True):
                old.lerp_(new.detach(), share)
        return loss

    def export(self, training: Mapping[str, Any] | None = None) -> Weights:
        assert self.start.guide is not None
        pilot, denoising = (mean.export() for mean in self.means)
        networks = {**self.start.guide.networks, "denoising": denoising}
        guide = replace(self.start.guide, networks=networks, pilot=pilot)
        return replace(self.start, guide=guide, training=training or {})

    def validate(self, images: Sequence[Any]) -> float:
        return validation.psnr(self.export(), images)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "start": weights_as_tensor(self.start)}
