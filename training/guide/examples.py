"""The guide's problems, and the pool from which training draws them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from mfoe._util.arrays import Host
from mfoe.model.guide import TASKS
from mfoe.model.weights import Weights
from mfoe.solvers.problem import Parameters, Problem
from training.loader import Examples
from training.recipe import Recipe
from training.simulation import problems, scenes
from training.simulation.colour import colour_jitter

# For a guide that takes any noise, the shares of examples: whose noise is estimated, whose pilot is
# a solve's and not the starter's, whose colours are changed, and under an operator, of any scene.
BLIND, SOLVED, JITTERED, ANY_SCENE = 0.35, 0.08, 0.25, 0.15
FIRST_PATCHES, MOST_PATCHES = 64, 1600  # in the pool


class Example(NamedTuple):
    """Arrays of (channels, [slices,] side, side). A batch gives all a first axis."""

    clean: Host
    y: Host
    pilot: Host
    data_gradient: Host  #: see `mfoe.solvers.guidance.guided_prior`
    mask: Host  #: of the operator, on one channel
    gains: Host  #: likewise
    sigma: Host
    lam: Host

    def patch(self, side: int, rng: Generator) -> "Example":
        """Return a random part, turned and flipped at random."""
        top, left = rng.integers(self.clean.shape[-1] - side + 1, size=2)
        arrays = [array[..., top : top + side, left : left + side] for array in self[:6]]
        for axis in range(1, self.clean.ndim):
            if rng.random() < 0.5:
                arrays = [np.flip(array, axis) for array in arrays]
                arrays[5] = np.roll(arrays[5], 1, axis)  # frequency 0 stays first
        arrays = [array.mT for array in arrays] if rng.random() < 0.5 else arrays
        return Example(*arrays, self.sigma, self.lam)  # type: ignore[call-arg]


class Posed(NamedTuple):
    """An example without its pilot, as a worker makes it."""

    task: str
    clean: Host
    problem: Problem  #: without its weights, which every process has
    parameters: Parameters
    solved: bool  #: whether its pilot is a solve's, even where a network could guess it


@dataclass
class Pool(Examples):
    """A pilot costs as much as a step on it, so each is used `reuse` times as the pool moves on.

    The `tasks` take turns, and a key is a task and a number.
    """

    weights: Weights  #: without a guide
    images: Sequence[Host]
    recipe: Recipe
    tasks: Sequence[str]
    any_noise: bool
    share: slice  #: of each batch

    def __getitem__(self, key: tuple[str, int]) -> Posed:
        task, number = key
        rng = np.random.default_rng([self.recipe.seed, TASKS.index(task), number, 1])
        clean, problem, found = self._case(task, rng)
        nothing: Any = None
        solved = task != "denoising" or rng.random() <= SOLVED
        return Posed(task, clean, replace(problem, weights=nothing), found, solved)

    def keys(self, step: int) -> list[tuple[str, int]]:
        return [(self.task(step), number) for number, _ in self._slots(step)]

    def reused(self, key: tuple[str, int], step: int) -> bool:
        return key[1] in self._numbers(key[0], step)

    def task(self, step: int) -> str:
        """Return the task whose turn it is."""
        return self.tasks[step % len(self.tasks)]

    def batch(self, step: int, drawn: Sequence[Example]) -> Example:
        """Return a patch of each of the step's examples."""
        pairs = zip(drawn, self._slots(step), strict=True)
        patches = [example.patch(self.recipe.patch, rng) for example, (_, rng) in pairs]
        return Example(*map(np.stack, zip(*patches, strict=True)))

    def _numbers(self, task: str, step: int) -> range:
        turn, patches = step // len(self.tasks), 4 if task == "denoising" else 1
        end = (FIRST_PATCHES + turn * self.recipe.batch // self.recipe.reuse) // patches
        return range(max(end - MOST_PATCHES // patches, 0), end)

    def _slots(self, step: int) -> Iterator[tuple[int, Generator]]:
        """Yield the number of each patch's example, and the generator that cuts the patch."""
        numbers = self._numbers(self.task(step), step)
        for slot in range(self.recipe.batch)[self.share]:
            rng = np.random.default_rng([self.recipe.seed, step // len(self.tasks), slot])
            # The newer half has been seen least, and is drawn most.
            yield numbers[int(len(numbers) * rng.random() ** 0.6)], rng

    def _case(self, task: str, rng: Generator) -> problems.Case:
        areas, side = np.array([image[0].size for image in self.images]), self.recipe.patch
        if task == "volume":
            return problems.volume_denoising(self.weights, self.images, side, rng)
        if self.any_noise and task == "denoising" and rng.random() < BLIND:
            return problems.blind_denoising(self.weights, self.images, 2 * side, rng)
        for _ in range(8):
            image = self.images[rng.choice(len(areas), p=areas / areas.sum())]
            if self.any_noise and len(image) == 3 and rng.random() < JITTERED:
                image = colour_jitter(image, rng)
            if task == "denoising":
                return problems.nonblind_denoising(
                    self.weights, image, 2 * side, rng, not self.any_noise
                )
            if self.any_noise and len(image) == 1 and rng.random() < ANY_SCENE:
                image = scenes.scene([image], (side, side), rng)[None]
            clean, problem, parameters = problems.inverse_problem(
                self.weights, image, side, rng, self.any_noise
            )
            if clean.std() > 0.03:  # scans have blank corners
                break
        return clean, problem, parameters
