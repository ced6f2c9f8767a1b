"""Simulated noise of each kind, with no parameter given, and the harm that a denoising can do."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import skimage.data
from numpy.random import Generator
from scipy import ndimage

import mfoe
from benchmarks.common import add_noise, parser, psnr, read_images, run_parts
from benchmarks.rivals import best_ffdnet
from benchmarks.settings import middle
from mfoe._util.arrays import Host

SIDE, EVERY = 192, 12  # the middles of every twelfth image of BSD68


def correlated(x: Host, rng: Generator) -> Host:
    """Noise that neighbours share, through a Gaussian of one pixel."""
    grain = ndimage.gaussian_filter(rng.normal(size=x.shape), 1)
    return x + 0.06 * grain / grain.std()


def hot_pixels(x: Host, rng: Generator) -> Host:
    """White noise, and one pixel in 200 at twice the range."""
    return np.where(rng.random(x.shape) < 0.005, 2, rng.normal(x, 0.04))


KINDS: dict[str, Callable[[Host, Generator], Host]] = {
    "white": lambda x, rng: rng.normal(x, 0.1),
    "photons": lambda x, rng: rng.poisson(30 * x) / 30,
    "speckle": lambda x, rng: x * rng.gamma(8, 1 / 8, x.shape),
    "correlated": correlated,
    "varying": lambda x, rng: rng.normal(x, np.linspace(0.03, 0.15, x.shape[1])),
    "hot pixels": hot_pixels,
}


def kinds(data: Path) -> dict[str, Any]:
    """The mean scores under each kind of noise. FFDNet is tuned on the truth."""
    images = [middle(x, SIDE) for x in read_images(data / "natural/bsd68")[::EVERY]]

    def scores(kind: str, seed: int) -> dict[str, float]:
        y = KINDS[kind](images[seed], np.random.default_rng(seed)).astype(np.float32)
        score = partial(psnr, reference=images[seed])
        return {
            "input": score(y),
            "FFDNet": best_ffdnet(data, y, score),
            "white": score(mfoe.solve(y, noise="white")),
            "mfoe": score(mfoe.solve(y)),
        }

    table = {kind: [scores(kind, seed) for seed in range(len(images))] for kind in KINDS}
    return {
        kind: {key: fmean(row[key] for row in rows) for key in rows[0]}
        for kind, rows in table.items()
    }


def harm(data: Path) -> dict[str, Any]:
    """The gains over the input under faint noise: on textures, and on small crops of BSD68."""

    def gain(x: Host, seed: int = 0) -> float:
        y = add_noise(x, 0.02, seed)
        return psnr(mfoe.solve(y), x) - psnr(y, x)

    textures = skimage.data.grass(), skimage.data.gravel(), skimage.data.brick()
    crops = [middle(x, 32) for x in read_images(data / "natural/bsd68")]
    return {
        "textures": [gain(x / np.float32(255)) for x in textures],
        "crops": [gain(x, seed) for seed, x in enumerate(crops)],
    }


PARTS = {part.__name__: part for part in (kinds, harm)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    options = arguments.parse_args()
    run_parts("noise", PARTS, options, options.data)


if __name__ == "__main__":
    main()
