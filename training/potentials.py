"""Trainable potentials: unconstrained parameters, mapped to ones that keep the guarantees.

Each module gives the core's potential for solving, and its gradient phi with autograd. `tied`
names, for each group, the row of the parameters that it uses.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mfoe.model.potentials import BALLS, MoreauDifference, Spline
from training.bridge import to_numpy


class Projection(torch.autograd.Function):
    """The core's projection on a ball, with the core's Jacobian as its backward pass."""

    @staticmethod
    def forward(ctx: Any, kind: str, z: Tensor, radius: Tensor) -> Tensor:
        projection, excess = BALLS[kind].project(z, radius)
        ctx.kind = kind
        ctx.save_for_backward(z, radius, projection, excess)
        return projection

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, Tensor]:
        z, radius, projection, excess = ctx.saved_tensors
        for_z = BALLS[ctx.kind].differential(projection, excess, upstream, radius)
        # The projection P is homogeneous in z and the radius r together: r dP/dr = P - J z.
        for_radius = (upstream * projection - for_z * z).sum(dim=(-2, -1), keepdim=True) / radius
        return None, for_z, for_radius


class TrainableMoreauDifference(nn.Module):
    """Q and tau of equation (13), mapped to the conditions of Theorem 1."""

    def __init__(self, kind: str, tied: list[int], members: int, rounding: float) -> None:
        super().__init__()
        self.initial_mu = 0.0025 * members * rounding  #: over sigma
        self.kind, self.tied = kind, tied
        rows = max(tied) + 1
        jitter = 0.4 / max(members, 4)
        self.Q = nn.Parameter(torch.eye(members) + jitter * torch.randn(rows, members, members))
        self.log_tau = nn.Parameter(torch.full((rows,), max(3 - math.log(rounding), 0.5)))

    def start_from(self, potential: MoreauDifference, lam: float) -> None:
        """Set the parameters that give `potential`."""
        self.Q.data = torch.tensor(potential.Q).to(self.Q)
        least = 1.001 * torch.linalg.matrix_norm(self.Q.data, 2) ** 2
        self.log_tau.data = torch.log(torch.tensor(potential.tau).to(least) / least)

    def forward(self, lam: Tensor) -> tuple[Tensor, ...]:
        if self.kind == "linf":
            Q = self.Q / self.Q.abs().sum(dim=2, keepdim=True).clamp(min=1)
        else:
            Q = self.Q / torch.linalg.matrix_norm(self.Q, 2, keepdim=True).clamp(min=1)
        tau = 1.001 * self.log_tau.relu().exp() * torch.linalg.matrix_norm(Q, 2) ** 2
        return Q[self.tied], tau[self.tied]

    def export(self, Q: Tensor, tau: Tensor) -> MoreauDifference:
        """Return the core's potential, from what `forward` returned."""
        return MoreauDifference(self.kind, to_numpy(Q), to_numpy(tau))

    def packed(self, Q: Tensor, tau: Tensor) -> Tensor:
        """Return the core potential's ``packed`` parameters, with autograd."""
        return torch.cat([(Q / tau[:, None, None]).flatten(1), Q.mT.flatten(1), tau[:, None]], 1)

    def gradient(self, z: Tensor, mu: Tensor, Q: Tensor, tau: Tensor) -> Tensor:
        """Return phi(z), for arrays shaped as in `mfoe.model.potentials`."""
        outer = Projection.apply(self.kind, (Q / tau[:, None, None]) @ z, mu)
        return Projection.apply(self.kind, z, mu) - Q.mT @ outer


class TrainableSpline(nn.Module):
    """The WCRR's potential: lambda psi'' = lambda a - c b, with a and b in [0, 1] on each piece.

    With c = 1 and |W| = 1 the regularizer is 1-weakly convex. WCRR-free learns c.
    """

    pieces = 50

    def __init__(self, free: bool, rounding: float) -> None:
        super().__init__()
        self.initial_mu = 0.5 * rounding  #: over sigma
        self.convex = nn.Parameter(torch.full((self.pieces,), -8.0))
        self.convex.data[0] = 1.0
        self.concave = nn.Parameter(torch.full((self.pieces,), 1.0))
        self.log_weight = nn.Parameter(torch.zeros(()), requires_grad=free)

    def start_from(self, potential: Spline, lam: float) -> None:
        """Set the parameters that give `potential`."""
        slopes = torch.tensor(potential.derivative).diff() * (potential.derivative.size - 1)
        weight = max(1.0, -lam * float(slopes.min()))
        self.log_weight.data.fill_(math.log(weight))
        concave = (-slopes * lam / weight).clamp(min=0.01)
        self.concave.data = concave.logit(1e-6).to(self.concave)
        self.convex.data = (slopes + concave * weight / lam).logit(1e-6).to(self.convex)

    def forward(self, lam: Tensor) -> tuple[Tensor, ...]:
        slopes = self.convex.sigmoid() - self.log_weight.exp() / lam * self.concave.sigmoid()
        return (torch.cat([slopes.new_zeros(1), slopes.cumsum(0) / len(slopes)]).relu(),)

    def export(self, derivative: Tensor) -> Spline:
        """Return the core's potential, from what `forward` returned."""
        return Spline(to_numpy(derivative))

    def packed(self, derivative: Tensor) -> Tensor:
        """Return the core potential's ``packed`` row, with zeros for what phi does not learn."""
        zeros = torch.zeros_like(derivative)
        curvature = derivative.diff(append=derivative[-1:]) * (len(derivative) - 1)
        table = torch.stack([zeros, derivative, curvature, zeros], 1)
        return torch.cat([derivative.new_zeros(4), table.flatten()])

    def gradient(self, z: Tensor, mu: Tensor, derivative: Tensor) -> Tensor:
        """Return phi(z), for arrays shaped as in `mfoe.model.potentials`."""
        last = len(derivative) - 1
        position = (z.abs() * (last / mu)).clamp(max=last)
        knot = position.detach().long().clamp(max=last - 1)
        left, right = (derivative.gather(0, (knot + i).flatten()).view_as(z) for i in (0, 1))
        return mu * z.sign() * torch.lerp(left, right, position - knot)
