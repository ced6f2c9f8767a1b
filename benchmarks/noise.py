"""The diagnosis of the noise: what it costs, and whether it does harm. See also `real`."""

import math
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import skimage.data
from scipy import ndimage

import mfoe
from benchmarks import settings
from benchmarks.common import add_noise, clocked, parser, psnr, read_images, run_parts
from mfoe._util.arrays import Host
from mfoe.noise.models import White
from mfoe.operators import Blur


def means(rows: list[dict[str, float]]) -> dict[str, float]:
    """Return the number of rows, and the mean of each column."""
    return {"images": len(rows)} | {key: fmean(row[key] for row in rows) for key in rows[0]}


def white(data: Path) -> dict[str, Any]:
    """BSD68: what is diagnosed in all, and in every eighth the gain over `noise="white"`."""
    images, rows = read_images(data / "natural/bsd68"), {}
    for level in 15, 25, 50:
        noisy = [add_noise(x, level / 255, seed) for seed, x in enumerate(images)]
        others = sum(not isinstance(mfoe.estimate_noise(y).model, White) for y in noisy)
        gains = [
            psnr(mfoe.solve(y), x) - psnr(mfoe.solve(y, noise="white"), x)
            for x, y in zip(images[::8], noisy[::8], strict=True)
        ]
        rows[f"at {level}"] = {"not white": others, "gain": fmean(gains), "worst": min(gains)}
    return rows


def harm(data: Path) -> dict[str, Any]:
    """The gain over the input, on textures and on the middle 32x32 of each BSD68 image."""

    def gain(x: Host, noise: float, seed: int) -> float:
        y = add_noise(x, noise, seed)
        return psnr(mfoe.solve(y), x) - psnr(y, x)

    rows: dict[str, Any] = {
        name: gain(getattr(skimage.data, name)() / np.float32(255), 0.02, 0)
        for name in ("grass", "gravel", "brick")
    }
    crops = [settings.middle(x, 32) for x in read_images(data / "natural/bsd68")]
    for noise in 0.02, 0.1:
        gains = [gain(x, noise, seed) for seed, x in enumerate(crops)]
        worse = sum(one < 0 for one in gains)
        rows[f"crops at {noise}"] = {"gain": fmean(gains), "worst": min(gains), "worse": worse}
    return rows


def cost(data: Path) -> dict[str, Any]:
    """The CPU time of the estimate, over that of a default denoising."""

    def share(x: Host, **options: Any) -> float:
        y = add_noise(x, 25 / 255, 0)
        estimate = clocked(partial(mfoe.estimate_noise, y, **options), 3)[0]
        return estimate / clocked(partial(mfoe.solve, y, **options), 2)[0]

    images = read_images(data / "natural/bsd68")
    rows = {"481x321": share(images[0])}
    rows["in colour"] = share(read_images(data / "natural/cbsd68", "RGB", 1)[0], channel_axis=-1)
    for side in 32, 64:
        rows[f"68 of {side}x{side}"] = share(np.stack([settings.middle(x, side) for x in images]))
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


PARTS = {part.__name__: part for part in (white, harm, cost, photons)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    options = arguments.parse_args()
    run_parts("noise", PARTS, options, options.data)


if __name__ == "__main__":
    main()
