"""Score what is measured on a denoised image: flux, a transient, a count of spots, and a line.

The scenes are simulated counts of photons, and no parameter is given. It takes half a minute.
"""

from collections.abc import Callable, Iterator
from statistics import fmean
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import ndimage

import mfoe
from benchmarks.common import parser, write_results
from mfoe._util.arrays import Host

SIDE, PITCH, WIDTH = 192, 24, 1.3  # of a field of spots, in pixels; the last is their deviation
APERTURE, FOUND_WITHIN = 4, 2
SEEDS = 3

Measure = Callable[[Host], dict[str, float]]
#: The truth, what is measured on an image, and the options of the solve.
Scene = tuple[Host, Measure, dict[str, Any]]


def spots(rng: Generator, photons: float, ground: Host | float) -> Scene:
    """Measure the flux in an aperture, and count the peaks that reach half a spot's height."""
    grid = np.mgrid[PITCH // 2 : SIDE : PITCH, PITCH // 2 : SIDE : PITCH].reshape(2, -1)
    centres = np.zeros((SIDE, SIDE), bool)
    centres[*(grid + rng.integers(-4, 5, grid.shape))] = True
    light = photons * ndimage.gaussian_filter(1.0 * centres, WIDTH)
    distance = ndimage.distance_transform_edt(~centres)
    threshold = ndimage.gaussian_filter(light, 1).max() / 2

    def measure(x: Host) -> dict[str, float]:
        smooth = ndimage.gaussian_filter(x - ground, 1)
        peaks = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > threshold)
        return {
            "flux": (x - ground)[distance <= APERTURE].sum() / light[distance <= APERTURE].sum(),
            "found": np.sum(peaks & (distance <= FOUND_WITHIN)),
            "false": np.sum(peaks & (distance > FOUND_WITHIN)),
        }

    return ground + light, measure, {}


def transients(rng: Generator, photons: float) -> Scene:
    """Measure dF/F of cells that rise by a half within one frame: then, and in the frame before."""
    rows, columns = np.indices((64, 64))
    cells = [np.hypot(rows - 8 - 16 * i, columns - 8 - 16 * j) <= 4 for i, j in np.ndindex(4, 4)]
    events = list(zip(cells, rng.integers(4, 13, len(cells)), strict=True))
    truth = np.full((20, 64, 64), photons / 2)
    for cell, onset in events:
        since = np.arange(len(truth))[:, None] - onset
        truth[:, cell] = photons * (1 + 0.5 * (since >= 0) * np.exp(-abs(since) / 3))

    def measure(x: Host) -> dict[str, float]:
        trace = np.mean([x[t - 4 : t + 1, cell].mean(axis=1) for cell, t in events], axis=0)
        before, height = trace[3:] / trace[:2].mean() - 1
        return {"height": height, "a frame before": before}

    return truth, measure, {"ndim": 3}


def lines(rng: Generator, height: float, ground: float) -> Scene:
    """Measure the height of a spectrum's lines, which are one pixel wide, over the true one."""
    places = np.arange(8, SIDE, 16) + rng.integers(-4, 5, SIDE // 16)
    truth = np.full((128, SIDE), ground)
    truth[:, places] += height
    return truth, lambda x: {"height": (x[:, places].mean() - ground) / height}, {}


def scenes(rng: Generator) -> Iterator[tuple[str, Scene]]:
    """Yield each scene with its name."""
    for photons in 100, 200, 1000:
        yield f"stars of {photons} photons on a sky of 50", spots(rng, photons, 50.0)
    radius = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE / 2))
    cell = 10 + ndimage.gaussian_filter((radius < 85) * (100 - radius / 2), 2)
    yield "spots of 200 photons on a cell", spots(rng, 200, cell)
    for photons in 6, 20:
        yield f"transients at {photons} photons", transients(rng, photons)
    yield "lines of 4 photons on a ground of 50", lines(rng, 4, 50.0)


def main() -> None:
    """Run the benchmark."""
    options = parser(__doc__, data=False).parse_args()
    found: dict[str, dict[str, list[dict[str, float]]]] = {}
    for rng in map(np.random.default_rng, range(100, 100 + SEEDS)):
        for name, (truth, measure, given) in scenes(rng):
            y = rng.poisson(truth).astype(np.float32)
            images = {"truth": truth, "input": y, "default": mfoe.solve(y, **given)}
            images["keep_flux=False"] = mfoe.solve(y, keep_flux=False, **given)
            for column, x in images.items():
                scores = measure(x) | {"RMSE": np.sqrt(np.mean((x - truth) ** 2))}
                found.setdefault(name, {}).setdefault(column, []).append(scores)
    results = {
        f"{name}: {key}": {column: fmean(r[key] for r in runs) for column, runs in columns.items()}
        for name, columns in found.items()
        for key in columns["truth"][0]
    }
    write_results("downstream", results, options)


if __name__ == "__main__":
    main()
