"""Random problems, each with its truth and the parameters that a solve would choose for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.ndimage import convolve, gaussian_filter, zoom

from mfoe._util.arrays import Host
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import SIGMA, default_for_operator
from mfoe.estimate.settings import estimate
from mfoe.model.guide import SIGMAS
from mfoe.model.weights import Weights
from mfoe.noise.blocks import estimate_noise, refine_across_slices
from mfoe.solvers.problem import Parameters, Problem
from training.simulation import noises
from training.simulation.colour import BORDER, colour_shot, photograph
from training.simulation.noises import band_level
from training.simulation.operators import MaskedFilter
from training.simulation.scenes import crop, log_uniform
from training.simulation.volumes import draw_cube

CORRELATED, ANY_LEVEL = 0.12, 0.1  # the shares of known noises; the rest are white, around 0.1
# With any noise, the shares of inverse problems whose operator or noise is inexact, and of those
# whose noise is overestimated.
INEXACT, OVERESTIMATED = 0.3, 0.15
WIDEST_RANGE = 2.0  # of a whole image, over that of a piece
OVER_OWN = 2.5  # the least noise that is added to a volume, over what it seems to have

Case = tuple[Host, Problem, Parameters]  #: the truth comes first


def nonblind_denoising(
    weights: Weights, image: Host, side: int, rng: Generator, correlate: bool
) -> Case:
    """Return a patch with white noise, or if it may `correlate`, now and then with other noise."""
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


def blind_denoising(weights: Weights, images: Sequence[Host], side: int, rng: Generator) -> Case:
    """Return a truth, and a problem after its variance has been stabilised, on the unit scale."""
    while True:
        clean, y = (_grey if weights.channels == 1 else colour_shot)(images, side, rng)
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


def volume_denoising(weights: Weights, items: Sequence[Host], side: int, rng: Generator) -> Case:
    """Return half a cube with white noise."""
    clean = np.ascontiguousarray(draw_cube(items, side, rng)[:, side // 4 :][:, : side // 2])
    # A scan's own noise must be a small part of the whole, or the guide would learn to keep it.
    own = estimate_noise(np.diff(clean, 2, axis=1)) / np.sqrt(6)
    added = max(rng.lognormal(np.log(0.055), 0.55), OVER_OWN * own)
    y = clean + np.float32(added) * rng.standard_normal(clean.shape, np.float32)
    sigma = refine_across_slices(y, estimate_noise(y))  # as a solve finds it
    problem = Problem(y, None, weights, crop=(slice(None),) * 3)
    return clean, problem, Parameters(sigma, 1.0, sigma, 1.0)


def inverse_problem(
    weights: Weights, image: Host, side: int, rng: Generator, any_noise: bool = False
) -> Case:
    """Return a patch, its measurement by a random operator, and parameters near the automatic."""
    inexact = any_noise and rng.random() < INEXACT
    # Scans are smoother than the usual training images.
    seen = round(side / rng.uniform(1, 2)) if rng.random() < 0.2 else side
    clean = _crop(image, seen, rng)
    if seen < side:
        clean = np.stack([zoom(plane, side / seen, order=3, mode="mirror") for plane in clean])
    op = MaskedFilter.at_random(side, len(image) > 1, rng, any_noise)
    noise = _model_error(clean, rng) if inexact else rng.standard_normal(clean.shape, np.float32)
    if any_noise and rng.random() < OVERESTIMATED:
        noise *= rng.uniform(0.15, 0.8)
    problem = Problem(op.forward(clean) + op.noise * op.mask * noise, op, weights)
    parameters = default_for_operator(problem, op.noise, SIGMA * rng.lognormal(0, 0.2), 1.0)
    return clean, problem, replace(parameters, lam=float(parameters.lam * rng.lognormal(0, 0.12)))


def _model_error(clean: Host, rng: Generator) -> Host:
    """Return what a wrong PSF leaves, or correlated noise. Its level is near 1 by `band_level`."""
    white = rng.standard_normal(clean.shape)
    if rng.random() < 0.6:
        kernel = rng.standard_normal(rng.integers(3, 20, 2))
        part = convolve(clean, (kernel - kernel.mean())[None], mode="wrap")
    else:
        part = gaussian_filter(rng.standard_normal(clean.shape), (0, *rng.uniform(0.4, 1.3, 2)))
    total = part / (band_level(part[0]) + 1e-9) + rng.uniform(0.1, 1) * white
    return np.asarray(total * rng.lognormal(0, 0.2) / band_level(total[0]), np.float32)


def _grey(images: Sequence[Host], side: int, rng: Generator) -> tuple[Host, Host]:
    # A guide that learned to remove hot pixels would remove stars too.
    while np.any((shot := noises.shot(images, (side, side), rng)).offsets):
        pass
    return shot.clean[None], noises.with_structured_noise(shot, rng)[None]


def _crop(image: Host, side: int, rng: Generator) -> Host:
    return np.ascontiguousarray(crop(image, side, rng), np.float32)
