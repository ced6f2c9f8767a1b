"""What a solver minimises, on flat real vectors of shape (batch, length)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe.noise.models import Misfit
from mfoe.solvers.prior import Prior


class Objective(Protocol):
    """A smooth function of each row of a batch, on a box."""

    @property
    def bounds(self) -> "Box | None":
        """Where the solution must lie."""

    def value_and_grad(self, x: Array) -> tuple[Host, Array]:
        """Return each row's value, and the gradient."""

    def lipschitz(self) -> Host:
        """Return a Lipschitz constant of each row's gradient."""

    def first_step(self) -> Host:
        """Return a cheap guess at a good step along each row's preconditioned gradient."""

    def precondition(self, gradient: Array) -> Array:
        """Apply a fixed positive definite guess at the inverse Hessian, up to a factor."""

    def take(self, rows: Host) -> "Objective":
        """Return the objective of some of the rows."""


@dataclass(frozen=True)
class Box:
    """Bounds that every entry shares. Either may be infinite."""

    lower: float
    upper: float

    def clip(self, x: Array) -> Array:
        """Return the nearest point inside."""
        # On CuPy, the standard's clip makes the host wait for the device.
        xp, corner = namespace(x), x[:1, :1]
        return xp.minimum(
            xp.maximum(x, xp.full_like(corner, self.lower)), xp.full_like(corner, self.upper)
        )

    def free_part(self, x: Array, gradient: Array) -> Array:
        """Return the gradient, zeroed where a bound stops the descent along it."""
        xp = namespace(x)
        held = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return xp.where(held, xp.zeros_like(gradient), gradient)


@dataclass(frozen=True)
class Energy:
    """Equation (1): |H x - y|^2 / 2 + lambda R(x), for an H of norm at most 1.

    A `misfit` takes the place of the square.
    """

    y: Array
    prior: Prior
    forward: Callable[[Array], Array] = lambda x: x
    adjoint: Callable[[Array], Array] = lambda y: y
    precondition: Callable[[Array], Array] = lambda gradient: gradient
    bounds: Box | None = None
    misfit: Misfit | None = None
    normal: Callable[[Array], Array] | None = None  #: H^T H, where that is the cheaper way
    expansion: tuple[Array, ...] | None = None  #: a point, and the data term's value and gradient

    @classmethod
    def joined(cls, energies: Sequence["Energy"]) -> "Energy":
        """Return the batch of energies that differ only in y and in the prior's numbers."""
        first = energies[0]
        if len(energies) == 1:
            return first
        mu = np.concatenate([energy.prior.mu for energy in energies])
        lam = np.concatenate([energy.prior.lam for energy in energies])
        y = namespace(first.y).concat([energy.y for energy in energies])
        return replace(first, y=y, prior=replace(first.prior, mu=mu, lam=lam))

    def value_and_grad(self, x: Array) -> tuple[Host, Array]:
        data: list[Array] = []
        value, gradient = self.prior.value_and_grad(x, lambda: data.extend(self._data_term(x)))
        gradient += data[1]
        return to_host(value + data[0]), gradient

    def expanded(self, x: Array) -> "Energy":
        """Return the same energy, but evaluated by way of `normal`, if it has that, around `x`."""
        if self.normal is None or self.misfit is not None:
            return self
        return replace(self, expansion=(x, *replace(self, expansion=None)._data_term(x)))

    def data_gradient(self, x: Array) -> Array:
        """Return minus the data term's gradient over lam: at a minimum, the regularizer's."""
        factors = -self.prior.weights.lam / self.prior.lam[:, None]
        return backends.select(x).combine(factors, [self._data_term(x)[1]])

    def lipschitz(self) -> Host:
        return (1 if self.misfit is None else self.misfit.ceiling) + self.prior.lipschitz()

    def first_step(self) -> Host:
        return 1 / (1 + self.prior.lam * self.prior.weights.potential.lipschitz)

    def take(self, rows: Host) -> "Energy":
        expansion = self.expansion and tuple(take_rows(part, rows) for part in self.expansion)
        prior = self.prior.take(rows)
        return replace(self, y=take_rows(self.y, rows), prior=prior, expansion=expansion)

    def _data_term(self, x: Array) -> tuple[Array, Array]:
        if self.expansion is not None:
            # Around zero, the value would be the small difference of two large numbers.
            assert self.normal is not None
            centre, value, slope = self.expansion
            shift = x - centre
            gradient = self.normal(shift) + slope
            products = backends.select(x).inner_products([slope, gradient], [shift])
            return value + (products[:, 0, 0] + products[:, 1, 0]) / 2, gradient
        residual = self.forward(x) - self.y
        if self.misfit is None:
            return squared_norms(residual) / 2, self.adjoint(residual)
        value, slope = self.misfit.value_and_slope(residual)
        return value, self.adjoint(slope)


def squared_norms(vectors: Array) -> Array:
    """Return each row's squared norm, in float64."""
    return backends.select(vectors).inner_products([vectors], [vectors])[:, 0, 0]


def take_rows(vectors: Array, rows: Host) -> Array:
    """Return the rows with the given indices."""
    xp = namespace(vectors)
    return xp.take(vectors, like(rows, vectors, xp.int64), axis=0)


def choose_rows(condition: Host, if_true: Array, if_false: Array) -> Array:
    """Return each row from one array or the other, without a copy where all agree."""
    if condition.all() or not condition.any():
        return if_true if condition[0] else if_false
    xp = namespace(if_true)
    return xp.where(like(condition[:, None], if_true, xp.bool), if_true, if_false)
