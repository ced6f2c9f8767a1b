"""Limited-memory BFGS with Armijo's test, so that every accepted step descends."""

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe.solvers.objective import Objective, choose_rows, squared_norms, take_rows

MEMORY = 6  # 3 pairs end 0.003 dB lower after 60 evaluations, and each pair costs two images
ARMIJO = 1e-4
# The next step's greatest length, relative to an accepted or a failed one. Flat stretches of the
# energy invite huge steps: with no such limit, up to a third of the trials fail, and with it 1%.
GROWTH, SHRINKAGE = 3, 0.25


class LBFGS:
    """Preconditioned L-BFGS that reads its memory twice a step.

    With s a step, y the change of the gradient g across it, and M the preconditioner, the memory
    holds each s and M y. The two-loop recursion runs on their inner products, and gives the next
    step as one linear combination. A failed trial shortens the next one, and is remembered too.

    With bounds, g is zeroed where they hold x, and the step is zeroed there and then clipped.
    """

    memory = MEMORY

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.value, self.gradient, self.m_gradient = self._evaluate(x)
        batch = x.shape[0]
        self.steps: list[Array] = []  # s, oldest first
        self.changes: list[Array] = []  # M y
        self.s_y = np.zeros((batch, 0, 0))  # <s_i, y_j> for i <= j
        self.y_m_y = np.zeros((batch, 0, 0))
        self.with_gradient = np.zeros((batch, 2, 0))  # <s_i, g> and <M y_i, g>
        self.rho = np.zeros((batch, 0))  # 1 / <s_i, y_i>, or 0 for a pair that is not used
        self.gamma = objective.first_step()
        self.radius = np.full(batch, np.inf)

    def step(self) -> tuple[Host, Host]:
        backend, bounds = backends.select(self.x), self.objective.bounds
        step, length = self._propose()
        self._forget_oldest()
        trial = self.x + step
        if bounds is not None:
            trial = bounds.clip(trial)
            step = trial - self.x
        value, gradient, m_gradient = self._evaluate(trial)
        change = gradient - self.gradient
        self.steps.append(step)
        self.changes.append(change if m_gradient is gradient else m_gradient - self.m_gradient)

        products = to_host(backend.inner_products(self.steps + self.changes, [change, gradient]))
        with_change, with_new = np.moveaxis(products.reshape(len(value), 2, -1, 2), 3, 0)
        with_old = with_new - with_change
        slope = with_old[:, 0, -1]
        self._remember(with_change, length)
        self._rescale(slope)

        moved = (slope < 0) & (value <= self.value + ARMIJO * slope)
        self.with_gradient = np.where(moved[:, None, None], with_new, with_old)
        self.radius = length * np.where(moved, GROWTH, SHRINKAGE)
        self.x = choose_rows(moved, trial, self.x)
        self.gradient = choose_rows(moved, gradient, self.gradient)
        self.m_gradient = choose_rows(moved, m_gradient, self.m_gradient)
        self.value = np.where(moved, value, self.value)
        return moved, length

    def keep(self, rows: Host) -> None:
        self.objective = self.objective.take(rows)
        for name in "x", "gradient", "m_gradient":
            setattr(self, name, take_rows(getattr(self, name), rows))
        self.steps = [take_rows(vector, rows) for vector in self.steps]
        self.changes = [take_rows(vector, rows) for vector in self.changes]
        for name in "value", "s_y", "y_m_y", "with_gradient", "rho", "gamma", "radius":
            setattr(self, name, getattr(self, name)[rows])

    def _evaluate(self, x: Array) -> tuple[Host, Array, Array]:
        value, gradient = self.objective.value_and_grad(x)
        if self.objective.bounds is not None:
            gradient = self.objective.bounds.free_part(x, gradient)
        return value, gradient, self.objective.precondition(gradient)

    def _propose(self) -> tuple[Array, Host]:
        """Return the quasi-Newton step, cut to the radius, and its length."""
        combine = backends.select(self.x).combine
        step = self._quasi_newton_step()
        if self.objective.bounds is not None:
            step = namespace(step).where(self.gradient == 0, self.gradient, step)
        length = np.sqrt(to_host(squared_norms(step)))
        if np.any(too_long := length > self.radius):
            cut = np.divide(self.radius, length, np.ones_like(length), where=too_long)
            step, length = combine(cut[:, None], [step]), cut * length
        return step, length

    def _quasi_newton_step(self) -> Array:
        gamma, alpha = self.gamma[:, None], self._first_loop()
        y_r = gamma * (self.with_gradient[:, 1] - np.vecdot(self.y_m_y, alpha[:, None]))
        factors = np.column_stack([gamma, self._second_loop(alpha, y_r), -gamma * alpha])
        vectors = [self.m_gradient, *self.steps, *self.changes]
        return backends.select(self.x).combine(-factors, vectors)

    def _first_loop(self) -> Host:
        """Return the factors alpha of r = gamma M (g - sum alpha y)."""
        s_g, alpha = self.with_gradient[:, 0], np.zeros_like(self.rho)
        for i in reversed(range(len(self.steps))):
            alpha[:, i] = self.rho[:, i] * (s_g[:, i] - np.vecdot(self.s_y[:, i], alpha))
        return alpha

    def _second_loop(self, alpha: Host, y_r: Host) -> Host:
        """Return how much of each s the inverse Hessian times g adds to r, given each <y, r>."""
        of_steps = np.zeros_like(self.rho)
        for i in range(len(self.steps)):
            beta = self.rho[:, i] * (y_r[:, i] + np.vecdot(self.s_y[:, :, i], of_steps))
            of_steps[:, i] = alpha[:, i] - beta
        return of_steps

    def _forget_oldest(self) -> None:
        if len(self.steps) == self.memory:
            del self.steps[0], self.changes[0]
            self.s_y, self.y_m_y = self.s_y[:, 1:, 1:], self.y_m_y[:, 1:, 1:]
            self.rho = self.rho[:, 1:]

    def _remember(self, with_change: Host, length: Host) -> None:
        """Extend the tables by the newest pair, given its y's products with each s and M y."""
        self.s_y, self.y_m_y = _bordered(self.s_y), _bordered(self.y_m_y)
        self.s_y[:, :, -1] = with_change[:, 0]
        self.y_m_y[:, :, -1] = self.y_m_y[:, -1, :] = with_change[:, 1]
        s_y, y_m_y = with_change[:, 0, -1], with_change[:, 1, -1]
        # The energy is not convex. Pairs without clear positive curvature would spoil descent.
        curved = (s_y > 1e-4 * length * np.sqrt(np.abs(y_m_y))) & (y_m_y > 0)
        self.rho = np.column_stack([self.rho, np.divide(1, s_y, np.zeros_like(s_y), where=curved)])

    def _rescale(self, slope: Host) -> None:
        """Fit gamma to the newest pair, along whose step the energy started at this `slope`."""
        s_y, y_m_y = self.s_y[:, -1, -1], self.y_m_y[:, -1, -1]
        self.gamma = np.divide(s_y, y_m_y, self.gamma.copy(), where=self.rho[:, -1] > 0)


def _bordered(tables: Host) -> Host:
    batch, size, _ = tables.shape
    larger = np.zeros((batch, size + 1, size + 1))
    larger[:, :size, :size] = tables
    return larger
