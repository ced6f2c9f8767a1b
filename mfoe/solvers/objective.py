"""What a solver minimises, on flat real vectors of shape (batch, length)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.trees import Tree
from mfoe.noise.trusted import WeightedMisfit
from mfoe.solvers.prior import Prior


class Objective(Protocol):
    """A smooth function of each row of a batch, on a box."""

    @property
    def bounds(self) -> "Box | None":
        """Where the solution must lie."""

    @property
    def pure(self) -> bool:
        """Whether evaluations can be replayed: see `mfoe.backends.device.replay`."""

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Return each row's value in float64, and the gradient."""

    def lipschitz(self) -> Host:
        """Return a Lipschitz constant of each row's gradient."""

    def first_step(self) -> Host:
        """Return a cheap guess at a good step along each row's gradient."""

    def take(self, rows: Host) -> "Objective":
        """Return the objective of some of the rows."""


@dataclass(frozen=True, eq=False)
class Box(Tree):
    """Bounds that a row's entries share: numbers, or columns with one for each row."""

    lower: Array | float | None
    upper: Array | float | None

    def clip(self, x: Array) -> Array:
        """Return the nearest point inside."""
        x = x if self.lower is None else namespace(x).maximum(x, self.lower)
        return x if self.upper is None else namespace(x).minimum(x, self.upper)

    def free_part(self, x: Array, gradient: Array) -> Array:
        """Return the gradient, zeroed where a bound stops the descent along it."""
        xp = namespace(x)
        if self.lower is not None:
            gradient = gradient * xp.astype((x > self.lower) | (gradient < 0), x.dtype)
        if self.upper is not None:
            gradient = gradient * xp.astype((x < self.upper) | (gradient > 0), x.dtype)
        return gradient

    def take(self, rows: Host) -> "Box":
        """Return the bounds of some of the rows."""
        ends = self.lower, self.upper
        return Box(*(take_rows(end, rows) if hasattr(end, "shape") else end for end in ends))


@dataclass(frozen=True, eq=False)
class Energy(Tree):
    """Equation (1): |H x - y|^2 / 2 + lambda R(x), for an H of norm at most 1.

    A `misfit` takes the place of the square.
    """

    y: Array
    prior: Prior
    forward: Callable[[Array], Array] = lambda x: x
    adjoint: Callable[[Array], Array] = lambda y: y
    bounds: Box | None = None
    misfit: WeightedMisfit | None = None
    normal: Callable[[Array], Array] | None = None  #: H^T H, where that is the cheaper way
    expansion: tuple[Array, ...] | None = None  #: a point, and the data term's value and gradient
    pure: bool = False
    tilt: float = 0.0  #: this times the sum of x is added

    @classmethod
    def joined(cls, energies: Sequence["Energy"]) -> "Energy":
        """Return the batch of energies that differ only in y, bounds and the prior's numbers."""
        first = energies[0]
        if len(energies) == 1:
            return first
        mu = np.concatenate([energy.prior.mu for energy in energies])
        lam = np.concatenate([energy.prior.lam for energy in energies])

        def rows(arrays: Iterable[Array]) -> Array:
            return None if (parts := list(arrays))[0] is None else namespace(*parts).concat(parts)

        boxes = [energy.bounds for energy in energies if energy.bounds]
        bounds = first.bounds and Box(rows(b.lower for b in boxes), rows(b.upper for b in boxes))
        y, prior = rows(energy.y for energy in energies), replace(first.prior, mu=mu, lam=lam)
        return replace(first, y=y, prior=prior, bounds=bounds)

    def inside(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return x if self.bounds is None else self.bounds.clip(x)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        data: list[Array] = []
        value, gradient = self.prior.value_and_grad(x, lambda: data.extend(self._data_term(x)))
        gradient += data[1]
        if self.tilt:
            gradient += self.tilt
            value = value + self.tilt * namespace(x).sum(x, axis=1, dtype=value.dtype)
        return value + data[0], gradient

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
        return 1 / (1 + to_host(self.prior.lam) * self.prior.weights.potential.lipschitz)

    def take(self, rows: Host) -> "Energy":
        expansion = self.expansion and tuple(take_rows(part, rows) for part in self.expansion)
        y, prior, box = take_rows(self.y, rows), self.prior.take(rows), self.bounds
        return replace(self, y=y, prior=prior, bounds=box and box.take(rows), expansion=expansion)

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


def choose_rows(condition: Array, if_true: Array, if_false: Array) -> Array:
    """Return each row from one array or the other, by a column that is 1 or 0."""
    if isinstance(condition, np.ndarray) and (condition == condition[0]).all():  # saves a copy
        return if_true if condition[0, 0] else if_false
    return namespace(if_true).where(condition > 0, if_true, if_false)
