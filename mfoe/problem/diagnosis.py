"""Finds the model of a problem's noise."""

import math

from mfoe._util.arrays import is_complex, namespace
from mfoe.noise import poisson
from mfoe.noise.blocks import estimate_noise
from mfoe.noise.models import NoiseModel, White
from mfoe.problem import holdout
from mfoe.problem.options import Options
from mfoe.problem.parameters import rule, span
from mfoe.problem.problem import Problem


def noise_model(problem: Problem, options: Options) -> NoiseModel:
    """Return the model that the options give, or else estimate one."""
    y, op, xp = problem.y, problem.op, namespace(problem.y)
    if isinstance(options.noise, NoiseModel):
        return options.noise
    if options.noise is not None:
        estimable = op is None and not is_complex(y)
        return poisson.Photon(*(poisson.estimate(y) if estimable else (0, 0)))
    if op is None:
        return White(estimate_noise(xp.stack([xp.real(y), xp.imag(y)]) if is_complex(y) else y))
    levels = [op.estimate_noise(y[channel, ...]) for channel in range(y.shape[0])]
    if known := [level for level in levels if level is not None]:
        return White(math.hypot(*known) / math.sqrt(len(known)))
    data_range = options.data_range or span(problem.start) or 1.0
    return White(holdout.estimate_noise(problem, lambda n: rule(problem, n, None, data_range)))
