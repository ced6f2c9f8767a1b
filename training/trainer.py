"""One step of training the filters, the potentials and mu."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from mfoe._util.arrays import Host
from mfoe.model.weights import Weights
from training import deblurring
from training.examples import Blurred, Patches
from training.implicit import ImplicitDenoiser
from training.outer import Outer, process_share
from training.soap import Soap
from training.validation import denoising_psnr


class Trainer(Outer):
    """Trains a denoiser. Under torchrun, each process takes its share of every batch."""

    def __init__(self, denoiser: ImplicitDenoiser, images: Sequence[Host], device: str) -> None:
        self.denoiser, self.device = denoiser, device
        model, recipe = denoiser.model, denoiser.model.recipe
        self.examples = Patches(images, recipe)
        groups: list[dict[str, Any]] = [
            {"params": list(model.filters.parameters()), "rotate": True},
            {"params": list(model.mu.parameters())},
            {"params": [model.log_lam, *model.potential.parameters()]},
        ]
        optimizer = Soap(groups) if recipe.optimizer == "soap" else torch.optim.Adam(groups)
        rates = recipe.filter_rate, recipe.noise_rate, recipe.rate
        super().__init__(recipe, model, optimizer, rates)

    def accumulate_gradient(self) -> float:
        share, [(batch, blurred)] = process_share(), self.drawn()
        clean, noisy, sigma = (torch.tensor(part[share], device=self.device) for part in batch)
        self.optimizer.zero_grad()
        error = (self.denoiser(noisy, sigma) - clean).flatten(1)
        sizes = (
            error.abs().mean(dim=1)
            if self.recipe.loss == "l1"
            else error.square().mean(dim=1).sqrt()
        )
        loss = (sizes / sigma.sqrt()).sum() / self.recipe.batch
        loss.backward()
        return self._gathered(loss.detach() + self._deblur(blurred, share))

    def step(self) -> float:
        self._set_lam()
        return super().step()

    def export(self, training: Mapping[str, Any] | None = None) -> Weights:
        return self.denoiser.model.export(training=training)

    def validate(self, images: Sequence[Host]) -> float:
        weights = self.export()
        score = denoising_psnr(weights, images, self.recipe)
        if not self.recipe.blurred:
            return score
        return (score + deblurring.validation_psnr(weights, images, self.recipe)) / 2

    def _deblur(self, batch: Blurred | None, share: slice) -> float:
        """Add the gradient of this process's blurred patches, if it has any. Return their loss."""
        if batch is None or not range(self.recipe.blurred)[share]:
            return 0
        mine = Blurred(*(part[share] for part in batch))
        weight = self.recipe.blurred_weight / self.recipe.blurred
        return deblurring.add_gradient(self.denoiser.model, mine, weight, self.device)

    def _set_lam(self) -> None:
        """Raise lambda by equal factors, and leave the last fifth of the run to settle at it."""
        first, last = self.recipe.initial_lam, self.recipe.final_lam
        if last:
            risen = min(self.steps / (0.8 * self.recipe.steps), 1)
            self.denoiser.model.log_lam.data.fill_(math.log(first * (last / first) ** risen))
