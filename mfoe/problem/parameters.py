"""Chooses the parameters that the user left open."""

import math
from dataclasses import replace
from typing import Any

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.noise import poisson
from mfoe.noise.blocks import correlated_noise, estimate_noise
from mfoe.problem import holdout
from mfoe.problem.problem import Parameters, Problem
from mfoe.problem.start import smooth

# Noise-free data still needs a prior. At this level it changes a denoised image by about 1e-6.
LEAST_SIGMA = 1e-6

# The rule for operators, read off searches on validation images (see docs/parameters.md).
# There, the best lam sigma (data_range / noise)^2 is close to STRENGTH at SIGMA and at a relative
# noise of 0.04, whatever the operator. It falls slowly as either of the two grows.
SIGMA, STRENGTH = 0.045, 14.0
SIGMA_POWER, NOISE_POWER = -0.4, -0.3
LEAST_NOISE = 0.004  # relative; less gains nothing where data is missing, and converges slowly


def choose(
    problem: Problem, noise: Any, lam: float | None, sigma: float | None, data_range: float | None
) -> Parameters:
    """Fill in those of the four parameters that are None."""
    if isinstance(noise, str | tuple):
        return _for_photon_noise(problem, noise, lam, sigma, data_range)
    if noise is None:
        noise = _noise_from_y(problem)
    data_range = data_range or span(problem.start) or (noise or 0) / problem.norm or 1.0
    if problem.op is None:
        sigma = sigma or max(noise / data_range, LEAST_SIGMA)
        return Parameters(noise, lam or 1.0, sigma, data_range)

    if noise is None:
        noise = holdout.estimate_noise(problem, lambda n: _rule(problem, n, None, data_range))
    chosen = _rule(problem, noise, sigma, data_range)
    return replace(chosen, lam=lam or chosen.lam)


def span(image: Array) -> float:
    """Return the span of an image's values, smoothed so that noise and hot pixels add little."""
    xp = namespace(image)
    smoothed = smooth(xp.abs(image) if is_complex(image) else image - xp.mean(image))
    return float(xp.max(smoothed)) - float(xp.min(smoothed))


def _rule(problem: Problem, noise: float, sigma: float | None, data_range: float) -> Parameters:
    """Weigh the prior by the noise's variance, as a posterior does, with a slow correction."""
    sigma = sigma or SIGMA
    relative = math.hypot(noise / (problem.gain * data_range), LEAST_NOISE)
    strength = STRENGTH * (sigma / SIGMA) ** SIGMA_POWER * (relative / 0.04) ** NOISE_POWER
    return Parameters(noise, strength * (relative * problem.gain) ** 2 / sigma, sigma, data_range)


def _noise_from_y(problem: Problem) -> Any:
    """Return the noise's deviation, or None if the operator cannot tell it."""
    y, xp = problem.y, namespace(problem.y)
    if problem.op is None:
        return estimate_noise(xp.stack([xp.real(y), xp.imag(y)]) if is_complex(y) else y)
    levels = [problem.op.estimate_noise(y[channel, ...]) for channel in range(y.shape[0])]
    known = [level for level in levels if level is not None]
    return math.hypot(*known) / math.sqrt(len(known)) if known else None


def _for_photon_noise(
    problem: Problem, noise: Any, lam: float | None, sigma: float | None, data_range: float | None
) -> Parameters:
    """Choose for the image with its noise evened out, to which the other three then refer."""
    if problem.op is not None or is_complex(problem.y):
        raise ValueError(
            "Poisson-Gaussian noise is for denoising real images; "
            "leave noise out, or pass one standard deviation"
        )
    model = poisson.estimate(problem.y) if isinstance(noise, str) else noise
    even = replace(problem, y=poisson.Stabiliser.of(problem.y, *model).forward(problem.y))
    # What survives denoising lies at low frequencies, so the noise's level there is what counts.
    correlated = correlated_noise(even.y)
    level = math.sqrt(correlated[1]) if correlated else 1.0
    return replace(choose(even, level, lam, sigma, data_range), noise=model)
