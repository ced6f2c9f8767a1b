"""Chooses the parameters that the user left open."""

import math
from dataclasses import replace

from mfoe._util.arrays import Array, is_complex, namespace, smooth
from mfoe.estimate.options import Options
from mfoe.solvers.problem import Parameters, Problem

# Noise-free data still needs a prior. At this level it changes a denoised image by about 1e-6.
LEAST_SIGMA = 1e-6

# The rule for operators, read off searches on validation images (see docs/parameters.md).
# There, the best lam sigma (data_range / noise)^2 is close to STRENGTH at SIGMA and at a relative
# noise of 0.04, whatever the operator. It falls slowly as either of the two grows.
SIGMA, STRENGTH = 0.045, 14.0
SIGMA_POWER, NOISE_POWER = -0.4, -0.3
LEAST_NOISE = 0.004  # relative; less gains nothing where data is missing, and converges slowly
# Under a blur along z too, on training volumes and simulated cells. A sigma of 0.045 settles later,
# and 0.2 loses up to 1 dB. A strength of 0.2 loses 1 to 10 dB to one of 0.5, and a bright, smooth
# nucleus does best with about 2.
DEEP_SIGMA, DEEP_STRENGTH = 0.1, 0.8
CONE_SIGMA = 0.1  # on training volumes as good as 0.045, in half the steps; 0.18 loses 0.3 dB


def choose_parameters(problem: Problem, noise: float, options: Options) -> Parameters:
    """Fill in those of lam, sigma and data_range that the options leave open."""
    data_range = options.data_range or smoothed_range(problem.start) or noise / problem.norm or 1.0
    if problem.op is None:
        sigma = options.sigma or max(noise / data_range, LEAST_SIGMA)
        return Parameters(noise, options.lam or 1.0, sigma, data_range)
    chosen = default_for_operator(problem, noise, options.sigma, data_range)
    return replace(chosen, lam=options.lam or chosen.lam)


def smoothed_range(image: Array) -> float:
    """Return the span of an image's values, smoothed so that noise and hot pixels add little."""
    xp = namespace(image)
    smoothed = smooth(
        xp.abs(image) if is_complex(image) else image - xp.mean(image), image.ndim - 1
    )
    return float(xp.max(smoothed) - xp.min(smoothed))


def default_for_operator(
    problem: Problem, noise: float, sigma: float | None, data_range: float
) -> Parameters:
    """Weigh the prior by the noise's variance, as a posterior does, with a slow correction."""
    usual, share = (DEEP_SIGMA, DEEP_STRENGTH) if problem.blurs_slices else (SIGMA, 1)
    sigma = sigma or (CONE_SIGMA if problem.op is not None and problem.op._isotropic else usual)
    relative = math.hypot(noise / (problem.gain * data_range), LEAST_NOISE)
    strength = share * STRENGTH * (sigma / SIGMA) ** SIGMA_POWER * (relative / 0.04) ** NOISE_POWER
    return Parameters(noise, strength * (relative * problem.gain) ** 2 / sigma, sigma, data_range)
