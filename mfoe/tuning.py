"""The paper's search for lam and sigma, for those who have reference images."""

import math
import os
import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

from mfoe._util.arrays import Array, namespace
from mfoe._util.progress import progress_bar
from mfoe.backends.dlpack import on_device_of
from mfoe.model.weights import Weights
from mfoe.problem import checks
from mfoe.problem import parameters as automatic
from mfoe.problem.measurements import Measurements
from mfoe.problem.problem import Parameters

FIRST_RATIO, LAST_RATIO = 4.0, 1.05
# A gain below this, in dB, may come from the warm start alone, and is not followed.
LEAST_GAIN = 0.003
# Below this, a solve from the operator's own start is too slow to reach what the trials do.
LEAST_SIGMA = 0.02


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
    """
    given = checks.parameters(noise=noise, lam=lam, sigma=sigma, data_range=data_range)
    tol, max_iter = checks.number(tol, "tol", zero=True), checks.count(max_iter, "max_iter")
    with on_device_of(y), progress_bar(1, progress) as show:
        data = Measurements.check(y, op, weights, shape, channel_axis)
        problems, truths = list(data.problems(bounds, "lbfgs")), data.split(reference, "reference")
        choices = [astuple(automatic.choose(problem, **given)) for problem in problems]
        start = Parameters(*map(statistics.median_low, zip(*choices, strict=True)))

        def solve(index: int, x: Array | None, lam: float, sigma: float) -> tuple[Array, float]:
            x = problems[index].solve(replace(start, lam=lam, sigma=sigma), x, tol, max_iter).x
            return x, _psnr((x - truths[index])[(..., *data.crop)] / start.data_range)

        trials = Trials(solve, [None] * len(problems) if x0 is None else data.split(x0, "x0"))
        lam, sigma = search(
            trials, start.lam, start.sigma, lambda r: show(0, 1 - math.log(r, FIRST_RATIO) ** 0.3)
        )
    return asdict(replace(start, lam=lam, sigma=sigma))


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


def _psnr(error: Array) -> float:
    xp = namespace(error)
    return -10 * math.log10(float(xp.mean(xp.abs(error) ** 2)) + 1e-20)
