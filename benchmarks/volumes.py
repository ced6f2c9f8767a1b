"""Volumes: denoising against BM4D and slices, deconvolution against Richardson-Lucy, tiles, cost.

python -m benchmarks.volumes --only denoising deconvolution

Times are CPU seconds. Only the parts named after `bm4d` need that package.
"""

import argparse
import itertools
import math
import os
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

import mfoe
from benchmarks import common
from mfoe import cli, files, plot
from mfoe._util.arrays import Host
from mfoe.cli.parser import build_parser
from mfoe.estimate.light import SceneLight
from mfoe.estimate.options import Options
from mfoe.estimate.weights import VOLUME_WEIGHTS
from mfoe.noise.blocks import estimate_noise
from mfoe.operators import Blur, microscope_psf
from mfoe.solvers.guidance import guided_prior
from mfoe.solvers.prior import Prior

NOISES = 0.04, 0.08
TEST = "t1_head.nii.gz", "carphone.npy"
FRAME, REACH = (32, 48, 48), (12, 16, 16)  # of the simulated stack, and of its widefield PSF
PHOTONS, BACKGROUND = 200, 20  # in the brightest voxel before the blur, and in every voxel
TURNS = 11
ITERATIONS = 50  # of Richardson-Lucy, where there is no truth to stop it by


def cpu_seconds() -> float:
    """Return the time of this process's threads and children."""
    return sum(os.times()[:4])


clocked = partial(common.timed, clock=cpu_seconds)


