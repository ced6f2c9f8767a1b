"""The loop that every solver runs in: stopping rule, history and retiring finished rows.

The rule is applied on the device, and a finished row stands still. So the host need only look
every few steps, and the result does not depend on how often it does.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.trees import Tree
from mfoe.backends.device import per_row, replay, steps_per_sync
from mfoe.solvers.objective import Objective, squared_norms, take_rows
from mfoe.solvers.schedule import Stop

REFRESH = 4  # steps between fits of a preconditioner: 1 gains nothing, 8 loses 0.1 dB in 60 steps
EARLY = 100.0  # the factor on the change before a rule's least number of steps
# The columns of a record, which describes a row after a step.
ACTIVE, CONVERGED, TRIALS, ACCEPTED, MOVED, VALUE, CHANGE = range(7)

#: Whenever a row has moved, gets a function that returns the unfinished ones, and their change.
Watcher = Callable[[Callable[[], Array], Host], None]


class Solver(Protocol):
    """The state of a descent method. It took one evaluation, and each step takes one more."""

    @property
    def objective(self) -> Objective: ...

    @property
    def x(self) -> Array: ...

    @property
    def value(self) -> Array: ...

    def refreshed(self) -> Self:
        """Fit any preconditioner to x."""

    def step(self, active: Array) -> tuple[Self, Array]:
        """Try a point for each `active` row. Report whether it moved, and the step's length."""

    def take(self, rows: Host) -> Self:
        """Forget all but these rows."""


S = TypeVar("S", bound=Solver)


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

    def after(self, steps: Host | int, evaluations: Host | int) -> "Descent":
        """Count the work that found this descent's start."""
        evaluations = self.evaluations + evaluations
        return replace(self, warm_up=self.warm_up + steps, evaluations=evaluations)


def descend(
    solver: Solver,
    tol: float | Host,
    max_iter: int | Host,
    on_step: Watcher | None = None,
    stop: Stop = Stop(),  # noqa: B008
) -> Descent:
    """Step until the last few steps change the entries by less than `tol`, root mean square."""
    xp, batch = namespace(solver.x), solver.x.shape[0]
    # Steps below the rounding of entries of order 1 change nothing.
    limit = np.maximum(tol, float(xp.finfo(solver.x.dtype).eps) / 16)
    run, every = _Loop.of(solver, limit, max_iter, stop), 1 if on_step else steps_per_sync(solver.x)
    del solver
    history: list[list[float]] = [[] for _ in range(batch)]
    rows, ends, results = np.arange(batch), np.zeros((batch, CHANGE + 1)), {}
    records, first_look = [run.record], stop.least_steps if every > 1 else 0
    for trial in itertools.count():
        run = run.advanced(trial)
        records.append(run.record)
        if trial + 1 < first_look or (trial + 1 - first_look) % every:
            continue
        seen, records = to_host(xp.stack(records)), []
        for step, row in np.argwhere(seen[..., MOVED]).tolist():
            history[rows[row]].append(float(seen[step, row, VALUE]))
        ends[rows] = last = seen[-1]
        if on_step is not None and last[:, MOVED].any():
            on_step(lambda x=run.solver.x: x, last[:, CHANGE])  # type: ignore[misc]
        going = last[:, ACTIVE] > 0
        # On a GPU a finished row costs little, and each new size of a batch is set up anew.
        if going.all() or (every > 1 and going.mean() > 0.5):
            continue
        for i in np.flatnonzero(~going).tolist():
            results[rows[i]] = run.solver.x[i, :]
        if not going.any():
            break
        run, rows = run.take(np.flatnonzero(going)), rows[going]
    x = xp.stack([results[row] for row in range(batch)]) if len(rows) < batch else run.solver.x
    return Descent(x, ends[:, CONVERGED] > 0, 1 + ends[:, TRIALS].astype(int), history)


