"""Solving a task in this process."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe._util.progress import progress_bar
from mfoe.estimate.options import Options
from mfoe.outcome import Outcome, warn
from mfoe.solvers.problem import Problem
from mfoe.stacks.loop import Approver, Index, restore_each
from mfoe.tasks.arrays import to_device_of
from mfoe.tasks.task import Task


def solve_here(
    task: Task,
    weights: Any,
    options: Options,
    approve: Approver | None = None,
    progress: bool = False,
) -> tuple[Host, list[Outcome]]:
    """Return the result's planes, and how each came about. Warn of what went wrong."""
    finishers: dict[Index, Callable[[Host], Host]] = {}

    def problem_at(index: Index) -> Problem:
        y, op = task.problem(index)
        stack = task.checked(y, op, weights, options, index)
        layout = stack.layout
        finishers[index] = lambda x: task.device.returned(task.finish(layout.to_user(x), op))
        return stack.problem()

    def watch(number: int, current: Any, share: float) -> None:
        show(number, share)

    result, outcomes = None, []
    with progress_bar(math.prod(task.stack), progress) as show:
        solved = restore_each(
            problem_at, task.stack, options, None, watch if progress else None, approve
        )
        for index, (x, outcome) in zip(np.ndindex(task.stack), solved, strict=True):
            x = finishers.pop(index)(x)
            outcomes.append(outcome)
            if not task.stack:  # a large image is spared a copy
                result = x.astype(result_type(task), copy=False)
                continue
            if result is None:
                result = namespace(x).empty(task.model.planes.shape, dtype=result_type(task))
            result[index] = x
    warn(outcomes, stacklevel=4)
    assert result is not None
    return overlaid(result, task), outcomes


def overlaid(x: Array, task: Task) -> Array:
    """Put back what the solve left out."""
    if task.overlay is None:
        return x
    overlay = to_device_of(task.overlay, x)
    return np.where(np.isnan(overlay), x, overlay)


def result_type(task: Task) -> Any:
    """Return the type of the solved planes."""
    dtype = task.model.planes.dtype
    return np.result_type(dtype if dtype.kind in "fc" else np.float32, np.float32)
