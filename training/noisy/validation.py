"""Scores a denoiser without a truth, on a band of each frame that training does not see."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np

from mfoe._util.arrays import Host
from mfoe.estimate.schedule import plan_job
from mfoe.model.weights import Weights
from mfoe.solvers import passes
from mfoe.solvers.problem import Parameters, Problem
from training.noisy.frames import Frame
from training.noisy.noise import response

MOST_PIXELS, MARGIN = 600_000, 16  # that are scored, and that are solved beside a band
MOST_DRAWS = 4
FEW_PIXELS = 100_000  # from 20,000, a gain was 0.7 dB too high; from 600,000, 0.03


@dataclass(frozen=True)
class Band:
    """The held-out columns of a frame."""

    frame: Frame
    draws: int  #: of noise, by which Stein's estimate differentiates the denoiser
    offset: float = 0.0  #: what turns the `risk` into an error: mostly the noise's variance

    def risk(self, weights: Weights) -> float:
        """Return the squared error over the start's, plus a constant that no weights change.

        It is the distance to other shots where there are some, and else Stein's estimate.
        """
        frame, band = self.frame, self.frame.band
        seen = slice(max(band.start - MARGIN, 0), band.stop + MARGIN)
        scored = np.zeros_like(frame.measured)
        scored[:, band] = frame.measured[:, band]
        y, denoise = frame.y[..., seen], partial(_solve, weights, frame.sigma)
        x, repeated = denoise(y), frame.repeated[:, seen]
        errors = (x - np.where(repeated, frame.target[..., seen], y)) ** 2
        for seed in range(0 if repeated.all() else self.draws):
            drawn = frame.noise.draw(frame.denoised[..., seen], np.random.default_rng(seed))
            errors += 2 / self.draws * ~repeated * drawn * response(denoise, y, x, drawn)
        total = (errors * scored[:, seen]).mean(axis=0).sum(dtype=float)
        return float(total / max(scored.sum(), 1) / frame.error + self.offset)


def bands_of(frames: Sequence[Frame], start: Weights) -> list[Band]:
    """Return the bands of some frames, evenly spread, in which the `start` has a risk of 1."""
    pixels = sum(frame.measured[:, frame.band].size for frame in frames)
    count = min(max(len(frames) * MOST_PIXELS // pixels, 1), len(frames))
    chosen = [frames[n * len(frames) // count] for n in range(count)]
    if pixels < FEW_PIXELS:
        print(f"only {pixels:,} pixels are held out, so the scores can be off by half a dB")
    if not all(frame.repeated.any() for frame in chosen):
        print("single shots cannot show noise that passes for the scene, so look at the results")
    draws = min(max(MOST_PIXELS // pixels, 1), MOST_DRAWS)
    return [Band(frame, draws, 1 - Band(frame, draws).risk(start)) for frame in chosen]


def psnr(weights: Weights, bands: Sequence[Band]) -> float:
    """Return an estimate of the PSNR. Its differences are far surer than its value."""
    start = fmean(np.log10(band.frame.error) for band in bands)
    risk = fmean(band.risk(weights) for band in bands)
    return float(-10 * (start + np.log10(max(risk, 0.1))))


def _solve(weights: Weights, sigma: float, y: Host) -> Host:
    problem = Problem(np.ascontiguousarray(y), None, weights)
    return np.asarray(passes.solve(plan_job(problem, Parameters(sigma, 1, sigma, 1))).x)
