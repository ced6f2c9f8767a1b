"""Times training: the examples that workers supply, and with ``--device cuda``, whole steps.

An example is one patch or shot of a batch. A recipe with a pool makes fewer than it supplies.
"""

import os
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch

import mfoe
from benchmarks.common import parser, saved_results, write_results
from training import ImplicitDenoiser, Recipe
from training.estimator.trainer import EstimatorTrainer
from training.examples import read_folder
from training.guide.trainer import GuideTrainer
from training.loader import Examples, load, plan
from training.outer import Outer
from training.starter import StarterTrainer
from training.trainer import Trainer

#: Each recipe's start, and how many steps' examples take one core a second or two.
RECIPES = {
    "paper": (None, 150),
    "camera": ("bsd-color.npz", 30),
    "volume": ("bsd.npz", 100),
    "starter": (None, 800),
    "pilot": (None, 80),
    "estimator": (None, 100),
    "general": ("general.npz", 160),
    "general-inverse": ("general.npz", 500),
    "guide-volume": ("bsd-volume.npz", 100),
}
FILLED = 200  # steps after which a pool is renewed at its steady rate
WARM_STEPS, TIMED_STEPS = 200, 20  # `paper` solves for longer once its filters have formed


@dataclass
class Renewal(Examples):
    """The examples that some steps add to a pool which is already filled."""

    examples: Examples
    new: list[Sequence[Hashable]]

    def __getitem__(self, key: Any) -> Any:
        return self.examples[key]

    def keys(self, step: int) -> Sequence[Hashable]:
        return self.new[step]


@cache
def images_of(data: Path, channels: int, ndim: int) -> list[Any]:
    """Return the training images of a kind."""
    folder = "volumes/train" if ndim == 3 else f"natural/{'c' * (channels == 3)}bsd400"
    return read_folder(data / folder, channels, 1, ndim)


def trainer_of(name: str, data: Path, device: str) -> Outer:
    """Return a recipe's trainer, at its first step."""
    recipe, start = Recipe.load(name), RECIPES[name][0]
    images = images_of(data, recipe.channels, recipe.ndim)
    if recipe.guide != "none":
        assert start is not None
        return GuideTrainer(mfoe.Weights.load(start), recipe, images, device)
    if recipe.estimator_width or recipe.starter_widths:
        network = EstimatorTrainer if recipe.estimator_width else StarterTrainer
        return network(recipe, images, device)
    return Trainer(ImplicitDenoiser(start, recipe), images, device)


def supplied(trainer: Outer, steps: int, workers: int) -> dict[str, float]:
    """Return the rates of a loader that nothing holds up. CPU time is that of all its processes."""
    planned = islice(plan(trainer.examples, range(FILLED + steps)), FILLED, None)
    renewal = Renewal(trainer.examples, [new for _, new, _ in planned])
    renewal[next(key for keys in renewal.new for key in keys)]  # loads what the workers inherit
    started, used = time.perf_counter(), sum(os.times()[:4])
    for _ in load(renewal, range(steps), workers, lambda example: example):
        pass
    count = steps * trainer.recipe.batch
    return {
        "examples a second": count / (time.perf_counter() - started),
        "examples a CPU second": count / (sum(os.times()[:4]) - used),
    }


def stepped(trainer: Outer, finish: Callable[[], object]) -> dict[str, float]:
    """Return the time of a step, and the share of it in which the GPU runs anything."""

    def seconds(steps: int) -> float:
        started = time.perf_counter()
        for _ in range(steps):
            trainer.step()
        finish()
        return (time.perf_counter() - started) / steps

    seconds(WARM_STEPS)
    each = seconds(TIMED_STEPS)
    # The profiler slows the host, so the step's time is taken without it. It sees CuPy's work too.
    with torch.profiler.profile(activities=torch.profiler.supported_activities()) as profile:
        seconds(TIMED_STEPS)
    events = (e for e in profile.events() or () if e.device_type == torch.autograd.DeviceType.CUDA)
    busy = sum(event.device_time for event in events) / 1e6 / TIMED_STEPS
    return {
        "seconds a step": each,
        "examples a second": trainer.recipe.batch / each,
        "share that the GPU is busy": busy / each,
    }


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    arguments.add_argument("--workers", type=int, nargs="+", default=[1, 2], metavar="N")
    arguments.add_argument("--only", nargs="*", choices=RECIPES, help="keep the others' results")
    options = arguments.parse_args()
    results = saved_results("gpu_training", options)
    for name in options.only or RECIPES:
        trainer = trainer_of(name, options.data, options.device)
        rates = partial(supplied, trainer, RECIPES[name][1])
        results[name] = {f"workers: {count}": rates(count) for count in options.workers}
        if options.device == "cuda":
            trainer.workers = max(options.workers)
            results[name][torch.cuda.get_device_name()] = stepped(trainer, torch.cuda.synchronize)
    # Where other work fills the cores, only the rate a CPU second says anything.
    results |= {"cores": os.cpu_count(), "load": os.getloadavg()[0]}
    write_results("gpu_training", results, options)


if __name__ == "__main__":
    main()