def warm_up(solver: S, trials: int, on_step: Watcher | None = None) -> tuple[S, Host, Host]:
    """Try a fixed number of steps. Return the solver, and each row's steps and evaluations."""
    run, watched = (
        _Loop.of(solver, 0, math.inf, Stop()),
        on_step or isinstance(solver.x, np.ndarray),
    )
    del solver
    for trial in range(trials):
        run = run.advanced(trial)
        if watched or trial == trials - 1:
            last = to_host(run.record)
            if on_step is not None and last[:, MOVED].any():
                on_step(lambda x=run.solver.x: x, np.full(len(last), np.inf))  # type: ignore[misc]
            if not last[:, ACTIVE].any():  # as on a blank slice
                break
    return run.solver, last[:, ACCEPTED].astype(int), 1 + last[:, TRIALS].astype(int)


@dataclass(frozen=True, eq=False)
class _Loop(Tree):
    """A solver under a stopping rule. The tables have a row for each of its own."""

    solver: Any
    rule: Array
    record: Array
    recent: Array  #: the root mean squares of the last steps
    seen: tuple[tuple[int, ...], tuple[slice, ...]] | None

    @classmethod
    def of(cls, solver: Solver, limit: Any, max_iter: Any, stop: Stop) -> "_Loop":
        xp, (batch, length) = namespace(solver.x), solver.x.shape
        numbers = limit, max_iter, stop.least_steps, stop.earlier, *stop.tightening, length**-0.5
        rule = np.column_stack([np.broadcast_to(n, batch) for n in (*numbers, math.inf)])
        rule = like(rule, solver.x, xp.float64)
        record, worst = per_row(_first_record, rule, solver.value)
        return cls(solver, rule, record, xp.broadcast_to(worst, (batch, stop.window)), stop.seen)

    def advanced(self, trial: int) -> "_Loop":
        run = self if trial % REFRESH else replace(self, solver=self.solver.refreshed())
        return replay(run.solver.x, _Loop.stepped, run, pure=run.solver.objective.pure)

    def stepped(self) -> "_Loop":
        solver, report = self.solver.step(self.record[:, :1])
        tables = [self.rule, self.record, self.recent, report, solver.value]
        if self.seen is not None:
            xp, (shape, part) = namespace(report), self.seen
            new, old = (xp.reshape(s.x, (-1, *shape))[..., *part] for s in (solver, self.solver))
            step = xp.reshape(new - old, (report.shape[0], -1))
            tables.append(squared_norms(step) / step.shape[1])
        record, recent = per_row(_next_record, *tables)
        return replace(self, solver=solver, record=record, recent=recent)

    def take(self, rows: Host) -> "_Loop":
        rule, record, recent = (take_rows(a, rows) for a in (self.rule, self.record, self.recent))
        return _Loop(self.solver.take(rows), rule, record, recent, self.seen)


def _first_record(xp: Any, rule: list[Any], value: list[Any]) -> list[list[Any]]:
    return [[rule[1] > 0, 0.0, 0.0, 0.0, 1.0, value[0], rule[-1]], [rule[-1]]]


def _next_record(xp: Any, *tables: list[Any]) -> list[list[Any]]:
    rule, record, recent, (moved, distance), (value,), *seen = tables
    limit, max_iter, least, earlier, since, until, per_entry, _ = rule
    active, size = record[ACTIVE] > 0, distance * per_entry
    if seen:
        size = xp.where(moved > 0, xp.sqrt(seen[0][0]), xp.minimum(size, recent[-1]))
    recent = [*recent[1:], size]
    trials, accepted = record[TRIALS] + record[ACTIVE], record[ACCEPTED] + moved
    weight = xp.minimum(xp.maximum(trials + earlier, since), until) / since
    change = sum(recent) / len(recent) * xp.where(trials < least, EARLY, weight)
    change = xp.where(distance == 0, 0.0, change)
    converged = (active & (change <= limit)) | (record[CONVERGED] > 0)
    going = active & ~converged & (accepted < max_iter) & xp.isfinite(distance)
    return [[going, converged, trials, accepted, moved, value, change], recent]
