"""The rows of the tables. Each method is tuned on validation examples, then run on test ones."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import mfoe
from benchmarks.common import choose_parameters, psnr
from benchmarks.paper.tables import Example
from benchmarks.tv import solve_tv
from mfoe._util.arrays import Host
from mfoe.estimate.schedule import PRECONDITIONED_TOL
from mfoe.tuning import FIRST_RATIO, LAST_RATIO, LEAST_GAIN, Trials, search

Parameters = dict[str, Any]


class Method(ABC):
    """By default, it has no parameters."""

    def searches(self, denoising: bool) -> bool:
        """Tell whether the parameters depend on the validation images."""
        return False

    def tune(self, examples: Sequence[Example], max_iter: int) -> Parameters:
        """Return the best parameters, with `max_iter` iterations at each point of the search."""
        return {}

    @abstractmethod
    def solve(self, example: Example, parameters: Parameters) -> Host:
        """Return the image."""


class Direct(Method):
    """The measurements themselves, the zero-filled image, or FBP."""

    def solve(self, example: Example, parameters: Parameters) -> Host:
        return example.op.start(example.y) if example.op else example.y


class TotalVariation(Method):
    """Isotropic TV, with the paper's search on its one weight."""

    def searches(self, denoising: bool) -> bool:
        return True

    def tune(self, examples: Sequence[Example], max_iter: int) -> Parameters:
        first = examples[0].noise / (16 if examples[0].op else 2)

        def solve(e: Example, weight: float, **start: Any) -> Host:
            return solve_tv(e.y, e.op, weight, **start)

        score = _trials(examples, solve, max_iter)
        scores, best, step = {0.0: score(first)}, 0.0, 1.0
        while FIRST_RATIO**step >= LAST_RATIO:
            for node in best - step, best + step:
                if node not in scores:
                    scores[node] = score(first * FIRST_RATIO**node)
            better = max(best - step, best + step, key=scores.__getitem__)
            if scores[better] > scores[best] + LEAST_GAIN:
                best = better
            else:
                step /= 2
        return {"weight": first * FIRST_RATIO**best}

    def solve(self, example: Example, parameters: Parameters) -> Host:
        return solve_tv(example.y, example.op, parameters["weight"])


@dataclass(frozen=True)
class Automatic(Method):
    """`mfoe.solve` with no parameter given."""

    weights: mfoe.Weights

    def solve(self, example: Example, parameters: Parameters) -> Host:
        given = dict(parameters)
        if example.op is None and self.weights.guide is None:
            # The default stop keeps some of the starter's guess, which would flatter a regularizer.
            given["tol"] = PRECONDITIONED_TOL * example.noise
        # The paper's protocol takes whatever a thousand iterations reach.
        with warnings.catch_warnings(action="ignore", category=mfoe.ConvergenceWarning):
            return mfoe.solve(example.y, example.op, self.weights, keep_flux=False, **given)


class Tuned(Automatic):
    """lam and sigma from the search. Denoising takes the true noise level, as in training."""

    def searches(self, denoising: bool) -> bool:
        return not denoising

    def tune(self, examples: Sequence[Example], max_iter: int) -> Parameters:
        known = {"noise": examples[0].noise, "data_range": 1.0}
        if examples[0].op is None:
            return known

        def solve(e: Example, lam: float, sigma: float, **start: Any) -> Host:
            return self.solve(e, {**known, "lam": lam, "sigma": sigma, **start})

        score = _trials(examples, solve, max_iter)
        start = choose_parameters(examples[0].y, examples[0].op, self.weights, **known)
        lam, sigma = search(score, start["lam"], start["sigma"])
        return {**known, "lam": lam, "sigma": sigma}


def _trials(examples: Sequence[Example], solve: Callable[..., Host], max_iter: int) -> Trials:
    """The first trial is solved in full, or the others would be credited with finishing it."""

    def scored(index: int, x0: Host | None, *parameters: float) -> tuple[Host, float]:
        start = {} if x0 is None else {"x0": x0, "max_iter": max_iter}
        x = solve(examples[index], *parameters, **start)
        return x, psnr(x, examples[index].clean)

    return Trials(scored, [None] * len(examples))
