"""Scores on images that training does not see."""

import math
from collections.abc import Sequence

import numpy as np

import mfoe
from mfoe._util.arrays import Host
from training.photographs import photograph
from training.recipe import Recipe

IMAGES, SIDE = 6, 256


def denoising_psnr(weights: mfoe.Weights, images: Sequence[Host], recipe: Recipe) -> float:
    """Return the mean PSNR of `mfoe.solve` on the middles of a few images, with fixed noise."""
    rng, scores = np.random.default_rng(0), []
    for image in images[:IMAGES]:
        top, left = (max(side - SIDE, 0) // 2 for side in image.shape[1:])
        clean = image[:, top : top + SIDE, left : left + SIDE]
        if recipe.noise == "camera":
            clean, noisy, sigma = photograph(clean, min(clean.shape[1:]), rng)
        else:
            sigma = recipe.max_sigma / 2
            noisy = clean + sigma * rng.standard_normal(clean.shape, dtype=np.float32)
        x = mfoe.solve(noisy, weights=weights, noise=sigma, data_range=1, channel_axis=0)
        scores.append(psnr(x, clean))
    return float(np.mean(scores))


def psnr(x: Host, clean: Host) -> float:
    """Return the PSNR on the unit scale."""
    return -10 * math.log10(np.mean((x.clip(0, 1) - clean) ** 2) + 1e-20)
