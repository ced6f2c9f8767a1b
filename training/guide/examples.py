"""The guide's problems, and the pool from which training draws them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import convolve, gaussian_filter, zoom

from mfoe._util.arrays import Host
from mfoe.estimate.parameters import SIGMA, default_for_operator
from mfoe.model.guide import SIGMAS, TASKS
from mfoe.model.weights import Weights
from mfoe.noise.blocks import estimate_noise, refine_across_slices
from mfoe.solvers.problem import Parameters, Problem
from training.guide.operators import Simulated
from training.guide.shots import diagnosed, recoloured
from training.loader import Examples
from training.photographs import BORDER, band_level, photograph
from training.recipe import Recipe
from training.simulation import scenes
from training.volumes import draw_cube

CORRELATED, ANY_LEVEL = 0.12, 0.1  # the shares of denoising examples; the rest lie around 0.1
# For a guide that takes any noise, the shares of examples: that are diagnosed shots, whose pilot is
# a solve's and not the starter's, that are recoloured, and whose operator or noise is inexact.
SHOTS, SOLVED, RECOLOURED, INEXACT = 0.35, 0.08, 0.25, 0.3
# Under an operator, also those of any simulated scene, and those whose noise is overestimated.
ANY_SCENE, OVERESTIMATED = 0.15, 0.15
FIRST_PATCHES, MOST_PATCHES = 64, 1600  # in the pool
OVER_OWN = 2.5  # the least noise that is added to a volume, over what it seems to have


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
        if task == "volume":
            clean, problem, found = _noisy_volume(self.weights, self.images, self.recipe.patch, rng)
        else:
            clean, problem, found = self._image(task, rng)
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

    def _image(self, task: str, rng: Generator) -> tuple[Host, Problem, Parameters]:
        areas, side = np.array([image[0].size for image in self.images]), self.recipe.patch
        if self.any_noise and task == "denoising" and rng.random() < SHOTS:
            return diagnosed(self.weights, self.images, 2 * side, rng)
        for _ in range(8):
            image = self.images[rng.choice(len(areas), p=areas / areas.sum())]
            if self.any_noise and len(image) == 3 and rng.random() < RECOLOURED:
                image = recoloured(image, rng)
            if task == "denoising":
                return _noisy(self.weights, image, 2 * side, rng, not self.any_noise)
            if self.any_noise and len(image) == 1 and rng.random() < ANY_SCENE:
                image = scenes.scene([image], (side, side), rng)[None]
            clean, problem, parameters = degraded(self.weights, image, side, rng, self.any_noise)
            if clean.std() > 0.03:  # scans have blank corners
                break
        return clean, problem, parameters


def degraded(
    weights: Weights, image: Host, side: int, rng: Generator, any_noise: bool = False
) -> tuple[Host, Problem, Parameters]:
    """Return a patch, its measurement by a random operator, and parameters near the automatic."""
    inexact = any_noise and rng.random() < INEXACT
    # Scans are smoother than the usual training images.
    seen = round(side / rng.uniform(1, 2)) if rng.random() < 0.2 else side
    clean = _crop(image, seen, rng)
    if seen < side:
        clean = np.stack([zoom(plane, side / seen, order=3, mode="mirror") for plane in clean])
    op = Simulated.at_random(side, len(image) > 1, rng, any_noise)
    noise = _errors(clean, rng) if inexact else rng.standard_normal(clean.shape, np.float32)
    if any_noise and rng.random() < OVERESTIMATED:
        noise *= rng.uniform(0.15, 0.8)
    problem = Problem(op.forward(clean) + op.noise * op.mask * noise, op, weights)
    parameters = default_for_operator(problem, op.noise, SIGMA * rng.lognormal(0, 0.2), 1.0)
    return clean, problem, replace(parameters, lam=float(parameters.lam * rng.lognormal(0, 0.12)))


def _errors(clean: Host, rng: Generator) -> Host:
    """Return what a wrong PSF leaves, or correlated noise. Its level is near 1 by `band_level`."""
    white = rng.standard_normal(clean.shape)
    if rng.random() < 0.6:
        kernel = rng.standard_normal(rng.integers(3, 20, 2))
        part = convolve(clean, (kernel - kernel.mean())[None], mode="wrap")
    else:
        part = gaussian_filter(rng.standard_normal(clean.shape), (0, *rng.uniform(0.4, 1.3, 2)))
    total = part / (band_level(part[0]) + 1e-9) + rng.uniform(0.1, 1) * white
    return np.asarray(total * rng.lognormal(0, 0.2) / band_level(total[0]), np.float32)


def _noisy(
    weights: Weights, image: Host, side: int, rng: Generator, correlate: bool
) -> tuple[Host, Problem, Parameters]:
    side, correlated = min(side, *image.shape[1:]), rng.random() < CORRELATED and correlate
    if correlated and len(image) == 3:
        scene = _crop(image, min(side + BORDER, *image.shape[1:]), rng)
        clean, y, sigma = photograph(scene, side, rng)
    else:
        clean = _crop(image, side, rng)
        noise, sigma = rng.standard_normal(clean.shape), rng.lognormal(np.log(0.1), 0.42)
        if correlated or rng.random() < ANY_LEVEL:
            sigma = np.exp(rng.uniform(np.log(SIGMAS[0]), np.log(0.15)))
        if correlated:
            noise = gaussian_filter(noise, (0, *rng.uniform(0.3, 1.1, 2)))
            noise *= rng.lognormal(0, 0.15) / band_level(noise[0])
        y = (clean + sigma * noise).astype(np.float32)
    return clean, Problem(y, None, weights), Parameters(sigma, 1.0, float(sigma), 1.0)


def _noisy_volume(
    weights: Weights, items: Sequence[Host], side: int, rng: Generator
) -> tuple[Host, Problem, Parameters]:
    clean = np.ascontiguousarray(draw_cube(items, side, rng)[:, side // 4 :][:, : side // 2])
    # A scan's own noise must be a small part of the whole, or the guide would learn to keep it.
    own = estimate_noise(np.diff(clean, 2, axis=1)) / np.sqrt(6)
    added = max(rng.lognormal(np.log(0.055), 0.55), OVER_OWN * own)
    y = clean + np.float32(added) * rng.standard_normal(clean.shape, np.float32)
    sigma = refine_across_slices(y, estimate_noise(y))  # as a solve finds it
    problem = Problem(y, None, weights, crop=(slice(None),) * 3)
    return clean, problem, Parameters(sigma, 1.0, sigma, 1.0)


def _crop(image: Host, side: int, rng: Generator) -> Host:
    top, left = (rng.integers(length - side + 1) for length in image.shape[1:])
    return np.ascontiguousarray(image[:, top : top + side, left : left + side], np.float32)
