"""Scores on images that training does not see."""

from collections.abc import Sequence

import numpy as np

import mfoe
from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.estimate.schedule import plan_job
from mfoe.solvers import passes
from mfoe.solvers.problem import Parameters, Problem
from training.recipe import Recipe
from training.simulation.colour import photograph
from training.simulation.volumes import draw_cube

IMAGES, SIDE, CUBE = 6, 256, 44


def denoising_psnr(weights: mfoe.Weights, images: Sequence[Host], recipe: Recipe) -> float:
    """Return the mean PSNR of denoising the middles of a few images, with fixed noise."""
    rng, scores = np.random.default_rng(0), []
    for clean in _samples(images, recipe, rng):
        if recipe.noise == "camera":
            clean, noisy, sigma = photograph(clean, min(clean.shape[1:]), rng)
        else:
            sigma = recipe.max_sigma / 2
            noisy = clean + sigma * rng.standard_normal(clean.shape, dtype=np.float32)
        problem = Problem(noisy, None, weights, crop=(slice(None),) * recipe.ndim)
        scores.append(
            psnr(passes.solve(plan_job(problem, Parameters(sigma, 1, sigma, 1))).x, clean)
        )
    return float(np.mean(scores))


def _samples(images: Sequence[Host], recipe: Recipe, rng: np.random.Generator) -> list[Host]:
    if recipe.ndim == 3:
        side = min(CUBE, *(min(image.shape[1:]) for image in images))
        return [draw_cube(images, side, rng) for _ in range(IMAGES)]
    corners = ([max(side - SIDE, 0) // 2 for side in image.shape[1:]] for image in images[:IMAGES])
    pairs = zip(images, corners, strict=False)
    return [image[:, top : top + SIDE, left : left + SIDE] for image, (top, left) in pairs]


def psnr(x: Host, clean: Host) -> float:
    """Return the PSNR on the unit scale, which a brightened cube may exceed."""
    return min(metrics.psnr(x.clip(0, 1), clean.clip(0, 1)), 200.0)  # a blank one's is infinite
