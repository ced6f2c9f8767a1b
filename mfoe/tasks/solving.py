"""Solving a task in this process, for a command or for a call from Python."""

import inspect
import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.progress import progress_bar
from mfoe.estimate.options import Options
from mfoe.outcome import Outcome, warn
from mfoe.solvers.problem import Problem
from mfoe.stacks.loop import Approver, Index, restore_each
from mfoe.tasks import notes
from mfoe.tasks.task import InMemory, Task


def from_python(
    build: Callable[[str, Namespace], Task],
    source: Any,
    described: dict[str, Any],
    keywords: dict[str, Any],
) -> Host:
    """Do what a command does. `described` has its own options, and `keywords` those of a solve."""
    weights, progress = keywords.pop("weights", None), keywords.pop("progress", False)
    known = set(inspect.signature(Options.check).parameters) - {"ndim"}
    if unknown := sorted(set(keywords) - known):
        raise TypeError(f"{unknown[0]} is no option of a scan; see the function's help for those")
    options, name = Options.check(**keywords), InMemory.of(source, "scan")
    if not name:
        raise TypeError(f"scan is {source!r}; pass an array, or the path of a file")
    unused = dict.fromkeys(["variable", "image_axes", "channel_axis"])
    args = Namespace(**described, **unused, input=name, noise=keywords.get("noise"))
    try:
        task = build(name, args)
        options = task.completed(options)
    except ValueError as error:
        error.args = (notes.as_keywords(str(error)),)
        raise
    if options.deviations is not None:
        raise ValueError("noise is an array, which only mfoe.solve takes; pass one number")
    x, outcomes = solve_here(task, weights, options, None, progress)
    notes.note(f"noise: {outcomes[len(outcomes) // 2].options.noise}")
    return np.asarray(task.model.with_planes(x).pixels)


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
        finishers[index] = lambda x: task.finish(layout.to_user(x), op)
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
            result = (
                np.empty(task.model.planes.shape, result_type(task)) if result is None else result
            )
            result[index] = x
    warn(outcomes, stacklevel=4)
    assert result is not None
    return overlaid(result, task), outcomes


def overlaid(x: Array, task: Task) -> Array:
    """Put back what the solve left out."""
    return x if task.overlay is None else np.where(np.isnan(task.overlay), x, task.overlay)


def result_type(task: Task) -> Any:
    """Return the type of the solved planes."""
    dtype = task.model.planes.dtype
    return np.result_type(dtype if dtype.kind in "fc" else np.float32, np.float32)
