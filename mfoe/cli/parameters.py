"""Telling the user which noise was found, and which parameters were chosen."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfoe.cli import console
from mfoe.estimate.options import Options
from mfoe.noise.correlated import CAMERA_WEIGHTS, Correlated
from mfoe.noise.inexact import Inexact
from mfoe.noise.models import NoiseModel
from mfoe.tasks.task import Task

MOST_ANNOUNCED = 8  # slices; more are summed up


@dataclass
class Announcer:
    """Prints the parameters of one slice or of all, and returns them as they are printed."""

    task: Task
    given: Options
    default_weights: bool
    said: type | None = None  #: the kind of noise that was last described
    untold: list[tuple[NoiseModel | str | None, dict[str, Any]]] = field(default_factory=list)
    empty: set[tuple[int, ...]] = field(default_factory=set)  #: slices that measure nothing

    def __call__(self, index: tuple[int, ...] | None, chosen: Options) -> Options:
        if index is not None and _is_empty(self.task.y[index]):
            self.empty.add(index)
            return chosen
        label = "slice " + ",".join(map(str, index)) if index else "parameters"
        noise, chosen = chosen.noise, rounded(chosen, self.given)
        values = flag_values(chosen, self.default_weights and self.task.op is None)
        if chosen.spacing != self.given.spacing:
            values["spacing"] = chosen.spacing
        if index and math.prod(self.task.stack) > MOST_ANNOUNCED:
            self.untold.append((noise, values))
            return chosen
        if not isinstance(self.given.noise, NoiseModel) and type(noise) is not self.said:
            self.said = type(noise)
            console.say(f"  noise{f' in {label}' if index else ''}: {noise}")
        console.say(f"  {label}: {console.as_options(self.task.chosen | values)}")
        return chosen

    def sum_up(self) -> None:
        """Count the empty slices. Print a long series' kinds of noise, and its ranges."""
        if self.empty:
            share = f"{len(self.empty)} of {math.prod(self.task.stack)}"
            console.say(f"  {share} images hold no measurement, and stay empty")
        if not self.untold:
            return
        kinds = Counter(type(noise) for noise, _ in self.untold)
        for kind, count in () if isinstance(self.given.noise, NoiseModel) else kinds.most_common():
            first = next(noise for noise, _ in self.untold if type(noise) is kind)
            console.say(f"  noise in {count} of {len(self.untold)} slices, in the first: {first}")
        ranges = {}
        for name in "noise", "lam", "sigma", "data_range":
            found = [own[name] for _, own in self.untold if isinstance(own.get(name), float)]
            if len(found) == len(self.untold):
                ranges[name] = " to ".join(f"{end:g}" for end in sorted({min(found), max(found)}))
        console.say(f"  each slice has its own: {console.as_options(self.task.chosen | ranges)}")


def _is_empty(y: Any) -> bool:
    """Tell whether nothing was measured. Of a lazy slice, mostly one chunk is read."""
    return bool(np.isnan(y[(0,) * y.ndim]) and np.isnan(y).all())


def rounded(chosen: Options, given: Options) -> Options:
    """Round what was chosen before it is used, so that the printed numbers repeat the run."""
    noise = chosen.noise
    if isinstance(noise, NoiseModel) and not isinstance(given.noise, NoiseModel):
        noise = noise.spelled() or noise
    return replace(
        chosen,
        noise=noise,
        lam=given.lam or few_digits(chosen.lam),
        sigma=given.sigma or few_digits(chosen.sigma),
        data_range=given.data_range or few_digits(chosen.data_range),
    )


def flag_values(options: Options, weights_follow_noise: bool) -> dict[str, Any]:
    """Return the flags' values that repeat a solve. Noise that no flag can state is left out."""
    values, noise = options.keywords(), options.noise
    if isinstance(noise, Inexact) and noise.spelled():
        values["noise"] = few_digits(noise.typical)
    elif isinstance(noise, Correlated):
        values["noise"] = noise.level
        if noise.camera and weights_follow_noise:
            values["weights"] = CAMERA_WEIGHTS
    elif isinstance(noise, NoiseModel) and noise.spelled() is None:
        del values["noise"]
    return values


def few_digits(value: Any) -> float:
    """Return a parameter with four digits."""
    return float(f"{value:.4g}")
