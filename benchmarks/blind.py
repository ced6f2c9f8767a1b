"""Deblur with no PSF, beside the result with the true PSF.

Scores are PSNR less a frame, at the best shift. Choose on the `val` half.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

import mfoe
from benchmarks import real
from benchmarks.common import add_noise, parser, read_images, run_parts
from benchmarks.settings import middle
from mfoe._util.arrays import Host
from mfoe.operators import Blur

NOISE, SIDE, IMAGES = 0.005, 160, 12


def trail(side: int, seed: int) -> Host:
    """Return the trail of a point whose velocity is a random walk, `side` pixels across."""
    rng = np.random.default_rng(seed)
    velocity = np.cumsum(rng.normal(size=(2, 400)), axis=1)
    velocity -= velocity.mean(axis=1, keepdims=True) * rng.uniform(0.5, 1)
    path = np.cumsum(ndimage.gaussian_filter1d(velocity, 10), axis=1)
    path = (path - path.mean(axis=1, keepdims=True)) * (side - 2) / np.ptp(path, axis=1).max()
    reach = int(np.abs(path).max()) + 1
    down, across = (1 - np.abs(np.arange(-reach, reach + 1)[:, None] - path[:, None])).clip(0)
    return np.asarray(down @ across.T / path.shape[1])


def disc(radius: float) -> Host:
    """Return a disc, with the share that it covers of each pixel."""
    side = 2 * int(radius + 0.5) + 1
    places = (np.arange(8 * side) + 0.5) / 8 - side / 2
    light = (np.hypot.outer(places, places) <= radius).reshape(side, 8, side, 8).mean(axis=(1, 3))
    return np.asarray(light / light.sum())


def simulated(psf_of: Callable[[int], Host], data: Path, half: str) -> Iterator[real.Case]:
    """Yield the middles of photographs, which are cut out after the blur."""
    images = read_images(data / "natural" / ("bsd68" if half == "test" else "bsd400"))
    for i, sharp in enumerate(images[:: len(images) // IMAGES][:IMAGES]):
        psf = psf_of(i)
        y = middle(signal.fftconvolve(sharp, psf, "same"), SIDE).astype(np.float32)
        score = partial(real.at_best_shift, sharp=middle(sharp, SIDE))
        yield real.Case(str(i), add_noise(y, NOISE, i), score, Blur(psf, y.shape))


def scores(cases: Callable[[Path, str], Iterator[real.Case]], options: Namespace) -> dict[str, Any]:
    """Return each case's scores, and whether the estimate or its solve warned."""
    rows = {}
    for case in cases(options.data, options.half):
        with warnings.catch_warnings(record=True, action="always") as caught:
            x = mfoe.solve(case.y, Blur(mfoe.estimate_psf(case.y), case.y.shape))
        images = {"input": case.y, "blind": x, "true": case.solve(None).x}
        row = {name: case.score(image) for name, image in images.items()}
        warned = any(issubclass(one.category, mfoe.FitWarning) for one in caught)
        rows[case.name] = row | {"warned": warned}
        print(case.name, rows[case.name], flush=True)
    return rows


PARTS = {
    "levin": partial(scores, real.shake),
    "shakes": partial(scores, partial(simulated, lambda i: trail(11 + 4 * (i % 6), 100 + i))),
    "discs": partial(scores, partial(simulated, lambda i: disc(2 + i % 6))),
}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("half", choices=("val", "test"))
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other results")
    options = arguments.parse_args()
    run_parts(f"blind-{options.half}", PARTS, options, options)


if __name__ == "__main__":
    main()
