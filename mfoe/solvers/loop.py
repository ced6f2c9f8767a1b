"""The loop that every solver runs in: stopping rule, history and retiring finished rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe.solvers.objective import Objective, squared_norms

# One step says little: the one after a restart or a failed trial is tiny.
WINDOW = 5

#: Whenever a row has moved, gets a function that returns the unfinished ones, and their change.
Watcher = Callable[[Callable[[], Array], Host], None]


class Solver(Protocol):
    """A descent method. It makes one evaluation on creation, and one in each step."""

    x: Array
    value: Host

    def __init__(self, objective: Objective, x: Array) -> None: ...

    def step(self) -> tuple[Host, Host]:
        """Try a point for each row. Return whether the row moved, and the trial step's length."""

    def keep(self, rows: Host) -> None:
        """Forget all but these rows."""


@dataclass(frozen=True)
class Descent:
    """Where each row ended, and how."""

    x: Array
    converged: Host
    evaluations: Host
    history: list[list[float]]  #: the value at the start, and after each iteration
    warm_up: Host | int = 0  #: accepted steps on other energies, which led to that start

    @property
    def steps(self) -> Host:
        """The number of each row's accepted steps, on any energy."""
        return np.array([len(values) - 1 for values in self.history]) + self.warm_up

    def after(self, steps: Host, evaluations: Host) -> "Descent":
        """Count the work that found this descent's start."""
        evaluations = self.evaluations + evaluations
        return replace(self, warm_up=self.warm_up + steps, evaluations=evaluations)


def descend(
    solver: Solver,
    tol: float | Host,
    max_iter: int | Host,
    on_step: Watcher | None = None,
    visible: Callable[[Array], Array] | None = None,
    weight: Callable[[int], float] = lambda steps: 1,
    window: int = WINDOW,
) -> Descent:
    """Step until the last `window` steps change the entries by less than `tol`, root mean square.

    With `visible`, only the entries that it picks from each row count. The change after some number
    of steps is multiplied by that number's `weight`.
    """
    xp = namespace(solver.x)
    batch, length = solver.x.shape
    # Steps below the rounding of entries of order 1 change nothing.
    limit = np.maximum(np.broadcast_to(tol, batch), float(xp.finfo(solver.x.dtype).eps) / 16)
    history = [[float(value)] for value in solver.value]
    converged, evaluations = np.zeros(batch, bool), np.ones(batch, int)
    left = np.array(np.broadcast_to(max_iter, batch))
    recent = np.full((batch, window), np.inf)
    active, results = np.arange(batch), {}
    while active.size:
        before = None if visible is None else visible(solver.x)
        moved, distance = solver.step()
        size = distance / np.sqrt(length)
        if visible is not None:
            step = xp.reshape(visible(solver.x) - before, (active.size, -1))
            seen = np.sqrt(to_host(squared_norms(step)) / step.shape[1])
            size = np.where(moved, seen, np.minimum(size, recent[:, -1]))
        evaluations[active] += 1
        left[active] -= moved
        for row, value in zip(active[moved], solver.value[moved], strict=True):
            history[row].append(float(value))
        recent = np.column_stack([recent[:, 1:], size])
        change = np.where(distance == 0, 0, recent.mean(axis=1))
        change *= weight(int(evaluations[active[0]]) - 1)
        if on_step is not None and moved.any():
            on_step(lambda: solver.x, change)
        converged[active] = change <= limit[active]
        done = converged[active] | (left[active] <= 0) | ~np.isfinite(distance)
        for i in map(int, np.flatnonzero(done)):
            results[active[i]] = solver.x[i, :]
        active, recent = active[~done], recent[~done]
        if done.any() and active.size:
            solver.keep(np.flatnonzero(~done))
    return Descent(
        xp.stack([results[row] for row in range(batch)]), converged, evaluations, history
    )
