"""Telling the user which parameters were chosen."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfoe.cli import console
from mfoe.cli.task import Task
from mfoe.problem.options import Options


def announce(task: Task, given: Options, index: tuple[int, ...] | None, chosen: Options) -> Options:
    """Print the parameters of one slice or of all, and return them as they are printed."""
    chosen = rounded(chosen, given)
    label = "slice " + ",".join(map(str, index)) if index else "parameters"
    console.say(f"  {label}: {console.as_options(task.chosen | chosen.keywords())}")
    return chosen


def rounded(chosen: Options, given: Options) -> Options:
    """Round what was chosen before it is used, so that the printed numbers repeat the run."""
    values = chosen.keywords()
    for name, value in given.keywords().items():
        if isinstance(value, str | None):
            values[name] = few_digits(values[name])
    short = Options.check(**values)
    return replace(
        chosen, noise=short.noise, lam=short.lam, sigma=short.sigma, data_range=short.data_range
    )


def few_digits(value: Any) -> Any:
    """Return a parameter with few digits."""
    if np.ndim(value):  # a camera's baseline makes gain x + offset a small difference
        return tuple(float(f"{part:.7g}") for part in value)
    return float(f"{value:.4g}")
