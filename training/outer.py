"""What every trainer does with its gradients, and the state that a checkpoint holds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributed, nn

from mfoe._util.arrays import Host
from mfoe.model.estimator.network import Estimator
from mfoe.model.starter import Starter
from mfoe.model.weights import Weights
from training.loader import Examples, load
from training.recipe import Recipe


class Outer(ABC):
    """The outer problem. The optimizer's first group decays, and each group has one of `rates`.

    A subclass writes the three abstract methods. To have workers make its examples, it sets
    `examples`, and calls `drawn` once in `accumulate_gradient`.
    """

    examples: Examples
    workers = 0  #: the processes that make the examples; with none, this one does
    keeps_best = True  #: whether a run keeps the weights that validate best, and not the last

    def __init__(
        self,
        recipe: Recipe,
        module: nn.Module,
        optimizer: torch.optim.Optimizer,
        rates: tuple[float, ...],
    ) -> None:
        self.recipe, self.module, self.optimizer, self.rates = recipe, module, optimizer, rates
        self.steps = 0
        self.typical_norm = math.inf
        self._loaded: Iterator[list[Any]] | None = None

    @abstractmethod
    def accumulate_gradient(self) -> float:
        """Leave the gradient of this step's batch in the parameters, and return its loss."""

    @abstractmethod
    def export(self, training: Mapping[str, Any] | None = None) -> Weights | Estimator | Starter:
        """Return the current weights."""

    @abstractmethod
    def validate(self, images: Sequence[Host]) -> float:
        """Return the current weights' PSNR on some images."""

    def drawn(self) -> list[Any]:
        """Return this step's examples, one for each of ``examples.keys(steps)``."""
        if self._loaded is None:
            steps = range(self.steps, self.recipe.steps)
            self._loaded = load(self.examples, steps, self.workers, self.prepare)
        return next(self._loaded)

    def prepare(self, example: Any) -> Any:
        """Finish a new example in this process, which has the device."""
        return example

    def step(self) -> float:
        """Take a step, and return its loss: NaN if it was not finite, and so was skipped."""
        loss = self.accumulate_gradient()
        norm = float(
            torch.stack([gradient.norm() for gradient in self._gradients()]).double().norm()
        )
        finite = math.isfinite(loss) and math.isfinite(norm)
        if finite:
            if self.recipe.optimizer == "soap":
                self._clip(norm)
            for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
                group["lr"] = rate * self._decay()
            self.optimizer.step()
            # The filters' scale is divided out, so there this only keeps the steps from shrinking.
            first = self.optimizer.param_groups[0]
            for parameter in first["params"]:
                if parameter.grad is not None:
                    parameter.data *= 1 - first["lr"] * self.recipe.weight_decay
        self.steps += 1
        if self.steps == self.recipe.steps:
            self._loaded = None  # which ends the workers
        return loss if finite else math.nan

    def state(self) -> dict[str, Any]:
        """Return all that `restore` needs to go on exactly as this trainer would."""
        return {
            "model": self.module.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "steps": self.steps,
            "typical_norm": self.typical_norm,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a `state`."""
        # Not load_state_dict: a fine-tuned model's tables have the sizes of its weights file.
        for name, tensor in self.module.state_dict(keep_vars=True).items():
            tensor.data = state["model"][name].to(tensor.device)
        self.optimizer.load_state_dict(state["optimizer"])
        self.steps, self.typical_norm = state["steps"], state["typical_norm"]
        self._loaded = None

    def _gathered(self, loss: Tensor) -> float:
        """Add up the processes' losses and gradients."""
        if distributed.is_initialized():
            for tensor in loss, *self._gradients():
                distributed.all_reduce(tensor)
        return float(loss)

    def _gradients(self) -> list[Tensor]:
        return [p.grad for p in self.module.parameters() if p.grad is not None]

    def _clip(self, norm: float) -> None:
        """Cut a spike, from a nearly singular Hessian, down to twice the recent norms."""
        kept = min(norm, 2 * self.typical_norm)
        if kept < norm:
            for gradient in self._gradients():
                gradient *= kept / norm
        if kept > 0:
            first = math.isinf(self.typical_norm)
            self.typical_norm = kept if first else 0.9 * self.typical_norm + 0.1 * kept

    def _decay(self) -> float:
        done = self.steps / self.recipe.steps
        if self.recipe.schedule == "steps":
            return 0.75 ** math.floor(10 * done)
        return min((self.steps + 1) / 10, 1) * (1 - done)


def process_share() -> slice:
    """Return the part of every batch that this process takes under torchrun."""
    if distributed.is_initialized():
        return slice(distributed.get_rank(), None, distributed.get_world_size())
    return slice(None)