def middle(data: Path, name: str, shape: tuple[int, ...] = (64, 64, 64)) -> Host:
    """Return the middle of a test volume, scaled to run from 0 to 1."""
    volume = np.asarray(files.read(data / "volumes/test" / name).planes, np.float32)
    sides = zip(volume.shape, shape, strict=True)
    part = volume[*(slice((have - need) // 2, (have + need) // 2) for have, need in sides)]
    return np.asarray((part - part.min()) / np.ptp(part))


def noisy_cubes(data: Path) -> Iterator[tuple[str, float, Host, Host]]:
    for name in TEST:
        truth = middle(data, name)
        for noise in NOISES:
            yield (
                f"{name.partition('.')[0]} {noise}",
                noise,
                truth,
                common.add_noise(truth, noise, 0),
            )


def bm4d(options: argparse.Namespace) -> dict[str, Any]:
    """Run BM4D, given the noise level."""
    import bm4d

    results = {}
    for name, noise, truth, y in noisy_cubes(options.data):
        seconds, x = clocked(partial(bm4d.bm4d, y, noise))
        results[name] = {"psnr": common.psnr(x, truth), "seconds": seconds}
    return results


def bm4d_blind(options: argparse.Namespace) -> dict[str, Any]:
    """Run BM4D at the level that mfoe finds, which includes any noise of the truth."""
    import bm4d

    return {
        name: common.psnr(bm4d.bm4d(y, float(mfoe.estimate_noise(y, ndim=3))), truth)
        for name, _, truth, y in noisy_cubes(options.data)
    }


def denoising(options: argparse.Namespace) -> dict[str, Any]:
    """Denoise as a volume and slice by slice with no parameter, and given the noise as BM4D is."""
    results, plain = {}, mfoe.Weights.load(VOLUME_WEIGHTS)._unguided
    for name, noise, truth, y in noisy_cubes(options.data):
        seconds, found = clocked(partial(mfoe.minimize, y, ndim=3))
        results[name] = {
            "slices": common.psnr(mfoe.solve(y), truth),
            "volume": common.psnr(found.x, truth),
            "seconds": seconds,
            "noise_found": float(found.noise),
            "noise_of_the_truth": estimate_noise(np.diff(truth, 2, 0)) / 6**0.5,
            "volume_given_noise": common.psnr(mfoe.solve(y, ndim=3, noise=noise), truth),
            "volume_unguided": common.psnr(mfoe.solve(y, None, plain, ndim=3), truth),
        }
    return results


def coarse(options: argparse.Namespace) -> dict[str, Any]:
    """Keep every third or sixth slice, and leave the spacing to be judged or give it."""
    results = {}
    for name, _, truth, y in noisy_cubes(options.data):
        slices = mfoe.solve(y[::3])
        for step in 3, 6:
            judged = mfoe.minimize(y[::step], ndim=3)
            told = mfoe.solve(y[::step], ndim=3, spacing=(step, 1, 1))
            results[f"{name}, every {step}"] = {
                "slices": common.psnr(slices[:: step // 3], truth[::step]),
                "volume": common.psnr(judged.x, truth[::step]),
                "spacing": judged.spacing,
                "volume_given_spacing": common.psnr(told, truth[::step]),
            }
    return results


def richardson_lucy(y: Host, blur: Blur, background: float) -> Iterator[Host]:
    """Yield the iterates, with the background known and the margin estimated as mfoe does."""
    op, inside = blur.with_margin()
    coverage = np.maximum(op.adjoint(np.ones_like(y)), 1e-4)
    x = np.full(op.shape, y.mean() - background, np.float32)
    while True:
        expected = np.maximum(op.forward(x) + background, 1e-6)
        x = x * np.maximum(op.adjoint(y / expected) / coverage, 0)
        yield x[inside]


def cells(shape: tuple[int, ...], seed: int = 1) -> Host:
    """Return solid and hollow balls, and fibres, on black."""
    rng, volume = np.random.default_rng(seed), np.zeros(shape, np.float32)
    grid = np.ix_(*map(np.arange, shape))
    for centre in rng.random((math.prod(shape) // 6000, 3)) * shape:
        distance = np.sqrt(sum((axis - at) ** 2 for axis, at in zip(grid, centre, strict=True)))
        radius, wall = rng.uniform(2, 8), rng.choice([2, 8])
        volume[(distance < radius) & (distance > radius - wall)] = rng.uniform(0.3, 1)
    for start, end in rng.random((math.prod(shape) // 30000, 2, 3)) * (np.array(shape) - 2):
        for offset in np.ndindex(2, 2, 2):
            volume[*(np.linspace(start, end, 200).astype(int) + offset).T] = 1
    return np.asarray(ndimage.gaussian_filter(volume, 0.5))


def deconvolution(options: argparse.Namespace) -> dict[str, Any]:
    """Blur a larger scene, count the photons in a frame of it, and restore that."""
    point = np.pad(np.ones((1, 1, 1)), ((6, 6), (3, 3), (3, 3)))
    wide = microscope_psf((350, 150, 150), na=1.2, wavelength=520, index=1.33)
    wide = wide[
        *(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(wide.shape, REACH, strict=True))
    ]
    psfs = {"compact": ndimage.gaussian_filter(point, (2, 1, 1)), "widefield": wide / wide.sum()}
    scenes = {"cells": cells, "t1_head": partial(middle, options.data, TEST[0])}
    results = {}
    for (scene, make), (kind, psf) in itertools.product(scenes.items(), psfs.items()):
        whole = make(tuple(np.add(FRAME, psf.shape) - 1))
        truth = whole[*(slice(n // 2, -(n // 2)) for n in psf.shape)]
        light = signal.fftconvolve(PHOTONS * whole, psf, "valid") + BACKGROUND
        y, op = np.random.default_rng(0).poisson(light).astype(np.float32), Blur(psf, FRAME)
        scores: list[float] = []
        for iterate in richardson_lucy(y, op, BACKGROUND):
            scores.append(common.psnr(iterate / PHOTONS, truth))
            if len(scores) > 1.2 * np.argmax(scores) + 10:
                break
        seconds, found = clocked(partial(mfoe.minimize, y, op, bounds=(BACKGROUND, None)))
        results[f"{scene}, {kind}"] = {
            "input": common.psnr((y - BACKGROUND) / PHOTONS, truth),
            "richardson_lucy": max(scores),
            "best_iterate": int(np.argmax(scores)) + 1,
            "mfoe": common.psnr((found.x - BACKGROUND) / PHOTONS, truth),
            "evaluations": found.evaluations,
            "seconds": seconds,
        }
    return results


def measured(options: argparse.Namespace) -> dict[str, Any]:
    """Run the command on two measured stacks, and draw each beside Richardson-Lucy."""
    folder, results = options.data / "deconvolution", {}
    optics = "--spacing 300,130,130 --na 1.45 --index 1.512 --wavelength 461"
    for name, source, words in (
        ("bead", folder / "bead/data.tif", ["--psf", str(folder / "bead/kernel.tif")]),
        ("nucleus", folder / "nucleus_widefield.tif", optics.split()),
    ):
        output = options.pictures / f"{name}.tif"
        line = ["deblur", str(source), str(output), *words, "--dtype", "float32", "--force"]
        seconds, status = clocked(partial(cli.main, line))
        if status:
            raise SystemExit(status)
        args = build_parser().parse_args(line)
        task = args.reader(args)(args.input)
        y = task.y.astype(np.float32)
        light = SceneLight.of(task.checked(y, task.op, None, Options(), ()).problem())
        floor = light.floor if light else 0.0
        rival = next(itertools.islice(richardson_lucy(y, task.op, floor), ITERATIONS - 1, None))
        volumes = {
            "input": y,
            "Richardson-Lucy": rival + floor,
            "mfoe": files.read(output).planes,
        }
        plot.cuts(volumes, args.spacing).savefig(options.pictures / f"{name}.png")
        results[name] = {"seconds": seconds} | {
            title: (shell if name == "bead" else haze)(volume - np.float32(floor))
            for title, volume in volumes.items()
        }
    return results


def shell(light: Host) -> dict[str, float]:
    """Return the brightness in a bead's middle, over that of the ring around it."""
    centre = np.rint(ndimage.center_of_mass(light > light.max() / 2)).astype(int)
    rows, columns = np.indices(light.shape[1:]) - centre[1:, None, None]
    rings = ndimage.mean(light[centre[0]], np.hypot(rows, columns).astype(int), range(24))
    return {"middle_over_shell": float(rings[:3].mean() / rings.max())}


def haze(light: Host) -> dict[str, Any]:
    """Return the light of each slice, over that of the brightest."""
    sums = light.mean(axis=(1, 2), dtype=np.float64)
    return {"slices": np.round(sums / sums.max(), 2).tolist()[:: len(sums) // 13]}


def tiles(options: argparse.Namespace) -> dict[str, Any]:
    """Denoise in eight tiles and whole, with no parameter, and compare where three cuts meet."""
    import dask.array as da

    truth = middle(options.data, TEST[0])
    y, corner = common.add_noise(truth, NOISES[1], 0), np.s_[28:36, 28:36, 28:36]
    whole = mfoe.solve(y, ndim=3)
    tiled = mfoe.solve(da.from_array(y, 32), ndim=3).compute(scheduler="sync")
    return {
        "psnr_noisy": common.psnr(y, truth),
        "psnr_whole": common.psnr(whole, truth),
        "psnr_tiled": common.psnr(tiled, truth),
        "rms_difference_at_corner": math.sqrt(np.mean((tiled - whole)[corner] ** 2)),
        "rms_difference_everywhere": math.sqrt(np.mean((tiled - whole) ** 2)),
    }


def evaluation(options: argparse.Namespace) -> dict[str, Any]:
    """Time an evaluation on a cube, in both passes, against one on a square of as many pixels."""
    weights, sigma, results = mfoe.Weights.load(VOLUME_WEIGHTS), np.array([0.1]), {}
    for side in 64, 100, 144:
        x = np.random.default_rng(0).random((1, side**3), np.float32)
        cube = Prior.at(weights, (1, side, side, side), sigma)
        square = Prior.at(weights, (1, *[math.isqrt(x.size)] * 2), sigma)
        second = replace(square, weights=mfoe.Weights.load("general.npz"))
        priors = (
            square,
            cube,
            guided_prior(second, "inverse", x, x, sigma),
            guided_prior(cube, "volume", x, x, sigma),
        )
        # In turns, so that a change in the machine's speed falls on all alike.
        times = np.array(
            [[common.timed(partial(p.value_and_grad, x))[0] for p in priors] for _ in range(TURNS)]
        )
        pairs = {"unguided": (1, 0), "guided": (3, 2), "guided_over_unguided": (3, 0)}
        results[f"side {side}"] = {
            name: float(np.median(times[:, a] / times[:, b])) for name, (a, b) in pairs.items()
        }
    return results


def cost(options: argparse.Namespace) -> dict[str, Any]:
    """Compare a large denoising with a small one."""
    results = {}
    block = middle(options.data, TEST[0], (96, 96, 96))
    for side in 96, options.side:
        y = common.add_noise(np.pad(block, (0, side - 96), "symmetric"), NOISES[1], 0)
        tracemalloc.start()
        seconds, found = clocked(partial(mfoe.minimize, y, ndim=3))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        results[f"side {side}"] = {
            "microseconds_a_voxel": 1e6 * seconds / y.size,
            "evaluations": found.evaluations,
            "copies_with_the_input": 1 + peak / y.nbytes,
        }
    return results


QUALITY = bm4d, bm4d_blind, denoising, coarse, deconvolution, measured, tiles
PARTS: dict[str, Callable[[argparse.Namespace], dict[str, Any]]] = {
    part.__name__: part for part in (*QUALITY, evaluation, cost)
}


def main() -> None:
    """Run the benchmark."""
    arguments = common.parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    arguments.add_argument("--pictures", type=Path, default=".", help="a folder for `measured`")
    arguments.add_argument("--side", type=int, default=256, help="of the large volume in `cost`")
    options = arguments.parse_args()
    common.run_parts("volumes", PARTS, options, options)


if __name__ == "__main__":
    main()
