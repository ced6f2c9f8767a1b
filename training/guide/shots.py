"""Denoising problems with every kind of noise, posed as a solve with no parameter poses them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from mfoe._util.arrays import Host
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.model.guide import SIGMAS
from mfoe.model.weights import Weights
from mfoe.solvers.problem import Parameters, Problem
from training.photographs import BORDER, band_level, photograph
from training.simulation import noises
from training.simulation.scenes import log_uniform

WIDEST_RANGE = 2.0  # of a whole image, over that of a piece
FAINT = 0.35  # the share of grey shots that get a second, faint noise


def diagnosed(
    weights: Weights, images: Sequence[Host], side: int, rng: Generator
) -> tuple[Host, Problem, Parameters]:
    """Return a truth, and a problem after its variance has been stabilised, on the unit scale."""
    while True:
        clean, y = (_grey if weights.channels == 1 else _colour)(images, side, rng)
        settings = estimate(Problem(y.astype(np.float32), None, weights), Options())
        problem, found = settings.problem, settings.parameters
        unit = found.data_range * log_uniform(rng, 1, WIDEST_RANGE)
        sigma = found.noise / unit
        if problem.op is None and problem.least_squares and sigma > SIGMAS[0] / 2:
            break
    if (transform := settings.treatment.transform) is not None:  # its inverse is unbiased
        clean = noises.mean_given(transform.forward(clean.astype(np.float32)), problem.y)
    clean, y = (((x - problem.y.mean()) / unit).astype(np.float32) for x in (clean, problem.y))
    return clean, replace(problem, y=y), Parameters(sigma, 1.0, sigma, 1.0)


def recoloured(image: Host, rng: Generator) -> Host:
    """Return a picture with its colours exchanged and saturated, up to the edge of the gamut."""
    grey = image.mean(axis=0)
    chroma = (image - grey)[rng.permutation(3)] * log_uniform(rng, 1, 3)
    tint = rng.uniform(0.3, 1.2, (3, 1, 1)) if rng.random() < 0.5 else 1
    return np.asarray((tint * (grey + chroma)).clip(0, 1), np.float32)


def _grey(images: Sequence[Host], side: int, rng: Generator) -> tuple[Host, Host]:
    # A guide that learned to remove hot pixels would remove stars too.
    while np.any((shot := noises.shot(images, (side, side), rng)).offsets):
        pass
    return shot.clean[None], with_faint_noise(shot, rng)[None]


def with_faint_noise(shot: noises.Shot, rng: Generator) -> Host:
    """Return a square shot, now and then with blotches or lines that a diagnosis can overlook."""
    if rng.random() >= FAINT:
        return shot.noisy
    noise = shot.noise
    total, power = np.zeros_like(noise), band_level(noise)
    if rng.random() < 0.6:  # as a colour camera leaves in one channel
        width = log_uniform(rng, 1.2, 4)
        blotches = gaussian_filter(rng.standard_normal(noise.shape), width, mode="wrap")
        total += power * log_uniform(rng, 0.4, 1.6) * blotches
    if rng.random() < 0.6:
        lines = gaussian_filter(rng.standard_normal(len(noise)), rng.uniform(0, 1.2))
        total += (
            power * log_uniform(rng, 0.06, 0.3) * (lines if rng.random() < 0.3 else lines[:, None])
        )
    return np.asarray(shot.noisy + np.where(shot.spoiled, 0, total))


def _colour(images: Sequence[Host], side: int, rng: Generator) -> tuple[Host, Host]:
    image, size = images[int(rng.integers(len(images)))], side + BORDER
    top, left = (rng.integers(max(length - size, 0) + 1) for length in image.shape[1:])
    scene, kind = image[:, top : top + size, left : left + size], rng.random()
    scene = recoloured(scene, rng) if rng.random() < 0.3 else scene
    if kind < 0.7:
        return photograph(scene, side, rng)[:2]
    clean = gaussian_filter(scene[:, :side, :side], rng.uniform(0, 1.2), axes=(1, 2))
    if kind < 0.85:
        peak = log_uniform(rng, 5, 1000)
        return clean, rng.poisson(peak * clean.clip(0)) / peak
    noise = gaussian_filter(rng.standard_normal(clean.shape), rng.uniform(0, 1.1, 3))
    return clean, clean + log_uniform(rng, 0.005, 0.1) * noise / noise.std()
