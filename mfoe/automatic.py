"""Chooses the parameters that the user left open."""

from dataclasses import replace
from typing import Any

from mfoe import poisson
from mfoe.arrays import Array, is_complex, namespace
from mfoe.noise import correlated_noise, estimate_noise
from mfoe.problem import Parameters, Problem
from mfoe.start import smooth

# Noise-free data still needs a prior. At this level it changes a denoised image by about 1e-6.
LEAST_SIGMA = 1e-6


def choose(
    problem: Problem,
    noise: Any,
    lam: float | None,
    sigma: float | None,
    data_range: float | None,
) -> Parameters:
    """Fill in those of the four parameters that are None."""
    if isinstance(noise, str | tuple):
        if problem.op is not None or is_complex(problem.y):
            raise ValueError(
                "Poisson-Gaussian noise is for denoising real images; "
                "leave noise out, or pass one standard deviation"
            )
        model = poisson.estimate(problem.y) if isinstance(noise, str) else noise
        even = replace(problem, y=poisson.Stabiliser.of(problem.y, *model).forward(problem.y))
        correlated = correlated_noise(even.y)
        level = correlated[1] ** 0.5 if correlated else 1.0
        return replace(choose(even, level, lam, sigma, data_range), noise=model)
    if noise is None:
        noise = (
            estimate_noise(_real_planes(problem.y))
            if problem.op is None
            else problem.op.estimate_noise(problem.y[0, ...]) or 0.0
        )
    if data_range is None:
        data_range = span(problem.start) or noise / problem.norm or 1.0
    level = noise / (data_range * problem.norm)
    if problem.op is None:
        return Parameters(noise, lam or 1.0, sigma or max(level, LEAST_SIGMA), data_range)
    sigma = sigma or 0.05
    return Parameters(
        noise, lam or (problem.norm * max(level, 1e-3) / sigma) ** 2, sigma, data_range
    )


def span(image: Array) -> float:
    """Return the span of an image's values, smoothed so that noise and hot pixels add little."""
    xp = namespace(image)
    smoothed = smooth(xp.abs(image) if is_complex(image) else image - xp.mean(image))
    return float(xp.max(smoothed)) - float(xp.min(smoothed))


def _real_planes(x: Array) -> Array:
    xp = namespace(x)
    return xp.stack([xp.real(x), xp.imag(x)]) if is_complex(x) else x
