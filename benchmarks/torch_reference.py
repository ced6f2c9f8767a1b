"""The paper's model in plain PyTorch, as a yardstick for speed.

It follows the paper's text, with projections by sorting. It runs the composed filters, which take
fewer multiplications than the paper's three convolutions, and mirrors the image as mfoe does.
"""

import torch
from torch import Tensor
from torch.nn import functional

from mfoe._util.arrays import fold, mirror
from mfoe.model.potentials import MoreauDifference
from mfoe.model.weights import Weights


def moreau_envelope(z: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """Return rho_mu(z) and its gradient, equations (10) and (11), for z of shape (K, d, pixels)."""
    scaled = z / mu
    sums = scaled.abs().sort(dim=1, descending=True).values.cumsum(dim=1)
    counts = torch.arange(1, z.shape[1] + 1)[:, None]
    threshold = ((sums - 1) / counts).amax(dim=1, keepdim=True).relu()
    projection = scaled.sign() * (scaled.abs() - threshold).relu()
    value = (z - mu * projection).abs().amax(dim=1, keepdim=True)
    return value + mu / 2 * projection.square().sum(dim=1, keepdim=True), projection


class TorchRegularizer:
    """lambda R for one grey image."""

    def __init__(self, weights: Weights, sigma: float) -> None:
        assert isinstance(weights.potential, MoreauDifference)
        self.lam = weights.lam
        self.filters = torch.tensor(weights.filters).float().flatten(0, 1)
        self.Q = torch.tensor(weights.potential.Q).float()
        self.tau = torch.tensor(weights.potential.tau).float()[:, None, None]
        self.mu = torch.tensor(weights.mu(sigma)).float()[:, None, None]

    def value_and_grad(self, x: Tensor) -> tuple[float, Tensor]:
        """Return the value and the gradient, equations (12) to (14)."""
        margin = self.filters.shape[-1] // 2
        padded = mirror(mirror(x, 0, margin, margin), 1, margin, margin)
        z = functional.conv2d(padded[None, None], self.filters).reshape(*self.Q.shape[:2], -1)
        convex, inner = moreau_envelope(z, self.mu)
        concave, outer = moreau_envelope(self.Q @ z, self.tau * self.mu)
        value = (self.mu * (convex - concave)).sum(dtype=torch.float64)
        phi = (self.mu * (inner - self.Q.mT @ outer)).reshape(1, -1, *x.shape)
        gradient = functional.conv_transpose2d(phi, self.filters)[0, 0]
        gradient = fold(fold(gradient, 0, margin, margin), 1, margin, margin)
        return self.lam * float(value), self.lam * gradient
