"""Deblur with no PSF, beside the result with the true PSF.

Scores are PSNR less a frame, at the best shift. Choose on Levin's first scene and on `--images
bsd400`; the rest is test data.
"""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from statistics import fmean, median
from typing import Any

import numpy as np
from scipy import ndimage, signal

import mfoe
from benchmarks.common import add_noise, clocked, parser, psnr, read_images, run_parts
from benchmarks.real import at_best_shift
from benchmarks.volumes import cells
from mfoe._util.arrays import Host
from mfoe.blind import optics
from mfoe.operators import Blur, microscope_psf

NOISES = 0.005, 0.02
SIDE = 160  # of the middle part of a photograph, on which a uniform blur is estimated
FRAME, PHOTONS, BACKGROUND = (32, 64, 64), 1000, 20
NOMINAL: dict[str, Any] = {"spacing": (300, 130, 130), "na": 1.3, "wavelength": 520, "index": 1.515}
NOMINAL["slices"] = FRAME[0]
TRUE_OPTICS: tuple[dict[str, Any], ...] = (
    {"aberration": 0.15},
    {"aberration": -0.25},
    {"aberration": 0.2, "na": 1.15, "index": 1.4},
)
Row = dict[str, Any]


def shake(side: int, seed: int) -> Host:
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


def grainy(image: Host, seed: int) -> Host:
    """Add noise of 0.01 that neighbours share, as a camera's is."""
    grain = ndimage.gaussian_filter(add_noise(0 * image, 1, seed), 0.6)
    return np.asarray(image + 0.01 * grain / grain.std())


