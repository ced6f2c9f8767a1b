"""Algorithm 1 of the paper: the heavy-ball method with restart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.trees import Tree
from mfoe.backends.device import per_row
from mfoe.solvers.objective import Objective, choose_rows, squared_norms, take_rows

STEP = 1.99  # alpha, times the Lipschitz constant


@dataclass(frozen=True, eq=False)
class HeavyBall(Tree):
    """Takes inertial steps, and a plain gradient step whenever one fails to descend enough.

    That gradient step is the next call of `step`, so that all rows keep one evaluation a call.
    With bounds, both steps are projected, and the gradient step's length stands for alpha |grad f|.
    """

    objective: Objective
    x: Array
    value: Array
    gradient: Array
    velocity: Array  #: x_k - x_{k-1}
    factors: Array  #: -alpha, and beta, which is 0 in a row that is restarting

    @classmethod
    def at(cls, objective: Objective, x: Array) -> "HeavyBall":
        """Start at `x`, with one evaluation."""
        xp, alpha = namespace(x), STEP / objective.lipschitz()
        factors = like(np.column_stack([-alpha, np.full_like(alpha, 0.5)]), x, xp.float64)
        return cls(objective, x, *objective.value_and_grad(x), xp.zeros_like(x), factors)

    def refreshed(self) -> "HeavyBall":
        return self

    def step(self, active: Array) -> tuple["HeavyBall", Array]:
        bounds, combine = self.objective.bounds, backends.select(self.x).combine
        plain = combine(self.factors[:, :1], [self.gradient])
        step = combine(self.factors, [self.gradient, self.velocity])
        trial = self.x + step
        if bounds is not None:
            trial = bounds.clip(trial)
            plain, step = bounds.clip(self.x + plain) - self.x, trial - self.x
        value, gradient = self.objective.value_and_grad(trial)
        tables = self.value, value, squared_norms(plain), squared_norms(step), self.factors, active
        report, value, factors = per_row(_judge, *tables)
        pairs = (trial, self.x), (gradient, self.gradient), (step, self.velocity)
        x, gradient, velocity = (choose_rows(report[:, :1], *pair) for pair in pairs)
        return HeavyBall(self.objective, x, value[:, 0], gradient, velocity, factors), report

    def take(self, rows: Host) -> "HeavyBall":
        arrays = self.x, self.value, self.gradient, self.velocity, self.factors
        return HeavyBall(self.objective.take(rows), *(take_rows(a, rows) for a in arrays))


def _judge(xp: Any, *tables: list[Any]) -> list[list[Any]]:
    (before,), (value,), (plain_squared,), (squared,), (minus_alpha, beta), (active,) = tables
    required = (1 - STEP / 2) * plain_squared / -minus_alpha
    moved = (active > 0) & ((beta == 0) | (value <= before - required))
    factors = [minus_alpha, xp.where(moved, (beta + 1) / 2, 0.0)]
    return [[moved, xp.sqrt(squared)], [xp.where(moved, value, before)], factors]
