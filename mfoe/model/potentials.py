"""The potentials psi_k of the regularizer, with their gradients and Hessians.

Filter responses ``z`` have shape (..., K, d, pixels), and ``mu`` has shape (..., K, 1, 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, TypeAlias

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace

# Lets the conditions of Theorem 1 hold with equality in numbers that were rounded to float32.
_ROUNDING = 1e-6


def _sum_members(z: Array) -> Array:
    return namespace(z).sum(z, axis=-2, keepdims=True)


class L1Ball:
    """The projection on an l1 ball, which gives the Moreau envelope of the l-infinity norm."""

    @staticmethod
    def project(z: Array, radius: Array) -> tuple[Array, Array]:
        """Return the projection of `z`, and the l-infinity norm of what it takes off."""
        xp = namespace(z)
        sizes = xp.abs(z)
        # sums[j] is the sum of the j + 1 largest magnitudes so far. Sorting would be slower.
        sums: list[Array] = []
        for i in range(z.shape[-2]):
            size = sizes[..., i : i + 1, :]
            joined = [size, *(total + size for total in sums)]
            sums = [*map(xp.maximum, sums, joined), joined[-1]]
        candidates = ((total - radius) / (j + 1) for j, total in enumerate(sums))
        threshold = reduce(xp.maximum, candidates, xp.zeros_like(radius))
        return z - xp.minimum(xp.maximum(z, -threshold), threshold), threshold

    @staticmethod
    def differential(projection: Array, excess: Array, u: Array, radius: Array) -> Array:
        """Return the projection's Jacobian times `u`, given what `project` returned."""
        xp = namespace(u)
        signs = xp.sign(projection)
        count = xp.maximum(_sum_members(xp.abs(signs)), xp.ones_like(radius))
        signed = signs * u
        along_face = signs * (signed - _sum_members(signed) / count)
        return xp.where(excess > 0, along_face, u)


class L2Ball:
    """The projection on an l2 ball, which gives the Moreau envelope of the l2 norm."""

    @staticmethod
    def project(z: Array, radius: Array) -> tuple[Array, Array]:
        """Return the projection of `z`, and the l2 norm of what it takes off."""
        xp = namespace(z)
        reach = xp.maximum(xp.sqrt(_sum_members(z * z)), radius)
        return z * (radius / reach), reach - radius

    @staticmethod
    def differential(projection: Array, excess: Array, u: Array, radius: Array) -> Array:
        """Return the projection's Jacobian times `u`, given what `project` returned."""
        normal = projection / radius
        tangent = (u - normal * _sum_members(normal * u)) * (radius / (radius + excess))
        return namespace(u).where(excess > 0, tangent, u)


BALLS: dict[str, type[L1Ball] | type[L2Ball]] = {"linf": L1Ball, "l2": L2Ball}


@dataclass(frozen=True, eq=False)
class MoreauDifference:
    """psi(z) = mu rho_mu(z) - mu rho_{tau mu}(Q z), rho being the Moreau envelope of a norm.

    Both terms project on a ball of radius mu, as mu rho_{tau mu}(Q z) = tau mu rho_mu(Q z / tau).
    """

    kind: str  #: the norm: "linf" or "l2"
    Q: Host  #: (K, d, d)
    tau: Host  #: (K,)

    #: Of the gradient, by Theorem 1.
    lipschitz: ClassVar[float] = 1.0

    def check(self, groups: int, members: int) -> None:
        """Raise a ValueError unless the conditions of Theorem 1 hold."""
        if self.Q.shape != (groups, members, members) or self.tau.shape != (groups,):
            raise ValueError(
                f"Q has shape {self.Q.shape} and tau {self.tau.shape}, "
                f"but the filters are {groups} groups of {members}"
            )
        spectral = np.linalg.norm(self.Q, 2, axis=(1, 2))
        induced = np.abs(self.Q).sum(axis=2).max(axis=1) if self.kind == "linf" else spectral
        if np.any(induced > 1 + _ROUNDING):
            raise ValueError(
                f"Theorem 1 needs the {self.kind} norm of Q to be at most 1, "
                f"but it is {induced.max():.6g} in group {induced.argmax()}"
            )
        if np.any(self.tau <= spectral**2):
            group = np.argmax(spectral**2 - self.tau)
            raise ValueError(
                f"Theorem 1 needs tau > |Q|_2^2, but group {group} has "
                f"tau = {self.tau[group]:.6g} and |Q|_2^2 = {spectral[group] ** 2:.6g}"
            )

    def group(self, k: int) -> "MoreauDifference":
        """Return the potential of group `k` alone."""
        return MoreauDifference(self.kind, self.Q[k : k + 1], self.tau[k : k + 1])

    def packed(self, groups: int) -> Host:
        """Return a row of parameters for each group, as ``backends/potential.hpp`` reads them."""
        parts = self.Q / self.tau[:, None, None], self.Q.mT, self.tau
        return np.concatenate([part.reshape(groups, -1) for part in parts], axis=1)

    def value_and_gradient(self, z: Array, mu: Array) -> tuple[Array, Array]:
        """Return psi(z), with the members' axis kept, and its gradient."""
        Q, tau = like(self.Q, z), like(self.tau[:, None, None], z)
        convex, inner = self._envelope(z, mu)
        concave, outer = self._envelope((Q / tau) @ z, mu)
        return convex - tau * concave, inner - Q.mT @ outer

    def hessian_product(self, z: Array, u: Array, mu: Array) -> Array:
        """Return the Hessian at `z`, times `u`."""
        ball, Q = BALLS[self.kind], like(self.Q, z)
        mixing = Q / like(self.tau[:, None, None], z)
        inner = ball.differential(*ball.project(z, mu), u, mu)
        return inner - Q.mT @ ball.differential(*ball.project(mixing @ z, mu), mixing @ u, mu)

    def _envelope(self, z: Array, mu: Array) -> tuple[Array, Array]:
        """Return mu rho_mu(z) and its gradient: equations (10) and (11)."""
        projection, excess = BALLS[self.kind].project(z, mu)
        return mu * excess + _sum_members(projection * projection) / 2, projection


