"""Trains the noise estimator on the simulator's shots."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor, nn
from torch.nn import functional

from mfoe._util.arrays import Host
from mfoe.model.estimator import network
from mfoe.model.estimator.features import CORE, MOST_CELLS, SIDE, Cells, windows
from mfoe.model.estimator.network import BANDS, LAWS, SHAPE, TRAITS, Estimator
from training.estimator import strength
from training.outer import Outer, process_share
from training.recipe import Recipe
from training.simulation.noises import Shot, shot
from training.soap import Soap

REFRESH = 40  # steps between the optimizer's changes of basis
VALIDATION_BATCHES = 12
SPARSE_CELLS = 11  # in some batches, so that they leave gaps as those of a large image do
INTERVAL = 250  # new batches between two uses of one
LEAST_VARIANCE = 1e-3  # of the features' unit: less noise than this counts as this much
RISK = 0.02  # the share of shots whose noise is weaker than even the network's doubt allows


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
        return cls(*(torch.from_numpy(np.asarray(part, np.float32)) for part in parts))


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


class EstimatorTrainer(Outer):
    """A step takes about the pixels of ``recipe.batch`` patches, in shots of a random shape."""

    keeps_best = False  # only the last step fits the strength

    def __init__(self, recipe: Recipe, images: Sequence[Host], device: str) -> None:
        self.images, self.device = images, device
        self.start = Estimator.load(Path(recipe.estimator_from)) if recipe.estimator_from else None
        self.pool: dict[int, tuple[Batch, int]] = {}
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
        # A batch costs three steps to simulate, so each is used `reuse` times, at long intervals.
        newest, use = divmod(self.steps, self.recipe.reuse)
        number = newest - min(use * INTERVAL, newest * use // self.recipe.reuse)
        self.pool.pop(newest - self.recipe.reuse * INTERVAL, None)
        if number not in self.pool:
            shots, count = self._shots(self.images, number, process_share())
            most = SPARSE_CELLS if number % 3 == 0 else MOST_CELLS
            self.pool[number] = self._with_strength(Batch.of(shots, most)), count
        batch, count = self.pool[number]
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
        with torch.no_grad():
            losses = [self._losses(Batch.of(self._shots(images, n)[0])) for n in numbers]
        return -10 * math.log10(torch.cat(losses).mean())

    def _with_strength(self, batch: Batch) -> Batch:
        """Keep the strength that the start had from many solves, where it has the level right."""
        if self.start is None:
            return batch
        found = network.forward(self.start.layers, batch.features.numpy(), batch.brightness.numpy())
        right = abs(found.variance - batch.variance.numpy()) < 0.5
        return batch._replace(strength=torch.tensor(np.where(right, found.strength[:, 0], np.nan)))

    def _shots(
        self, images: Sequence[Host], step: int, share: slice = slice(None)
    ) -> tuple[list[Shot], int]:
        """Return a share of the step's shots, and how many it has in all."""
        recipe, rng = self.recipe, np.random.default_rng([self.recipe.seed, step])
        sides = recipe.patch * np.exp(rng.uniform(-1.2, 0.8) + rng.normal(0, 0.15, 2))
        height, width = (max(8 * round(side / 8), SIDE + CORE) for side in sides)
        count = max(round(recipe.batch * (recipe.patch**2 / (height * width)) ** 0.75), 1)
        seeds = ([recipe.seed, step, slot + 1] for slot in range(count)[share])
        return [shot(images, (height, width), np.random.default_rng(s)) for s in seeds], count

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
