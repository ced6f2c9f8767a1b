"""The rows of the tables. Each method is tuned on validation examples, then run on test ones."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import mfoe
from benchmarks.common import psnr
from benchmarks.douglas_rachford import Denoiser, douglas_rachford
from benchmarks.paper.tables import Example
from benchmarks.tv import solve_tv
from mfoe.arrays import Host
from mfoe.reconstruct import choose_parameters
from mfoe.tuning import FIRST_RATIO, LAST_RATIO, LEAST_GAIN, LEAST_SIGMA, coarse_to_fine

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
        score = _warm_score(
            examples, lambda e, x0, weight: solve_tv(e.y, e.op, weight, x0=x0, max_iter=max_iter)
        )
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
        given: dict[str, Any] = {"channel_axis": example.channel_axis, **parameters}
        # The paper's protocol takes whatever a thousand iterations reach.
        with warnings.catch_warnings(action="ignore", category=mfoe.ConvergenceWarning):
            return mfoe.solve(example.y, example.op, self.weights, **given)


class Tuned(Automatic):
    """lam and sigma from the search. Denoising takes the true noise level, as in training."""

    def searches(self, denoising: bool) -> bool:
        return not denoising

    def tune(self, examples: Sequence[Example], max_iter: int) -> Parameters:
        known = {"noise": examples[0].noise, "data_range": 1.0}
        if examples[0].op is None:
            return known

        def solve(e: Example, x0: Host | None, lam: float, sigma: float) -> Host:
            given = {**known, "lam": lam, "sigma": sigma, "x0": x0, "max_iter": max_iter}
            return self.solve(e, given)

        score = _warm_score(examples, solve)
        start = choose_parameters(examples[0].y, examples[0].op, self.weights, **known)
        lam, sigma = _search(score, start["lam"], start["sigma"])
        return {**known, "lam": lam, "sigma": sigma}


@dataclass(frozen=True)
class PlugAndPlay(Method):
    """Douglas-Rachford splitting with a proximal denoiser, as the paper runs Prox-DRUNet."""

    denoiser: Denoiser

    def searches(self, denoising: bool) -> bool:
        return not denoising

    def tune(self, examples: Sequence[Example], max_iter: int) -> Parameters:
        if examples[0].op is None:
            return {"sigma": examples[0].noise}

        def solve(e: Example, x0: Host | None, lam: float, sigma: float) -> Host:
            assert e.op is not None
            return douglas_rachford(e.y, e.op, self.denoiser, lam, sigma, x0, max_iter)

        start = choose_parameters(examples[0].y, examples[0].op, noise=examples[0].noise)
        lam, sigma = _search(_warm_score(examples, solve), start["lam"], start["sigma"])
        return {"lam": lam, "sigma": sigma}

    def solve(self, example: Example, parameters: Parameters) -> Host:
        if example.op is None:
            return self.denoiser(example.y, parameters["sigma"])
        lam, sigma = parameters["lam"], parameters["sigma"]
        return douglas_rachford(example.y, example.op, self.denoiser, lam, sigma)


def _warm_score(examples: Sequence[Example], solve: Callable[..., Host]) -> Callable[..., float]:
    """Return the mean PSNR as a function of the parameters. Solves go on from the best so far."""
    best_score, best_images = -math.inf, [None] * len(examples)

    def score(*parameters: float) -> float:
        nonlocal best_score, best_images
        images: Any = [solve(e, x, *parameters) for e, x in zip(examples, best_images, strict=True)]
        mean = float(np.mean([psnr(x, e.clean) for x, e in zip(images, examples, strict=True)]))
        if mean > best_score:
            best_score, best_images = mean, images
        return mean

    return score


def _search(score: Callable[..., float], lam: float, sigma: float) -> tuple[float, float]:
    def bounded(lam: float, sigma: float, ratio: float) -> float:
        return score(lam, sigma) if sigma >= LEAST_SIGMA else -math.inf

    return coarse_to_fine(bounded, lam, sigma)