@dataclass(frozen=True, eq=False)
class Spline:
    """psi(z) = mu^2 psi_0(z / mu) on single filters, as in the WCRR.

    psi_0 is even. Its derivative is a linear spline with knots spread evenly over [0, 1], and
    stays at its last value beyond them.
    """

    derivative: Host  #: psi_0' at the knots

    kind: ClassVar[str] = "spline"

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of the gradient."""
        return float(np.abs(self._pieces()[2]).max())

    def check(self, groups: int, members: int) -> None:
        """Raise a ValueError unless psi is smooth and non-negative."""
        if members != 1:
            raise ValueError(f"a spline potential takes single filters, not groups of {members}")
        if self.derivative.ndim != 1 or self.derivative.size < 2 or self.derivative[0] != 0:
            raise ValueError("the spline's derivative must be a list of values that starts at 0")
        if self.derivative.min() < 0:
            raise ValueError("the spline's derivative is negative somewhere, so psi may be too")

    def group(self, k: int) -> "Spline":
        """Return the potential of group `k` alone: all groups share one."""
        return self

    def packed(self, groups: int) -> Host:
        """Return a row of parameters for each group, as ``backends/potential.hpp`` reads them."""
        last = self.derivative.size - 1
        table = np.stack([*self._pieces(), np.zeros(last + 1)], axis=1)
        return np.tile(np.concatenate([[last, last, 0, 0], table.ravel()]), (groups, 1))

    def value_and_gradient(self, z: Array, mu: Array) -> tuple[Array, Array]:
        """Return psi(z) and its gradient."""
        distance, (value, slope, curvature) = self._locate(z, mu)
        return (
            mu * mu * (value + distance * (slope + distance * curvature / 2)),
            mu * namespace(z).sign(z) * (slope + distance * curvature),
        )

    def hessian_product(self, z: Array, u: Array, mu: Array) -> Array:
        """Return the Hessian at `z`, times `u`."""
        return self._locate(z, mu)[1][2] * u

    def _pieces(self) -> Sequence[Host]:
        """Return psi_0 and its two derivatives, just right of each knot."""
        slope, spacing = self.derivative, 1 / (self.derivative.size - 1)
        value = np.concatenate([[0], np.cumsum(slope[:-1] + slope[1:]) * spacing / 2])
        return value, slope, np.append(np.diff(slope) / spacing, 0)

    def _locate(self, z: Array, mu: Array) -> tuple[Array, list[Array]]:
        xp, last = namespace(z), self.derivative.size - 1
        position = xp.abs(z) / mu
        knot = xp.floor(xp.minimum(position, xp.ones_like(mu)) * last)
        index = xp.reshape(xp.astype(knot, xp.int64), (-1,))
        pieces = [xp.reshape(xp.take(like(piece, z), index), z.shape) for piece in self._pieces()]
        return position - knot / last, pieces


Potential: TypeAlias = MoreauDifference | Spline
