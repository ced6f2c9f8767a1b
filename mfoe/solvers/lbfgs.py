"""Limited-memory BFGS with Armijo's test, so that every accepted step descends.

The state is arrays of fixed size on the device, and a step never waits for them. The functions
that take `xp` do the arithmetic of one row: see `mfoe.backends.device.per_row`.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.trees import Tree
from mfoe.backends.device import per_row, replay
from mfoe.solvers.objective import Objective, choose_rows, squared_norms, take_rows

MEMORY = 6  # 3 pairs end 0.003 dB lower after 60 evaluations, and each pair costs two images
ARMIJO = 1e-4
# The next step's greatest length, relative to an accepted or a failed one. Flat stretches of the
# energy invite huge steps: with no such limit, up to a third of the trials fail, and with it 1%.
GROWTH, SHRINKAGE = 3, 0.25
FIRST_GAMMA = 0.4  # under a metric, where it settles within a factor of two in all our problems

Row = list[Any]


class Metric(Protocol):
    """A positive definite guess at the inverse of each row's Hessian."""

    def __call__(self, gradient: Array) -> Array:
        """Apply it."""

    def fitted(self, x: Array) -> "Metric":
        """Return the guess near `x`."""

    def take(self, rows: Host) -> "Metric":
        """Return the guess for some of the rows."""


@dataclass(frozen=True, eq=False)
class LBFGS(Tree):
    """With s a step, and y the change of the gradient g across it, the memory holds each s and y.

    The two-loop recursion runs on their inner products. The metric is applied between the loops,
    so it may change. A failed trial shortens the next one, and is remembered too.

    With bounds, g is zeroed where they hold x, and the step is zeroed there and then clipped.
    """

    objective: Objective
    metric: Metric | None
    x: Array
    value: Array
    gradient: Array
    steps: tuple[Array, ...]  #: s, oldest first
    changes: tuple[Array, ...]  #: y
    rho: Array  #: 1 / <s_i, y_i>, or 0 for a pair that is not used
    s_y: Array  #: <s_i, y_j> for i <= j
    s_g: Array  #: <s_i, g>
    sizes: Array  #: the metric's factor gamma, and the next step's greatest length

    @classmethod
    def at(
        cls, objective: Objective, x: Array, metric: Metric | None = None, memory: int = MEMORY
    ) -> "LBFGS":
        """Start at `x`, with one evaluation."""
        gamma = objective.first_step() if metric is None else np.full(x.shape[0], FIRST_GAMMA)
        sizes = like(np.column_stack([gamma, gamma + np.inf]), x, namespace(x).float64)
        return replay(x, _begun, objective, metric, x, sizes, memory, pure=objective.pure)

    def switched(self, objective: Objective, metric: Metric | None) -> "LBFGS":
        """Go on with a similar objective, at the price of one evaluation. The memory stays."""
        other = replace(self, objective=objective, metric=metric)
        return replay(self.x, _evaluated, other, pure=objective.pure)

    def refreshed(self) -> "LBFGS":
        if self.metric is None:
            return self
        fit, pure = type(self.metric).fitted, self.objective.pure
        return replace(self, metric=replay(self.x, fit, self.metric, self.x, pure=pure))

    def step(self, active: Array) -> tuple["LBFGS", Array]:
        backend, bounds = backends.select(self.x), self.objective.bounds
        step = self._direction()
        cut, length = per_row(_cut_to_radius, self.sizes, squared_norms(step), active)
        step = backend.combine(cut, [step])
        trial = self.x + step
        if bounds is not None:
            trial = bounds.clip(trial)
            step = trial - self.x
        value, gradient = _evaluate(self.objective, trial)
        change, steps = gradient - self.gradient, (*self.steps[1:], step)
        products = backend.inner_products([*steps, change], [change, gradient])
        tables = self.value, value, products, length, self.rho, self.s_y, self.sizes
        judge = _judge_plain if self.metric is None else _judge_under_metric
        report, value, *memory = per_row(judge, *tables)
        moved, changes = report[:, :1], (*self.changes[1:], change)
        x, gradient = choose_rows(moved, trial, self.x), choose_rows(moved, gradient, self.gradient)
        state = x, value[:, 0], gradient, steps, changes, *memory
        return LBFGS(self.objective, self.metric, *state), report

    def take(self, rows: Host) -> "LBFGS":
        def taken(*arrays: Array) -> tuple[Array, ...]:
            return tuple(take_rows(array, rows) for array in arrays)

        vectors = (
            *taken(self.x, self.value, self.gradient),
            taken(*self.steps),
            taken(*self.changes),
        )
        state = *vectors, *taken(self.rho, self.s_y, self.s_g, self.sizes)
        return LBFGS(self.objective.take(rows), self.metric and self.metric.take(rows), *state)

    def _direction(self) -> Array:
        backend = backends.select(self.x)
        (first,) = per_row(_first_loop, self.rho, self.s_y, self.s_g)
        r = backend.combine(first, [self.gradient, *self.changes])
        r = r if self.metric is None else self.metric(r)
        y_r = backend.inner_products(self.changes, [r])
        (second,) = per_row(_second_loop, self.rho, self.s_y, self.sizes, first, y_r)
        step = backend.combine(second, [r, *self.steps])
        if self.objective.bounds is None:
            return step
        return namespace(step).where(self.gradient == 0, self.gradient, step)


