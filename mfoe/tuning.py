"""The paper's search for lam and sigma, for those who have reference images."""

import math
import os
import statistics
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe._util.metrics import psnr
from mfoe._util.progress import progress_bar
from mfoe.backends.dlpack import on_device_of
from mfoe.estimate.chosen import Settings
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.model.weights import Weights
from mfoe.solvers import passes
from mfoe.stacks.axes import Stack
from mfoe.stacks.joint import for_parts

FIRST_RATIO, LAST_RATIO = 4.0, 1.05
# A gain below this, in dB, may come from the warm start alone, and is not followed.
LEAST_GAIN = 0.003
# Below this, a solve from the operator's own start is too slow to reach what the trials do.
LEAST_SIGMA = 0.02
BEST_SCORE = 200.0  # in dB: a blank image's infinite one would hide the others' in the mean


def tune(
    y: Array,
    reference: Array,
    op: Any = None,
    weights: str | os.PathLike[str] | Weights | None = None,
    *,
    noise: Any = None,
    lam: float | None = None,
    sigma: float | None = None,
    data_range: float | None = None,
    shape: Sequence[int] | None = None,
    channel_axis: int | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    x0: Array | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = False,
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
) -> dict[str, Any]:
    """Find the lam and sigma that give the best mean PSNR against reference images.

    Parameters
    ----------
    y : array
        Measurements of one image, or of a batch that will share the parameters.
    reference : array
        The true images, shaped like the result of `solve`.
    lam, sigma : float, optional
        Where the search starts. By default, at the automatic choice.
    op, weights, noise, data_range, shape, channel_axis, bounds, x0, tol, max_iter, progress
        As for `solve`.
    ndim, spacing
        Likewise. Pass them to `solve` again, beside what is found.

    Returns
    -------
    dict
        ``noise``, ``lam``, ``sigma`` and ``data_range``, to use as ``solve(y, op, **found)`` on
        other measurements of the same kind.

    Notes
    -----
    A 3x3 grid with a ratio of 4 moves to its best point. When that is its centre, the ratio becomes
    its square root, until it is under 1.05. This takes about 50 solves of each image, each of
    which starts from the best result so far.

    Examples
    --------
    >>> square = np.pad(np.ones((6, 6)), 3)
    >>> y, other = square + np.random.default_rng(0).normal(0, 0.1, (2, 12, 12))
    >>> found = mfoe.tune(y, square, noise=0.1, tol=0.02)
    >>> print(np.std(mfoe.solve(other, **found) - square) < 0.8 * np.std(other - square))
    True
    """
    options = Options.check(
        noise=for_parts(noise, op),
        lam=lam,
        sigma=sigma,
        data_range=data_range,
        bounds=bounds,
        tol=tol,
        max_iter=max_iter,
        ndim=ndim,
        spacing=spacing,
    )
    with on_device_of(y), progress_bar(1, progress) as show:
        stack = Stack.check(y, op, weights, options, shape, channel_axis)
        problems = [stack.problem(index) for index in np.ndindex(stack.layout.stack)]
        truths = stack.split(reference, "reference")
        shared = _median([estimate(problem, options) for problem in problems], options)
        shared = replace(shared, spacing=options.spacing)
        chosen = [estimate(problem, shared) for problem in problems]
        start = chosen[0].parameters

        def solve(index: int, x: Array | None, lam: float, sigma: float) -> tuple[Array, float]:
            settings = chosen[index].with_prior(lam, sigma)
            x = settings.to_user(passes.solve(settings.job(x)).x)
            seen = (..., *stack.crop)
            return x, min(psnr(x[seen], truths[index][seen], start.data_range), BEST_SCORE)

        trials = Trials(solve, [None] * len(problems) if x0 is None else stack.split(x0, "x0"))
        lam, sigma = search(
            trials, start.lam, start.sigma, lambda r: show(0, 1 - math.log(r, FIRST_RATIO) ** 0.3)
        )
    return replace(shared, lam=lam, sigma=sigma).keywords()


def _median(chosen: list[Settings], options: Options) -> Options:
    """Return options with the median of each of the four parameters."""
    columns = zip(*(astuple(settings.parameters) for settings in chosen), strict=True)
    noise, lam, sigma, data_range = map(statistics.median_low, columns)
    typical = next(settings for settings in chosen if settings.parameters.noise == noise)
    return replace(options.settled_by(typical), lam=lam, sigma=sigma, data_range=data_range)


@dataclass
class Trials:
    """The mean score of some examples, as a function of the parameters that `solve` takes.

    `solve` gets an example's index, its best image so far, and those. It returns image and score.
    """

    solve: Callable[..., tuple[Array, float]]
    images: Sequence[Array | None]
    scores: dict[tuple[float, ...], float] = field(default_factory=dict)

    def __call__(self, *parameters: float) -> float:
        solved = (self.solve(index, x, *parameters) for index, x in enumerate(self.images))
        images, scores = zip(*solved, strict=True)
        mean = statistics.fmean(scores)
        if mean > max(self.scores.values(), default=-math.inf):
            self.images = images
        self.scores[parameters] = mean
        return mean


def search(
    trials: Trials, lam: float, sigma: float, on_trial: Callable[[float], object] = lambda _: None
) -> tuple[float, float]:
    """Return the best lam and sigma. After each trial, `on_trial` gets the grid's ratio."""
    least_sigma = min(LEAST_SIGMA, sigma / 2)

    def score(lam: float, sigma: float, ratio: float) -> float:
        if sigma < least_sigma:
            return -math.inf
        mean = trials(lam, sigma)
        on_trial(ratio)
        return mean

    return coarse_to_fine(score, lam, sigma)


def coarse_to_fine(
    score: Callable[[float, float, float], float], lam: float, sigma: float
) -> tuple[float, float]:
    """Maximise score(lam, sigma, the current ratio), from the given point."""

    def point(node: tuple[float, float]) -> tuple[float, float]:
        return lam * FIRST_RATIO ** node[0], sigma * FIRST_RATIO ** node[1]

    centre, step = (0.0, 0.0), 1.0
    scores = {centre: score(lam, sigma, FIRST_RATIO)}
    while (ratio := FIRST_RATIO**step) >= LAST_RATIO:
        grid = [
            (centre[0] + i * step, centre[1] + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)
        ]
        for node in grid:
            if node not in scores:
                scores[node] = score(*point(node), ratio)
        best = max(grid, key=scores.__getitem__)
        if scores[best] > scores[centre] + LEAST_GAIN:
            centre = best
        else:
            step /= 2
    return point(centre)
