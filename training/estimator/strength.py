"""The estimator's last layer, which tells the level that a denoiser is best set for.

That depends on the noise's spectrum and tails, and on the scene. So it is fitted to real solves,
once the other layers are trained.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from mfoe._util.arrays import Host
from mfoe._util.metrics import psnr
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.diagnosis import correlation_factor, select_model
from mfoe.estimate.schedule import plan_job
from mfoe.model.estimator import network
from mfoe.model.estimator.features import Cells
from mfoe.model.estimator.network import SHAPE, Estimator
from mfoe.model.weights import shipped
from mfoe.solvers import passes
from mfoe.solvers.problem import Parameters, Problem
from training.simulation.noises import Shot, shot

STEP, MOST_STEPS = np.log(1.35), 7  # between the levels that are tried
GRID = STEP * np.arange(-4, 8.01, 0.25)
LEAST_GAIN, TOLERANCE = 0.03, 6e-3  # in dB, and over sigma
RIDGE = 0.15  # by cross-validation. The noise's shape, which matters most, gets a hundredth of it.


@dataclass(frozen=True)
class Curve:
    """How well a shot is denoised at some levels, as logarithms in the shot's own units."""

    y: Host
    levels: Host
    scores: Host


def curves(estimator: Estimator, images: Sequence[Host], side: int, count: int) -> Iterator[Curve]:
    """Yield the curves of those of `count` shots whose noise is all in their pixels."""
    for number in range(count):
        one = shot(images, (side, side), np.random.default_rng([77, number]))
        if not (np.any(one.offsets) or "noiseless" in one.traits or np.mean(one.spoiled) > 0.2):
            yield from _curve(estimator, one)


def _curve(estimator: Estimator, one: Shot) -> Iterator[Curve]:
    y = one.noisy[None].astype(np.float32)
    analysis = NoiseAnalysis.of(y, estimator=estimator)
    assert analysis is not None
    if not (treatment := select_model(analysis, y, True).treat(y, True)).level:
        return
    transform, tried = treatment.transform, {}
    problem = Problem(y if transform is None else transform.forward(y), None, shipped("bsd.npz"))
    span = float(np.ptp(problem.y))

    @cache
    def score(step: int) -> float:
        level = treatment.level * np.exp(STEP * step)
        parameters = Parameters(level, 1.0, level / span, span)
        x = passes.solve(plan_job(problem, parameters, tol=TOLERANCE * level / span)).x
        tried[step] = psnr((x if transform is None else transform.inverse(x))[0], one.clean, 1)
        return tried[step]

    step = round(np.log(correlation_factor(analysis)) / STEP)
    while abs(best := max(step, step + 1, step - 1, key=score)) < MOST_STEPS:
        if score(best) <= score(step) + LEAST_GAIN:
            break
        step = best
    steps, scores = np.array(sorted(tried.items())).T
    yield Curve(y[0], np.log(analysis.deviation) + STEP * steps, scores)


def fitted(estimator: Estimator, found: Sequence[Curve]) -> dict[str, Host]:
    """Return the layer that loses least against each shot's best level."""
    summaries, losses = map(np.array, zip(*(_example(estimator, c) for c in found), strict=True))
    # The shape is linear in the summary, so the weights of the two fold into one layer.
    shape = estimator.layers["plane"][:, -len(SHAPE) :]
    basis = np.hstack([np.eye(len(shape)), 10 * shape])
    basis[:, : len(shape)] /= summaries.std(axis=0) + 0.1
    centre, rows = summaries.mean(axis=0), np.arange(len(losses))
    inputs, width = (summaries - centre) @ basis, GRID[1] - GRID[0]

    def objective(w: Host) -> tuple[float, Host]:
        places = ((inputs @ w[1:] + w[0] - GRID[0]) / width).clip(0, len(GRID) - 1.001)
        below = places.astype(int)
        rise = losses[rows, below + 1] - losses[rows, below]
        value = np.mean(losses[rows, below] + (places - below) * rise) + RIDGE * w[1:] @ w[1:]
        slopes = rise / (width * len(rows))
        return float(value), np.r_[slopes.sum(), inputs.T @ slopes + 2 * RIDGE * w[1:]]

    w = minimize(objective, np.zeros(1 + basis.shape[1]), jac=True, method="L-BFGS-B").x
    weights = basis @ w[1:]
    layer = {"strength": weights[:, None], "strength_bias": np.array([w[0] - centre @ weights])}
    return {name: values.astype(np.float32) for name, values in layer.items()}


def _example(estimator: Estimator, curve: Curve) -> tuple[Host, Host]:
    """Return the last layer's input, and the loss at each strength of the `GRID`."""
    cells = Cells.of(curve.y[None])
    outputs = network.forward(estimator.layers, cells.features, cells.brightness)
    deviation = (outputs.variance + cells.log_unit).item() / 2 + np.log(cells.span.item())
    x, scores = curve.levels - deviation, curve.scores
    along = CubicSpline(x, scores)(GRID.clip(x[0], x[-1]))
    # Beyond the levels that were tried, the score falls faster still.
    along -= (x[0] - GRID).clip(0) * max(1.5 * (scores[1] - scores[0]) / STEP, 2)
    along -= (GRID - x[-1]).clip(0) * max(1.5 * (scores[-2] - scores[-1]) / STEP, 1)
    # A nearly blank scene loses many dB to any level, and must not decide the fit.
    return outputs.summary[0], 2 * np.log1p((along.max() - along) / 2)