def _evaluate(objective: Objective, x: Array) -> tuple[Array, Array]:
    value, gradient = objective.value_and_grad(x)
    return value, gradient if objective.bounds is None else objective.bounds.free_part(x, gradient)


def _begun(
    objective: Objective, metric: Metric | None, x: Array, sizes: Array, memory: int
) -> LBFGS:
    xp, (value, gradient) = namespace(x), _evaluate(objective, x)
    rho, s_y = (
        xp.zeros((x.shape[0], n), dtype=xp.float64, device=x.device) for n in (memory, memory**2)
    )
    unused = (gradient,) * memory  # any finite vectors, since their rho is 0
    return LBFGS(objective, metric, x, value, gradient, unused, unused, rho, s_y, rho, sizes)


def _evaluated(state: LBFGS) -> LBFGS:
    xp, (value, gradient) = namespace(state.x), _evaluate(state.objective, state.x)
    s_g = backends.select(state.x).inner_products(state.steps, [gradient])[:, :, 0]
    sizes = xp.where(state.sizes > 0, state.sizes, xp.full_like(state.sizes, xp.inf))
    return replace(state, value=value, gradient=gradient, s_g=s_g, sizes=sizes)


def _first_loop(xp: Any, rho: Row, s_y: Row, s_g: Row) -> list[Row]:
    """Return the factors of g and of each y in g - sum alpha y."""
    m, factors = len(rho), list[Any]()
    for i in reversed(range(m)):
        later = sum(s_y[i * m + j] * factor for j, factor in enumerate(factors, start=i + 1))
        factors.insert(0, -rho[i] * (s_g[i] + later))
    return [[1.0, *factors]]


def _second_loop(xp: Any, rho: Row, s_y: Row, sizes: Row, first: Row, y_r: Row) -> list[Row]:
    """Return the step's factors for r, which the metric made of that sum, and for each s."""
    m, gamma, factors = len(rho), sizes[0], list[Any]()
    for i in range(m):
        earlier = sum(s_y[j * m + i] * factor for j, factor in enumerate(factors))
        factors.append(first[1 + i] + rho[i] * (gamma * y_r[i] - earlier))
    return [[-gamma, *factors]]


def _cut_to_radius(xp: Any, sizes: Row, squared: Row, active: Row) -> list[Row]:
    length = xp.sqrt(squared[0])
    cut = active[0] * xp.where(length > sizes[1], sizes[1] / length, 1.0)
    return [[cut], [cut * length]]


def _judge_plain(xp: Any, *tables: Row) -> list[Row]:
    return _judge(xp, False, *tables)


def _judge_under_metric(xp: Any, *tables: Row) -> list[Row]:
    return _judge(xp, True, *tables)


def _judge(xp: Any, under_metric: bool, *tables: Row) -> list[Row]:
    """Make Armijo's test, and return the step's report, the value and the memory's tables."""
    (before,), (value,), products, (length,), rho, s_y, (gamma, _) = tables
    m, (*with_change, y_y), with_new = len(rho), products[0::2], products[1:-2:2]
    with_old = [new - change for new, change in zip(with_new, with_change, strict=True)]
    slope, curvature = with_old[-1], with_change[-1]
    moved = (slope < 0) & (value <= before + ARMIJO * slope)
    # The energy is not convex. Pairs without clear positive curvature would spoil descent.
    curved = (curvature > 1e-4 * length * xp.sqrt(y_y)) & (y_y > 0)
    if under_metric:
        # Moves halfway to the factor that the last step should have had. That needs no M y, and
        # ends 0.05 dB higher after 60 evaluations than the usual <s, y> / <y, M y>.
        best = gamma * xp.sqrt(xp.minimum(xp.maximum(-slope / curvature, 0.3), 3.0))
        best = xp.minimum(xp.maximum(best, 1e-3 * FIRST_GAMMA), 1e3 * FIRST_GAMMA)
    else:
        best = curvature / y_y
    shifted = [[*s_y[i * m + 1 : (i + 1) * m], with_change[i - 1]] for i in range(1, m)]
    return [
        [moved, length],
        [xp.where(moved, value, before)],
        [*rho[1:], xp.where(curved, 1 / curvature, 0.0)],
        [*(entry for row in shifted for entry in row), *[0.0] * (m - 1), curvature],
        [xp.where(moved, new, old) for new, old in zip(with_new, with_old, strict=True)],
        [xp.where(curved, best, gamma), xp.where(moved, GROWTH * length, SHRINKAGE * length)],
    ]
