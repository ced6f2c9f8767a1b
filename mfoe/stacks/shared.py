"""One set of parameters for a whole stack or a huge image, from a few samples of it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import namespace
from mfoe.noise.models import White
from mfoe.problem.options import Options
from mfoe.problem.problem import Problem
from mfoe.problem.setup import Setup

SLICES = 5


def spread(stack: tuple[int, ...], count: int = SLICES) -> list[tuple[int, ...]]:
    """Return the indices of at most `count` slices, from the middles of equal parts of a stack."""
    total = math.prod(stack)
    picks = sorted({(2 * part + 1) * total // (2 * count) for part in range(count)})
    return [tuple(map(int, np.unravel_index(pick, stack))) if stack else () for pick in picks]


def settle(samples: Sequence[Problem], options: Options) -> Options:
    """Return options that leave nothing open.

    The noise is the samples' median, and the range their largest. Blank samples do not count.
    """
    if options.settled:
        return options
    varied = [p for p in samples if bool(namespace(p.y).any(p.y != p.y[(0,) * p.y.ndim]))]
    if not varied and len(samples) > 1 and options.noise is None:
        message = "every sample of y is blank, so the noise was taken for 0; pass noise"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    samples = varied or samples[:1]
    each = [Setup.of(problem, options) for problem in samples]
    widest = max(range(len(each)), key=lambda index: each[index].parameters.data_range)
    # Noise that grows with the signal is best fitted where the signal varies most.
    if len(each) == 1 or each[widest].evening is not None:
        return each[widest].options
    noise = White(float(np.median([one.parameters.noise for one in each])))
    shared = replace(options, noise=noise, data_range=each[widest].parameters.data_range)
    return Setup.of(samples[widest], shared).options