def solved(y: Host, psf: Host | Callable[[Host], Host], weights: str) -> tuple[Host, Row]:
    """Return the result under a PSF or its estimate, the CPU seconds, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimating, found = clocked(lambda: psf(y) if callable(psf) else psf)
        solving, x = clocked(lambda: mfoe.solve(y, Blur(found, y.shape), weights))
    warned = any(issubclass(one.category, mfoe.FitWarning) for one in caught)
    return x, {"warned": warned, "point": found.size == 1, "seconds": (estimating, solving)}


def compared(
    name: str, y: Host, sharp: Host, true: Host | Callable[[Host], Host], weights: str
) -> Row:
    """Return the scores of the input, of the blind result, and of that with the `true` PSF."""
    x, row = solved(y, mfoe.estimate_psf, weights)
    images = {"input": y, "blind": x, "true": solved(y, true, weights)[0]}
    scores = {key: at_best_shift(image, sharp) for key, image in images.items()}
    print(
        f"  {name}:", *(f"{v:.2f}" for v in scores.values()), "warned" * row["warned"], flush=True
    )
    return row | scores


def means(rows: list[Row]) -> Row:
    """Return the mean scores."""
    return {key: fmean(row[key] for row in rows) for key in ("input", "blind", "true")}


def levin(options: Namespace) -> Row:
    """Real shake, with measured PSFs."""
    rows = []
    with np.load(options.data / "shake/levin.npz") as file:
        for i, k in ((i, k) for i in options.scenes for k in range(1, 9)):
            y, sharp = (file[f"{n}_{i}_{k}"] / np.float32(4095) for n in ("blurred", "sharp"))
            name, psf = f"scene {i}, shake {k}", file[f"psf_{k}"]
            rows.append(compared(name, y, sharp, psf, options.weights))
    losses = [row["true"] - row["blind"] for row in rows]
    return means(rows) | {
        "cases": len(rows),
        "within 4.8 dB": sum(loss <= 4.8 for loss in losses),
        "worst loss": max(losses),
        "warned": sum(row["warned"] for row in rows),
        "by scene": [means(rows[i : i + 8]) for i in range(0, len(rows), 8)],
        "median seconds, to estimate and to solve": [
            median(row["seconds"][i] for row in rows) for i in (0, 1)
        ],
        "largest ratio of those": max(row["seconds"][0] / row["seconds"][1] for row in rows),
    }


def photographs(options: Namespace) -> list[Host]:
    """Return twelve, spread over their set."""
    images = read_images(options.data / "natural" / options.images)
    return images[:: len(images) // 12][:12]


def middle(image: Host) -> Host:
    """Return the middle part."""
    return image[*(slice((n - SIDE) // 2, (n + SIDE) // 2) for n in image.shape)]


def simulated(kind: str, options: Namespace) -> Row:
    """Shakes of 11 to 31 pixels, or discs of radius 2 to 7. The frame is cut after blurring."""
    found = {}
    for noise in (*NOISES, "grain") if kind == "shakes" else NOISES:
        rows = []
        for i, sharp in enumerate(photographs(options)):
            psf = shake(11 + 4 * (i % 6), 100 + i) if kind == "shakes" else disc(2 + i % 6)
            y = middle(signal.fftconvolve(sharp, psf, "same")).astype(np.float32)
            y = grainy(y, i) if isinstance(noise, str) else add_noise(y, noise, i)
            rows.append(compared(f"{kind}, {noise}, {i}", y, middle(sharp), psf, options.weights))
        gains = {key: [row[key] - row["input"] for row in rows] for key in ("blind", "true")}
        silent = [gain for gain, row in zip(gains["blind"], rows, strict=True) if not row["warned"]]
        found[f"noise {noise}"] = {
            **{key: {"mean gain": fmean(v), "worst gain": min(v)} for key, v in gains.items()},
            "worst gain without a warning": min(silent),
            "warned": len(rows) - len(silent),
            "taken for sharp": sum(row["point"] and not row["warned"] for row in rows),
        }
    return found


def sharp(options: Namespace) -> Row:
    """No blur at all, under the two noises in turn."""
    rows = []
    for i, image in enumerate(photographs(options)):
        y = add_noise(middle(image), NOISES[i % 2], i)
        x, row = solved(y, mfoe.estimate_psf, options.weights)
        rows.append(row | {"change": float(np.std(x - y)) / NOISES[i % 2]})
        print(f"  sharp, {i}: {rows[-1]}", flush=True)
    totals = {key: sum(row[key] for row in rows) for key in ("point", "warned")}
    return totals | {"changes over the noise": sorted(row["change"] for row in rows)}


def turning(options: Namespace) -> Row:
    """A small shake that also turns the camera by 2 degrees, with one PSF and with 7x7."""
    rows, times = [], np.linspace(-1, 1, 25)
    for i, image in enumerate(photographs(options)[::2]):
        centre, frames = (np.array(image.shape) - 1) / 2, []
        for t in times:
            cos, sin = math.cos(math.radians(t)), math.sin(math.radians(t))
            turn, move = np.array([[cos, -sin], [sin, cos]]), np.roll([3 * t**2 - 1, 2 * t], i)
            offset = centre - turn @ centre + move
            frames.append(ndimage.affine_transform(image, turn, offset, mode="mirror"))
        y = add_noise(np.mean(frames, axis=0), NOISES[0], i)
        grid = partial(mfoe.estimate_psf, grid=7)
        rows.append(compared(f"turning, {i}", y, image, grid, options.weights))
    found = dict(zip(("input", "one PSF", "grid"), means(rows).values(), strict=True))
    return found | {"least gain of the grid": min(row["true"] - row["blind"] for row in rows)}


def large(options: Namespace) -> Row:
    """The time for 12 megapixels, which are a mosaic of photographs, and to solve a twelfth."""
    images = [x if len(x) < 400 else x.T for x in read_images(options.data / "natural/bsd68")]
    mosaic = np.block([[images[(9 * i + j) % 68] for j in range(9)] for i in range(10)])
    image = mosaic[:3000, :4000]
    y = add_noise(Blur(shake(31, 0), image.shape).forward(image), NOISES[0], 0)
    estimating, psf = clocked(lambda: mfoe.estimate_psf(y))
    x, row = solved(y[:1000, :1000], psf, options.weights)
    gain = at_best_shift(x, image[:1000, :1000]) - at_best_shift(
        y[:1000, :1000], image[:1000, :1000]
    )
    return {"to estimate": estimating, "to solve 1 megapixel": row["seconds"][1], "gain": gain}


def aberrated(options: Namespace) -> Row:
    """Cells under a widefield PSF with spherical aberration, given only the nominal optics."""
    found = {}
    for seed, true in enumerate(TRUE_OPTICS, 11):
        psf = microscope_psf(**NOMINAL | true)
        scene = cells(tuple(np.add(FRAME, (16, 32, 32))), seed)
        inside = np.s_[8:-8, 16:-16, 16:-16]
        light = PHOTONS * signal.fftconvolve(scene, psf, "same")[inside] + BACKGROUND
        y = np.random.default_rng(seed).poisson(light).astype(np.float32)
        seconds, changes = clocked(partial(optics.fit_optics, y, NOMINAL))
        row: Row = {"optics": changes, "seconds": seconds}
        for name, other in ("nominal", {}), ("fitted", changes), ("true", true):
            op = Blur(microscope_psf(**NOMINAL | other), FRAME)
            with warnings.catch_warnings(action="ignore"):
                x = mfoe.solve(y, op, bounds=(BACKGROUND, None))
            row[name] = psnr((x - BACKGROUND) / PHOTONS, scene[inside])
        print(f"  {true}: {row}", flush=True)
        found[str(true)] = row
    return found


PARTS: dict[str, Callable[[Namespace], Row]] = {
    "levin": levin,
    "shakes": partial(simulated, "shakes"),
    "discs": partial(simulated, "discs"),
    "sharp": sharp,
    "turning": turning,
    "aberrated": aberrated,
    "large": large,
}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other results")
    arguments.add_argument("--scenes", nargs="*", type=int, default=[1, 2, 3, 4])
    arguments.add_argument("--images", default="bsd68")
    options = arguments.parse_args()
    run_parts("blind", PARTS, options, options)


if __name__ == "__main__":
    main()
