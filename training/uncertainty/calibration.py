"""Quantile regression of each pixel's error on the bootstrap's features."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mfoe._util.arrays import Host
from mfoe.estimate.bootstrap import Bootstrap
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.estimate.uncertainty import (
    COVERAGE,
    QUANTILE,
    Calibration,
    features,
    local_error,
    predicted,
    slope,
)
from mfoe.solvers import passes
from mfoe.stacks.axes import Stack
from training.uncertainty.problems import Example

PIXELS = 500  # of each problem
DECAY = 1e-4  # of the weights, since some features are nearly alike
ROUNDED = 0.05  # the width of the loss's corner


class Samples(NamedTuple):
    """Some pixels of one problem."""

    features: dict[str, Host]
    start: Host  #: the logarithm of the bootstrap's error
    truth: Host  #: and that of the deviation whose interval just holds the true value


def samples(example: Example) -> Samples:
    """Solve a problem with the defaults, and compare its bootstrap with its true error."""
    given = dict(example.options)
    channel_axis = given.pop("channel_axis", None)
    stack = Stack.check(example.y, example.op, None, Options.check(**given), None, channel_axis)
    settings = estimate(stack.problem(), stack.options)
    x = passes.solve(settings.job()).x
    found = Bootstrap.of(settings, x)
    error = settings.to_user(x)[(..., *settings.problem.crop)] - example.clean
    return compared(found, error, slope(settings, x, found))


def compared(found: Bootstrap, error: Host, slopes: Host) -> Samples:
    """Return random pixels, but none of the padding, which has no slope."""
    unit = local_error(found)
    chosen = np.random.default_rng(0).choice(np.flatnonzero(slopes), PIXELS)
    start = np.sqrt(unit.flat[chosen])
    truth = np.abs(error.real).flat[chosen] / (QUANTILE * slopes.flat[chosen])
    named = {name: np.broadcast_to(f, unit.shape).flat[chosen] for name, f in features(found, unit)}
    return Samples(named, np.log(start), np.log(truth + 1e-3 * start))


def coverage(calibration: Calibration, drawn: Samples) -> float:
    """Return the share of the pixels whose interval holds the truth."""
    return float(np.mean(_excess(calibration, drawn) <= 0))


def fit(drawn: Sequence[Samples]) -> Calibration:
    """Minimise the pinball loss, whose minimum is the quantile given the features."""
    names = list(drawn[0].features)
    targets = np.concatenate([one.truth - one.start for one in drawn])
    given = np.vstack([np.column_stack([one.features[name] for name in names]) for one in drawn])
    low, high = np.quantile(given, [0.001, 0.999], axis=0)
    given = given.clip(low, high).astype(np.float64)
    constant = names.index("constant")
    mean, deviation = given.mean(axis=0), given.std(axis=0) + 1e-3
    mean[constant], deviation[constant] = 0, 1
    inputs = (given - mean) / deviation

    def loss(weights: Host) -> tuple[float, Host]:
        excess = targets - inputs @ weights
        size = np.sqrt(excess**2 + ROUNDED**2)
        value = np.mean(size / 2 + (COVERAGE - 0.5) * excess) + DECAY * weights @ weights
        slopes = (0.5 - COVERAGE - excess / (2 * size)) / len(excess)
        return value, slopes @ inputs + 2 * DECAY * weights

    weights = minimize(loss, np.zeros(len(names)), jac=True, method="L-BFGS-B").x / deviation
    weights[constant] -= mean @ weights
    found = dict(zip(names, np.column_stack([weights, low, high]).round(4).tolist(), strict=True))
    # The prediction lowers the contrast within each image, which moves the quantile a little.
    shift = np.quantile(np.concatenate([_excess(found, one) for one in drawn]), COVERAGE)
    found["constant"][0] = round(found["constant"][0] + float(shift), 4)
    return found


def _excess(calibration: Calibration, drawn: Samples) -> Host:
    return np.asarray(drawn.truth - predicted(calibration, drawn.features.items(), drawn.start))


def as_text(calibration: Calibration) -> str:
    """Return JSON with a line for each feature."""
    return json.dumps(calibration).replace("], ", "],\n ") + "\n"
