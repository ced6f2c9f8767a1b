"""Trains the noise estimator on the simulator's shots."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mfoe._util.arrays import Host
from mfoe.model.estimator import network
from mfoe.model.estimator.network import SHAPE, TRAITS, Estimator
from training.estimator import strength
from training.estimator.examples import Batch, ShotBatches, draw_shots
from training.outer import Outer, process_share
from training.recipe import Recipe
from training.soap import Soap

REFRESH = 40  # steps between the optimizer's changes of basis
VALIDATION_BATCHES = 12
RISK = 0.02  # the share of shots whose noise is weaker than even the network's doubt allows


class EstimatorTrainer(Outer):
    """A step takes about the pixels of ``recipe.batch`` patches, in shots of a random shape."""

    keeps_best = False  # only the last step fits the strength

    def __init__(self, recipe: Recipe, images: Sequence[Host], device: str) -> None:
        self.images, self.device = images, device
        self.start = Estimator.load(Path(recipe.estimator_from)) if recipe.estimator_from else None
        self.examples = ShotBatches(images, recipe, self.start, process_share())
        generator, layers = torch.Generator().manual_seed(recipe.seed), nn.ParameterDict()
        for name, shape in network.layer_shapes(recipe.estimator_width).items():
            gain = 0.1 if name.startswith(("add", "attend", "cells", "plane")) else 1
            gain *= name not in ("strength", "doubt")
            layers[name] = gain * torch.randn(shape, generator=generator) / math.sqrt(shape[0])
            layers[f"{name}_bias"] = torch.zeros(shape[1])
        for name, values in self.start.layers.items() if self.start else ():
            layers[name] = torch.tensor(values)
        self.layers = layers.to(device)
        super().__init__(recipe, layers, Soap.for_layers(layers, REFRESH), (recipe.rate,) * 2)

    def accumulate_gradient(self) -> float:
        self.optimizer.zero_grad()
        [(batch, count)] = self.drawn()
        loss = self._losses(batch).sum() / count
        loss.backward()
        return self._gathered(loss.detach())

    def restore(self, state: dict[str, Any]) -> None:
        """A checkpoint from before the last layer was added leaves that as it began."""
        for group, own in zip(
            state["optimizer"]["param_groups"], self.optimizer.param_groups, strict=True
        ):
            group["params"] += [-1] * (len(own["params"]) - len(group["params"]))
        super().restore(state | {"model": self.layers.state_dict() | state["model"]})

    def export(self, training: Mapping[str, Any] | None = None) -> Estimator:
        layers = {name: t.detach().cpu().numpy() for name, t in self.layers.items()}
        if self.steps == self.recipe.steps and self.start is None:
            recipe, rest = self.recipe, Estimator(layers)
            curves = list(strength.curves(rest, self.images, recipe.patch, recipe.solved_shots))
            layers = layers | (strength.fitted(rest, curves) if curves else {})
        return Estimator(layers, training or {})

    def validate(self, images: Sequence[Host]) -> float:
        """Return the loss in decibels, negated so that higher is better."""
        numbers = range(self.recipe.steps, self.recipe.steps + VALIDATION_BATCHES)
        batches = (Batch.of(draw_shots(images, self.recipe, n)[0]) for n in numbers)
        with torch.no_grad():
            losses = list(map(self._losses, batches))
        return -10 * math.log10(torch.cat(losses).mean())

    def _losses(self, batch: Batch) -> Tensor:
        truth = Batch(*(torch.as_tensor(part, device=self.device) for part in batch))
        found = network.forward(dict(self.layers), truth.features, truth.brightness)
        binary = functional.binary_cross_entropy_with_logits
        # The Gaussian likelihood makes the map a mean. Its slope is bounded, against outliers.
        excess = truth.variances - found.variances
        bounded = excess.clamp(max=3)
        cells = bounded.exp() * (1 + excess - bounded) - excess - 1
        cells = cells * (0.1 + truth.intact) + 0.3 * binary(
            found.intact, truth.intact, reduction="none"
        )
        # Absolute errors make the rest medians, which stay exactly white while that is likeliest.
        noisy = 1 - truth.traits[:, TRAITS.index("noiseless")]
        error = found.variance - truth.variance
        level = (error.abs() + 0.02).sqrt() - 0.02**0.5
        level = level + 0.8 * (error - 0.2).clamp(min=0)  # it is worse to take texture for noise
        shape = (found.shape - truth.shape).abs().mean(dim=1)
        law = functional.cross_entropy(found.laws, truth.laws, reduction="none")
        traits = binary(found.traits, truth.traits, reduction="none").sum(dim=1)
        strength = (found.strength[:, 0] - truth.strength.nan_to_num()).abs()
        strength = strength * truth.strength.isfinite()
        # The pinball loss makes the doubt a quantile of the error at middle frequencies.
        middle = SHAPE.index("middle")
        over = error + found.shape[:, middle] - truth.shape[:, middle]
        over = over.detach() - found.doubt[:, 0]
        doubt = over.clamp(min=0) - RISK * over
        rest = 2 * level + shape + 0.5 * law + 2 * strength + 2 * doubt
        return (2 * cells.mean(dim=(1, 2)) + rest) * noisy + 0.5 * traits
