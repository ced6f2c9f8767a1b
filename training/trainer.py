"""The outer problem: one step of it, and the state that a checkpoint holds."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from mfoe._util.arrays import Host
from training import deblurring
from training.examples import Blurred, draw_batch, draw_blurred
from training.implicit import ImplicitDenoiser
from training.recipe import Recipe
from training.soap import Soap


class Trainer:
    """Trains a denoiser. Under torchrun, each process takes its share of every batch."""

    def __init__(self, denoiser: ImplicitDenoiser, images: Sequence[Host], device: str) -> None:
        self.denoiser, self.images, self.device = denoiser, images, device
        model = denoiser.model
        self.recipe: Recipe = model.recipe
        groups: list[dict[str, Any]] = [
            {"params": list(model.filters.parameters()), "rotate": True},
            {"params": list(model.mu.parameters())},
            {"params": [model.log_lam, *model.potential.parameters()]},
        ]
        self.optimizer = (
            Soap(groups) if self.recipe.optimizer == "soap" else torch.optim.Adam(groups)
        )
        self.steps = 0
        self.typical_norm = math.inf

    def accumulate_gradient(self) -> float:
        """Leave the gradient of this step's batch in the parameters, and return its loss."""
        share = slice(None)
        if distributed.is_initialized():
            share = slice(distributed.get_rank(), None, distributed.get_world_size())
        batch = draw_batch(self.images, self.recipe, self.steps)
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
        loss = loss.detach() + self._deblur(share)
        if distributed.is_initialized():
            for tensor in loss, *self._gradients():
                distributed.all_reduce(tensor)
        return float(loss)

    def step(self) -> float:
        """Take a step, and return its loss: NaN if it was not finite, and so was skipped."""
        self._set_lam()
        loss = self.accumulate_gradient()
        norm = math.hypot(*(float(gradient.norm()) for gradient in self._gradients()))
        finite = math.isfinite(loss) and math.isfinite(norm)
        if finite:
            if self.recipe.optimizer == "soap":
                self._clip(norm)
            rates = self.recipe.filter_rate, self.recipe.noise_rate, self.recipe.rate
            for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
                group["lr"] = rate * self._decay()
            self.optimizer.step()
            # The filters' scale is divided out, so this only keeps their steps from shrinking.
            filters = self.optimizer.param_groups[0]
            for factor in filters["params"]:
                factor.data *= 1 - filters["lr"] * self.recipe.weight_decay
        self.steps += 1
        return loss if finite else math.nan

    def state(self) -> dict[str, Any]:
        """Return all that `restore` needs to go on exactly as this trainer would."""
        return {
            "model": self.denoiser.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "steps": self.steps,
            "typical_norm": self.typical_norm,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a `state`."""
        # Not load_state_dict: a fine-tuned model's tables have the sizes of its weights file.
        for name, tensor in self.denoiser.model.state_dict(keep_vars=True).items():
            tensor.data = state["model"][name]
        self.optimizer.load_state_dict(state["optimizer"])
        self.steps, self.typical_norm = state["steps"], state["typical_norm"]

    def _deblur(self, share: slice) -> float:
        """Add the gradient of this process's blurred patches, if it has any. Return their loss."""
        if not range(self.recipe.blurred)[share]:
            return 0
        batch = draw_blurred(self.images, self.recipe, self.steps)
        mine = Blurred(*(part[share] for part in batch))
        weight = self.recipe.blurred_weight / self.recipe.blurred
        return deblurring.add_gradient(self.denoiser.model, mine, weight, self.device)

    def _gradients(self) -> list[Tensor]:
        return [p.grad for p in self.denoiser.parameters() if p.grad is not None]

    def _clip(self, norm: float) -> None:
        """Cut a spike, from a nearly singular Hessian, down to twice the recent norms."""
        kept = min(norm, 2 * self.typical_norm)
        if kept < norm:
            for gradient in self._gradients():
                gradient *= kept / norm
        if kept > 0:
            first = math.isinf(self.typical_norm)
            self.typical_norm = kept if first else 0.9 * self.typical_norm + 0.1 * kept

    def _set_lam(self) -> None:
        """Raise lambda by equal factors, and leave the last fifth of the run to settle at it."""
        first, last = self.recipe.initial_lam, self.recipe.final_lam
        if last:
            risen = min(self.steps / (0.8 * self.recipe.steps), 1)
            self.denoiser.model.log_lam.data.fill_(math.log(first * (last / first) ** risen))

    def _decay(self) -> float:
        done = self.steps / self.recipe.steps
        if self.recipe.schedule == "steps":
            return 0.75 ** math.floor(10 * done)
        return min((self.steps + 1) / 10, 1) * (1 - done)
