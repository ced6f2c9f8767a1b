"""Algorithm 1 of the paper: the heavy-ball method with restart."""

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe.solvers.objective import Objective, choose_rows, squared_norms, take_rows


class HeavyBall:
    """Takes inertial steps, and a plain gradient step whenever one fails to descend enough.

    That gradient step is the next call of `step`, so that all rows keep one evaluation a call.
    With bounds, both steps are projected, and the gradient step's length stands for alpha |grad f|.
    """

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.value, self.gradient = objective.value_and_grad(x)
        self.lipschitz = objective.lipschitz()
        self.velocity = namespace(x).zeros_like(x)  # x_k - x_{k-1}
        self.beta = np.full(x.shape[0], 0.5)  # 0 marks a row that is restarting

    def step(self) -> tuple[Host, Host]:
        xp, bounds = namespace(self.x), self.objective.bounds
        combine = backends.select(self.x).combine
        alpha = 1.99 / self.lipschitz
        plain = combine(-alpha[:, None], [self.gradient])
        step = combine(np.column_stack([np.ones_like(alpha), self.beta]), [plain, self.velocity])
        trial = self.x + step
        if bounds is not None:
            trial = bounds.clip(trial)
            plain, step = bounds.clip(self.x + plain) - self.x, trial - self.x
        value, gradient = self.objective.value_and_grad(trial)
        plain_squared, squared = to_host(xp.stack([squared_norms(plain), squared_norms(step)]))

        restarting = self.beta == 0
        required = (1 / alpha - self.lipschitz / 2) * plain_squared
        moved = restarting | (value <= self.value - required)
        self.beta = np.where(moved, (self.beta + 1) / 2, 0)
        self.x = choose_rows(moved, trial, self.x)
        self.velocity = choose_rows(moved, step, self.velocity)
        self.gradient = choose_rows(moved, gradient, self.gradient)
        self.value = np.where(moved, value, self.value)
        return moved, np.sqrt(squared)

    def keep(self, rows: Host) -> None:
        self.objective = self.objective.take(rows)
        self.x, self.gradient = take_rows(self.x, rows), take_rows(self.gradient, rows)
        self.velocity = take_rows(self.velocity, rows)
        self.value, self.beta = self.value[rows], self.beta[rows]
        self.lipschitz = self.lipschitz[rows]
