"""Denoising with no parameter given, on real noise and on white, beside the best level."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import skimage.data
from scipy import ndimage

import mfoe
from benchmarks import settings
from benchmarks.common import (
    add_noise,
    parser,
    psnr,
    read_images,
    saved_results,
    write_results,
)
from mfoe import files
from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.noise.models import White
from mfoe.operators import Blur

SOFT_TISSUE = -160, 240  # in HU


def best_level(score: Callable[[float], float], start: float) -> float:
    """Return the top of the parabola through the best three of some levels, 1.4 apart."""
    at, step = cache(lambda step: score(start * 1.4**step)), 0
    while (best := max(step, step + 1, step - 1, key=at)) != step:
        step = best
    low, middle, high = (at(step + i) for i in (-1, 0, 1))
    return middle + (high - low) ** 2 / (8 * (2 * middle - low - high) or math.inf)


def means(rows: list[dict[str, float]]) -> dict[str, float]:
    """Return the number of rows, and the mean of each column."""
    return {"images": len(rows)} | {key: fmean(row[key] for row in rows) for key in rows[0]}


def photographs(data: Path, every: int) -> list[tuple[Host, Host]]:
    """Return the middles of some shots, and of the means of many."""
    images = [x[124:388, 124:388] for x in read_images(data / "photos/test", "RGB")]
    return list(zip(images[1::2], images[::2], strict=True))[::every]


def photos(data: Path) -> dict[str, Any]:
    """Every third photograph."""

    def row(y: Host, mean: Host) -> dict[str, float]:
        def score(weights: str | None, noise: Any) -> float:
            return psnr(mfoe.solve(y, None, weights, noise=noise, channel_axis=-1), mean)

        level = float(mfoe.estimate_noise(y, channel_axis=-1))
        return {
            "input": psnr(y, mean),
            "white": score(None, "white"),
            "default": score(None, None),
            "bsd-color.npz at the best level": best_level(partial(score, "bsd-color.npz"), level),
        }

    rows = [row(*pair) for pair in photographs(data, 3)]
    return means(rows) | {"every ninth": means(rows[::3])}


def bm3d(data: Path) -> dict[str, Any]:
    """Every ninth photograph, with one level for all."""
    from bm3d import bm3d_rgb  # not a dependency: its licence is non-commercial

    def score(level: float) -> float:
        return fmean(psnr(bm3d_rgb(y, level), mean) for y, mean in pairs)

    pairs = photographs(data, 9)
    return {"images": len(pairs), "at the best single level": best_level(score, 0.055)}


def low_dose(data: Path) -> dict[str, Any]:
    """The three slices that nothing was chosen on, scored in soft tissue against the full dose."""
    folder, thick = data / "ct/lowdose", np.load(data / "ct/lowdose/abdomen_3mm.npz")
    thin = [files.read(folder / f"abdomen_1mm_{dose}.IMA").pixels for dose in ("quarter", "full")]

    def row(y: Host, full: Host) -> dict[str, float]:
        y, smooth = y.astype(np.float32), ndimage.gaussian_filter(full.astype(np.float32), 1)
        soft = (smooth > SOFT_TISSUE[0]) & (smooth < SOFT_TISSUE[1])

        def score(x: Host) -> float:
            return metrics.psnr(x[soft], full[soft], np.ptp(SOFT_TISSUE))

        start = 1.4 * float(np.std((y - full)[soft]))
        return {
            "input": score(y),
            "white": score(mfoe.solve(y, noise="white")),
            "default": score(mfoe.solve(y)),
            "best level": best_level(lambda level: score(mfoe.solve(y, noise=level)), start),
        }

    rows = [
        row(*pair) for pair in (*zip(thick["quarter"][2:], thick["full"][2:], strict=True), thin)
    ]
    return means(rows) | {"least margin": min(r["default"] - r["best level"] for r in rows)}


def white(data: Path) -> dict[str, Any]:
    """What the diagnosis loses against `noise="white"`, which is nothing where it finds that."""

    def loss(x: Host, noise: float, seed: int) -> float:
        y = add_noise(x, noise, seed)
        if isinstance(mfoe.estimate_noise(y).model, White):
            return 0.0
        return psnr(mfoe.solve(y, noise="white"), x) - psnr(mfoe.solve(y), x)

    images, rows = read_images(data / "natural/bsd68"), {}
    for level in 15, 25, 50:
        losses = [loss(x, level / 255, seed) for seed, x in enumerate(images)]
        rows[f"BSD68 at {level}"] = {
            "not white": int(np.count_nonzero(losses)),
            "loss": fmean(losses),
        }
    for name in "grass", "gravel", "brick":
        x = getattr(skimage.data, name)() / np.float32(255)
        rows[name] = {f"loss at {noise}": loss(x, noise, 0) for noise in (0, 0.02)}
    return rows


def photons(data: Path) -> dict[str, Any]:
    """Counts under a Gaussian blur of 1.6 pixels, on the middles of four BSD68 images."""
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 7), 1.6)

    def row(x: Host, peak: float) -> dict[str, float]:
        op, x = Blur(psf, x.shape, "mirror"), x / x.max()
        y = np.asarray(np.random.default_rng(0).poisson(op.forward(peak * x).clip(0)), np.float32)
        iterate, best = np.full_like(y, y.mean()), -math.inf
        for _ in range(100):
            iterate = iterate * op.adjoint(y / op.forward(iterate).clip(1e-6))
            best = max(best, psnr(iterate / peak, x))
        choices = {"default": None, "white": "white", "white at the mean variance": y.mean() ** 0.5}
        scores = {name: psnr(mfoe.solve(y, op, noise=n) / peak, x) for name, n in choices.items()}
        return scores | {"Richardson-Lucy's best iterate": best}

    images = [settings.middle(x, 154) for x in read_images(data / "natural/bsd68")[::17]]
    return {f"peak {peak}": means([row(x, peak) for x in images]) for peak in (30, 300)}


PARTS = {part.__name__: part for part in (photos, low_dose, white, photons, bm3d)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    options = arguments.parse_args()
    results = saved_results("noise", options)
    for name in options.only or PARTS:
        results[name] = PARTS[name](options.data)
        write_results("noise", results, options)


if __name__ == "__main__":
    main()
