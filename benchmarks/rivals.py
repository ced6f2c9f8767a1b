"""The methods that mfoe is scored against on real data. Each is tuned on the reference."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from mfoe._util.arrays import Host
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import smoothed_range
from mfoe.estimate.settings import estimate
from mfoe.operators import Operator
from mfoe.stacks.axes import Stack

Score = Callable[[Host], float]
MOST_ITERATIONS = 200  # of Richardson-Lucy


@cache
def ffdnet(data: Path, colour: bool) -> Callable[..., Host]:
    """Return FFDNet (Zhang, Zuo and Zhang 2018), which takes an image and the noise's level."""
    with np.load(data / f"published/ffdnet_{'colour' if colour else 'grey'}.npz") as file:
        count = len(file) // 2
        layers = [[torch.tensor(file[f"{n}{i}"]).float() for n in "wb"] for i in range(count)]

    @torch.no_grad()
    def run(y: Host, level: float) -> Host:
        x = torch.tensor(np.atleast_3d(y)).float().permute(2, 0, 1)[None]
        x = functional.pad(x, (0, y.shape[1] % 2, 0, y.shape[0] % 2), "replicate")
        x = functional.pixel_unshuffle(x, 2)
        x = torch.cat([x, torch.full_like(x[:, :1], level)], dim=1)
        for number, (weight, bias) in enumerate(layers):
            x = functional.conv2d(x.relu_() if number else x, weight, bias, padding=1)
        x = functional.pixel_shuffle(x, 2)[0, :, : y.shape[0], : y.shape[1]]
        return x.permute(1, 2, 0).numpy().reshape(y.shape)

    return run


def best_level(score: Callable[[float], float], start: float) -> float:
    """Return the top of the parabola through the best three of some levels, 1.4 apart."""
    at, step = cache(lambda step: score(start * 1.4**step)), 0
    while (best := max(step, step + 1, step - 1, key=at)) != step:
        step = best
    low, middle, high = (at(step + i) for i in (-1, 0, 1))
    return middle + (high - low) ** 2 / (8 * (2 * middle - low - high) or math.inf)


def best_ffdnet(data: Path, y: Host, score: Score) -> float:
    """Return its score at the best level, with or without the transform that mfoe finds.

    For photons, that is Anscombe's. Colours come last.
    """
    network, axis = ffdnet(data, y.ndim == 3), -1 if y.ndim == 3 else None
    options = Options.check()
    settings = estimate(Stack.check(y, None, None, options, None, axis).problem(), options)

    def tuned(planes: Host, level: float, undo: Callable[[Host], Host]) -> float:
        unit = smoothed_range(planes) / 0.8  # it was trained on photographs between 0 and 1
        low = float(np.quantile(planes, 0.01)) - 0.1 * unit
        image = np.moveaxis((planes - low) / unit, 0, -1)

        def at(level: float) -> float:
            x = undo(np.moveaxis(network(image, level), -1, 0) * unit + low)
            return score(np.moveaxis(x, 0, -1).reshape(y.shape))

        return best_level(at, level / unit)

    planes, level = np.moveaxis(np.atleast_3d(y), -1, 0), settings.parameters.noise
    if settings.treatment.transform is None:
        return tuned(planes, level, lambda x: x)
    plain = tuned(planes, 1.4 * settings.noise.typical, lambda x: x)
    return max(plain, tuned(settings.problem.y, level, settings.to_user))


def best_richardson_lucy(y: Host, op: Operator, score: Score) -> float:
    """Return the score of its best iterate. The margin is estimated, as mfoe's is."""
    wide, crop = op.with_margin()
    seen = wide.adjoint(np.ones_like(y))
    x, best, due = np.full_like(seen, y.mean()), -math.inf, 4.0
    for count in range(1, MOST_ITERATIONS + 1):
        ratio = wide.adjoint(y / wide.forward(x).clip(1e-6))
        x = x * np.where(seen > 0.01, ratio / seen.clip(0.01), 1)
        if count >= due:
            if (found := score(x[crop])) < best:
                break
            best, due = found, 1.3 * count
    return best
