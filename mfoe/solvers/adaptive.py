"""L-BFGS whose preconditioner follows the image, and whose objective can be exchanged."""

from typing import Protocol

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, to_host
from mfoe.solvers.lbfgs import LBFGS
from mfoe.solvers.objective import Objective

REFRESH = 4  # steps between fits of the preconditioner: 1 gains nothing, 8 loses 0.1 dB in 60 steps
FIRST_GAMMA = 0.4  # where it settles, within a factor of two, under blur, holes, MRI and CT


class Metric(Protocol):
    """A positive definite guess at the inverse of each row's Hessian."""

    def __call__(self, gradient: Array) -> Array:
        """Apply it."""

    def fitted(self, x: Array) -> "Metric":
        """Return the guess near `x`."""

    def take(self, rows: Host) -> "Metric":
        """Return the guess for some of the rows."""


class Adaptive(LBFGS):
    """The memory holds each s and y, and M is applied between the two loops, so it may change.

    The objective's own preconditioner must be the identity.
    """

    memory = 4  # 15 pairs gain 0.02 dB after 40 evaluations, and 2 lose 0.1

    def __init__(self, objective: Objective, x: Array, metric: Metric) -> None:
        super().__init__(objective, x)
        self.metric, self.age = metric, 0
        self.gamma = np.full(x.shape[0], FIRST_GAMMA)

    def switch(self, objective: Objective, metric: Metric) -> None:
        """Go on with a similar objective, at the price of one evaluation. The memory stays."""
        self.objective, self.metric, self.age = objective, metric, 0
        self.value, self.gradient, self.m_gradient = self._evaluate(self.x)
        self.radius = np.where(self.radius > 0, self.radius, np.inf)
        if self.steps:
            products = self._products(self.steps + self.changes, self.gradient)
            self.with_gradient = products.reshape(len(self.value), 2, -1)

    def keep(self, rows: Host) -> None:
        super().keep(rows)
        self.metric = self.metric.take(rows)

    def _quasi_newton_step(self) -> Array:
        if self.age % REFRESH == 0:
            self.metric = self.metric.fitted(self.x)
        self.age += 1
        combine, gamma = backends.select(self.x).combine, self.gamma[:, None]
        alpha = self._first_loop()
        factors = np.column_stack([np.ones_like(gamma), -alpha])
        r = self.metric(combine(factors, [self.gradient, *self.changes]))
        y_r = gamma * self._products(self.changes, r) if self.changes else alpha
        return combine(-np.column_stack([gamma, self._second_loop(alpha, y_r)]), [r, *self.steps])

    def _rescale(self, slope: Host) -> None:
        # Moves halfway to the factor that the last step should have had. That needs no M y, and
        # ends 0.05 dB higher after 60 evaluations than the usual <s, y> / <y, M y>.
        rho = self.rho[:, -1]
        best = np.where(rho > 0, np.clip(-slope * rho, 0.3, 3), 1)
        self.gamma = np.clip(self.gamma * np.sqrt(best), 1e-3 * FIRST_GAMMA, 1e3 * FIRST_GAMMA)

    def _products(self, vectors: list[Array], other: Array) -> Host:
        return to_host(backends.select(other).inner_products(vectors, [other]))[:, :, 0]
