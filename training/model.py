"""The trainable regularizer: torch parameters in, the core's `Weights` out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfoe._util.arrays import Host
from mfoe.model.filters import squared_norm
from mfoe.model.weights import Weights
from training.bridge import to_numpy
from training.filters import FactoredFilters, spectral_norm, turned
from training.noise import Network, Polynomial
from training.potentials import TrainableMoreauDifference, TrainableSpline
from training.recipe import Recipe


@dataclass(frozen=True)
class Parameters:
    """The paper's parameters as tensors with autograd. |W| = 1."""

    filters: Tensor
    lam: Tensor
    knot_sigmas: Host
    knot_mus: Tensor
    potential: tuple[Tensor, ...]


class Model(nn.Module):
    """Holds the unconstrained parameters, in float64. Calling it returns `Parameters`."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self.orbits = recipe.orbits or (1,) * recipe.groups
        self.tied = [row for row, size in enumerate(self.orbits) for _ in range(size)]
        # A lower lambda rounds the potentials off more, and starts with the same slope and reach.
        rounding = max(81 / recipe.initial_lam, 1) if recipe.final_lam else 1
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            self.filters = FactoredFilters(recipe, len(self.orbits))
            self.potential: Any = (
                TrainableSpline(recipe.potential == "wcrr-free", rounding)
                if recipe.potential.startswith("wcrr")
                else TrainableMoreauDifference(
                    recipe.potential, self.tied, recipe.members, rounding
                )
            )
            knots = recipe.max_sigma * np.linspace(0.2, 1, 17) ** 2
            start = np.outer(knots, np.full(len(self.orbits), self.potential.initial_mu))
            self.mu: nn.Module = (
                Network(len(self.orbits))
                if recipe.noise_model == "network"
                else Polynomial(knots, start, recipe.max_sigma)
            )
        self.log_lam = nn.Parameter(torch.tensor(math.log(recipe.initial_lam)))
        self.log_lam.requires_grad_(not recipe.final_lam)
        self.double()

    @classmethod
    def from_weights(cls, weights: Weights, recipe: Recipe) -> "Model":
        """Return a model that starts as `weights`. They override the recipe's model.

        If the recipe has an orbit for each of their groups, the start is their mean over it.
        """
        groups, members, channels, size, _ = weights.filters.shape
        potential, normalization = weights.potential.kind, "mean"
        if potential == "spline":
            trained = weights.training.get("recipe", {}).get("potential")
            potential, normalization = "wcrr" if trained == "wcrr" else "wcrr-free", "peak"
        orbits = recipe.orbits if len(recipe.orbits) == groups and normalization == "mean" else ()
        filters = torch.tensor(weights.filters)
        scale = float(_size(filters, normalization))
        lam = weights.lam * scale**2
        recipe = replace(
            recipe,
            potential=potential,
            groups=sum(orbits) or groups,
            members=members,
            channels=channels,
            factor_sizes=(size,),
            factor_widths=(),
            orbits=orbits,
            normalization=normalization,
            noise_model="polynomial",
            initial_lam=lam,
            final_lam=recipe.final_lam and lam,
        )
        model = cls(recipe)
        # Dividing a group's filters and its mu by a number divides its energy by the square.
        shares = np.array(model.orbits) ** -0.5
        filters = filters * torch.tensor(shares).reshape(-1, 1, 1, 1, 1)
        # At this size, a learning rate moves the filters about as much as it moves their factors.
        model.filters.factors[0].data = filters.flatten(0, 1) * (0.2 / filters.std())
        model.log_lam.data.fill_(math.log(lam))
        mus = weights.knot_mus * shares / scale
        model.mu = Polynomial(weights.knot_sigmas, mus, recipe.max_sigma)
        model.potential.start_from(weights.potential, lam)
        return model.double()

    def forward(self) -> Parameters:
        orbits = zip(self.filters(), self.orbits, strict=True)
        filters = torch.stack([turned(group, i) for group, size in orbits for i in range(size)])
        filters = filters / _size(filters, self.recipe.normalization)
        knots, mus = self.mu()
        lam = self.log_lam.exp()
        # Dividing W and mu by any number, and multiplying lambda by its square, changes nothing.
        norm = math.sqrt(squared_norm(to_numpy(filters.flatten(0, 1))))
        return Parameters(
            filters / norm, lam * norm**2, knots, mus[:, self.tied] / norm, self.potential(lam)
        )

    def export(
        self, parameters: Parameters | None = None, training: Mapping[str, Any] | None = None
    ) -> Weights:
        """Return the core's weights: the current ones, or those of `parameters`."""
        parameters = parameters or self()
        return Weights(
            to_numpy(parameters.filters),
            self.potential.export(*parameters.potential),
            float(parameters.lam.detach()),
            parameters.knot_sigmas,
            to_numpy(parameters.knot_mus),
            training or {},
        )


def _size(filters: Tensor, normalization: str) -> Tensor:
    """Return the root of the mean, or of the peak, of the spectrum of W^T W."""
    if normalization == "peak":
        return spectral_norm(filters)
    return torch.linalg.vector_norm(filters) / math.sqrt(filters.shape[2])
