"""Trainable mu(sigma). Each module returns noise levels, and a table of mu at each of them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from mfoe._util.arrays import Host
from training.bridge import to_numpy


class Polynomial(nn.Module):
    """A starting table times the exponential of a cubic, so mu is smooth and never near zero."""

    knots: Tensor
    start: Tensor
    basis: Tensor

    def __init__(self, knots: Host, start: Host, max_sigma: float) -> None:
        super().__init__()
        # Legendre polynomials of sqrt(sigma) keep the coefficients' effects apart.
        position = 2 * np.sqrt(np.minimum(knots / max_sigma, 1)) - 1
        basis = np.polynomial.legendre.legvander(position, 3) * [1, 0.7, 0.4, 0.2]
        for name, values in ("knots", knots), ("start", start), ("basis", basis):
            self.register_buffer(name, torch.tensor(values))
        self.coefficients = nn.Parameter(torch.zeros(4, start.shape[1]))

    def forward(self) -> tuple[Host, Tensor]:
        return to_numpy(self.knots), self.start * torch.exp(self.basis @ self.coefficients)


class Network(nn.Module):
    """The paper's three-layer network. It is piecewise linear, so a table holds it exactly."""

    def __init__(self, groups: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(n, groups) for n in (1, groups, groups))

    def forward(self) -> tuple[Host, Tensor]:
        tensors = list(self.layers.parameters())
        return tabulate_network(list(zip(tensors[::2], tensors[1::2], strict=True)))


def tabulate_network(layers: Sequence[tuple[Tensor, Tensor]]) -> tuple[Host, Tensor]:
    """Return the paper's mu(sigma) at each of its kinks up to sigma = 1."""

    def before_relu(sigma: Host, depth: int) -> Tensor:
        column = torch.tensor(sigma[:, None]).to(layers[0][0])
        values = 20 * column - 2
        for i, (weight, bias) in enumerate(layers[: depth + 1]):
            values = (values.relu() if i else values) @ weight.T + bias
        return column + values / 20 if depth == len(layers) - 1 else values

    knots = np.array([1e-6, 1.0])
    for depth in range(len(layers)):
        values = to_numpy(before_relu(knots, depth))
        piece, unit = np.nonzero(values[:-1] * values[1:] < 0)
        share = values[piece, unit] / (values[piece, unit] - values[piece + 1, unit])
        knots = np.union1d(knots, knots[piece] + share * np.diff(knots)[piece])
    return knots, before_relu(knots, len(layers) - 1).relu() / 100 + 1e-9
