"""Volumes: denoising beside BM4D, and deconvolution beside Richardson-Lucy.

Only the part `bm4d` needs that package, whose licence is non-commercial.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

import mfoe
from benchmarks.common import add_noise, parser, psnr, run_parts
from mfoe import files
from mfoe._util.arrays import Host
from mfoe.operators import Blur, microscope_psf

NOISES = 0.04, 0.08
TEST = "t1_head.nii.gz", "carphone.npy"
FRAME, REACH = (32, 48, 48), (12, 16, 16)  # of the simulated stack, and of its widefield PSF
PHOTONS, BACKGROUND = 200, 20  # in the brightest voxel before the blur, and in every voxel


def middle(data: Path, name: str, shape: tuple[int, ...] = (64, 64, 64)) -> Host:
    """Return the middle of a test volume, scaled to run from 0 to 1."""
    volume = np.asarray(files.read(data / "volumes/test" / name).planes, np.float32)
    sides = zip(volume.shape, shape, strict=True)
    part = volume[*(slice((have - need) // 2, (have + need) // 2) for have, need in sides)]
    return np.asarray((part - part.min()) / np.ptp(part))


def noisy_cubes(data: Path) -> Iterator[tuple[str, float, Host, Host]]:
    """Yield a name, the noise's level, the truth and the noisy volume."""
    for name, noise in itertools.product(TEST, NOISES):
        truth = middle(data, name)
        yield f"{name.partition('.')[0]} {noise}", noise, truth, add_noise(truth, noise, 0)


def bm4d(data: Path) -> dict[str, Any]:
    """Run BM4D, given the noise level."""
    import bm4d

    return {name: psnr(bm4d.bm4d(y, noise), truth) for name, noise, truth, y in noisy_cubes(data)}


def denoising(data: Path) -> dict[str, Any]:
    """Denoise as a volume and slice by slice with no parameter, and given the noise as BM4D is."""
    return {
        name: {
            "input": psnr(y, truth),
            "slices": psnr(mfoe.solve(y), truth),
            "mfoe": psnr(mfoe.solve(y, ndim=3), truth),
            "given the noise": psnr(mfoe.solve(y, ndim=3, noise=noise), truth),
        }
        for name, noise, truth, y in noisy_cubes(data)
    }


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


def deconvolution(data: Path) -> dict[str, Any]:
    """Blur a larger scene, count the photons in a frame of it, and restore that."""
    point = np.pad(np.ones((1, 1, 1)), ((6, 6), (3, 3), (3, 3)))
    wide = microscope_psf((350, 150, 150), na=1.2, wavelength=520, index=1.33)
    wide = wide[
        *(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(wide.shape, REACH, strict=True))
    ]
    psfs = {"compact": ndimage.gaussian_filter(point, (2, 1, 1)), "widefield": wide / wide.sum()}
    scenes = {"cells": cells, "t1_head": partial(middle, data, TEST[0])}
    results = {}
    for (scene, make), (kind, psf) in itertools.product(scenes.items(), psfs.items()):
        whole = make(tuple(np.add(FRAME, psf.shape) - 1))
        truth = whole[*(slice(n // 2, -(n // 2)) for n in psf.shape)]
        light = signal.fftconvolve(PHOTONS * whole, psf, "valid") + BACKGROUND
        y, op = np.random.default_rng(0).poisson(light).astype(np.float32), Blur(psf, FRAME)
        scores: list[float] = []
        for iterate in richardson_lucy(y, op, BACKGROUND):
            scores.append(psnr(iterate / PHOTONS, truth))
            if len(scores) > 1.2 * np.argmax(scores) + 10:
                break
        x = mfoe.solve(y, op, bounds=(BACKGROUND, None))
        results[f"{scene}, {kind}"] = {
            "input": psnr((y - BACKGROUND) / PHOTONS, truth),
            "Richardson-Lucy": max(scores),
            "mfoe": psnr((x - BACKGROUND) / PHOTONS, truth),
        }
    return results


PARTS: dict[str, Callable[[Path], dict[str, Any]]] = {
    part.__name__: part for part in (bm4d, denoising, deconvolution)
}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    options = arguments.parse_args()
    run_parts("volumes", PARTS, options, options.data)


if __name__ == "__main__":
    main()
