"""Quantile regression of each pixel's error on the bootstrap's features."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from mfoe import flux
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
    log_deviations,
    user_scale,
)
from mfoe.solvers import passes
from mfoe.stacks.axes import Stack
from training.uncertainty.problems import Example

PIXELS = 250  # of each problem
DECAY = 3e-4  # of the weights, since some features are nearly alike
STEPS = 200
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
    restored = flux.restore_flux(settings, passes.solve(settings.job()), stack.options.keep_flux)
    found = Bootstrap.of(settings, restored.plain, restored.likewise)
    error = restored.to_user()[(..., *settings.problem.crop)] - example.clean
    clean = np.broadcast_to(example.clean, error.shape)
    return compared(found, error, user_scale(settings, restored.plain, found), clean, example.peaks)


def compared(found: Bootstrap, error: Host, slopes: Host, clean: Host, count: int) -> Samples:
    """Return random pixels and `count` peaks, but none of the padding, which has no slope."""
    unit, rng = local_error(found), np.random.default_rng(0)
    known = (slopes > 0) & np.isfinite(error)
    chosen = rng.choice(np.flatnonzero(known), PIXELS)
    if (tops := np.flatnonzero(known & peaks(np.nan_to_num(clean)))).size:
        chosen = np.r_[chosen, rng.choice(tops, count)]
    start = np.sqrt(unit.flat[chosen])
    truth = np.abs(error.real).flat[chosen] / (QUANTILE * slopes.flat[chosen])
    named = {name: np.broadcast_to(f, unit.shape).flat[chosen] for name, f in features(found, unit)}
    return Samples(named, np.log(start), np.log(truth + 1e-3 * start))


def peaks(clean: Host) -> Host:
    """Mark the local maxima that stand well above their surroundings, in (channels, ...)."""
    axes, clean = range(1, clean.ndim), np.abs(clean) if np.iscomplexobj(clean) else clean
    detail = clean - ndimage.gaussian_filter(clean, 3, axes=axes)
    tops = clean == ndimage.maximum_filter(clean, 5, axes=axes)
    return np.asarray(tops & (detail > 3 * np.median(np.abs(detail)) + 1e-3 * np.ptp(clean)))


def coverage(calibration: Calibration, drawn: Samples) -> float:
    """Return the share of the pixels whose interval holds the truth."""
    return float(np.mean(_excess(calibration, drawn) <= 0))


def fit(drawn: Sequence[Samples], units: int = 0, contrast: float = 1.0) -> Calibration:
    """Minimise the pinball loss, whose minimum is the quantile given the features."""
    names = list(drawn[0].features)
    targets = np.concatenate([one.truth - one.start for one in drawn]).astype(np.float32)
    given = np.vstack([np.column_stack([one.features[name] for name in names]) for one in drawn])
    low, high = np.quantile(given, [0.001, 0.999], axis=0)
    given = given.clip(low, high)
    constant = names.index("constant")
    mean, deviation = given.mean(axis=0), given.std(axis=0) + 1e-3
    mean[constant], deviation[constant] = 0, 1
    inputs = ((given - mean) / deviation).astype(np.float32)

    def split(flat: Host) -> tuple[Host, Host]:
        """Return the units' weights, and each feature's: its own, and those in the units."""
        return flat[:units], flat[units:].reshape(len(names), 1 + units)

    def loss(flat: Host) -> tuple[float, Host]:
        outer, inner = split(flat.astype(np.float32))
        sums = inputs @ inner
        hidden = np.tanh(sums[:, 1:])
        excess = targets - sums[:, 0] - hidden @ outer
        size = np.sqrt(excess**2 + ROUNDED**2)
        value = np.mean(size / 2 + (COVERAGE - 0.5) * excess, dtype=float) + DECAY * flat @ flat
        slopes = (0.5 - COVERAGE - excess / (2 * size)) / len(excess)
        backward = slopes[:, None] * np.column_stack([slopes**0, outer * (1 - hidden**2)])
        return value, np.r_[slopes @ hidden, (inputs.T @ backward).ravel()] + 2 * DECAY * flat

    start = np.random.default_rng(0).normal(0, 0.1, units + len(names) * (1 + units))
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": STEPS})
    outer, inner = split(best.x)
    inner = inner / deviation[:, None]
    inner[constant] -= mean @ inner
    rows = np.column_stack([inner[:, 0], low, high, inner[:, 1:]]).round(4).tolist()
    table = dict(zip(names, rows, strict=True))
    found = {"contrast": contrast, "units": outer.round(4).tolist(), "features": table}
    # Less contrast within each image moves the quantile a little.
    shift = np.quantile(np.concatenate([_excess(found, one) for one in drawn]), COVERAGE)
    table["constant"][0] = round(table["constant"][0] + float(shift), 4)
    return found


def _excess(calibration: Calibration, drawn: Samples) -> Host:
    return np.asarray(
        drawn.truth - log_deviations(calibration, drawn.features.items(), drawn.start)
    )


def as_text(calibrations: dict[str, Calibration]) -> str:
    """Return JSON with a line for each feature."""
    return json.dumps(calibrations).replace("], ", "],\n ").replace("]}, ", "]},\n ") + "\n"
