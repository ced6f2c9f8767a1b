"""Joint solves with no parameter given, on crops, beside classical methods tuned on the truth.

``python -m benchmarks.joint DATA [PROBLEM ...]`` prints PSNR in dB, and evaluations.
"""

import argparse
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import skimage.color
import skimage.data
from PIL import Image
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr
from skimage.restoration import denoise_tv_chambolle

import mfoe
from mfoe.operators import MRI, BlockDiag, Blur, Downsample, Mix, Shift, VStack, column_mask
from mfoe.tasks import bursts

Rows = Iterator[tuple[Any, ...]]


def psnr(x: Any, truth: Any) -> float:
    return round(float(-10 * np.log10(np.mean(abs(x - truth) ** 2))), 2)


def noisy(y: Any, level: float) -> Any:
    real, imaginary = np.random.default_rng(0).normal(0, level, (2, *y.shape))
    return (y + real + 1j * imaginary).astype("c8") if np.iscomplexobj(y) else np.float32(y + real)


def scored(y: Any, op: Any, truth: Any) -> tuple[float, str]:
    result = mfoe.minimize(y, op)
    return psnr(result.x, truth), f"{result.evaluations} evaluations"


def photographs(data: Path, side: int = 128) -> list[Any]:
    paths = sorted((data / "natural/bsd68").iterdir())[::34]
    return [
        np.asarray(Image.open(path), np.float32)[90 : 90 + side, 90 : 90 + side] / 255
        for path in paths
    ]


def channels(data: Path) -> Rows:
    truth = skimage.data.astronaut()[60:188, 170:298].transpose(2, 0, 1) / 255
    op: Any = VStack([Downsample(4, (128, 128)), Mix([[1 / 3] * 3], (128, 128))])
    y = op.split(noisy(op @ truth, 0.01))
    large = ndimage.zoom(y[0], (1, 4, 4), grid_mode=True, mode="reflect")
    yield "pan-sharpening", scored(y, op, truth), "IHS", psnr(large + y[1] - large.mean(0), truth)
    truth = skimage.color.rgb2hed(skimage.data.immunohistochemistry()[300:428, 300:428])
    truth, op = (
        truth.transpose(2, 0, 1) / truth.max(),
        Mix(skimage.color.rgb_from_hed.T, (128, 128)),
    )
    y = noisy(op @ truth, 0.02)
    ours = max(psnr(op.start(mfoe.solve(y, channel_axis=axis)), truth) for axis in (0, None))
    tv = (denoise_tv_chambolle(y, weight, channel_axis=0) for weight in (0.01, 0.02, 0.04, 0.08))
    best = max(psnr(op.start(one), truth) for one in tv)
    yield "three stains", scored(y, op, truth), "denoised, then inverted", ours, "by TV", best


def film(data: Path, count: int = 12) -> Rows:
    import sigpy
    import sigpy.mri

    truth = np.load(data / "volumes/test/carphone.npy")[:count, 30:94, 50:114] / np.float32(255)
    maps = sigpy.mri.birdcage_maps((8, 64, 64)).astype("c8")
    masks = np.stack([column_mask((64, 64), 8, 0.04, seed=t) for t in range(count)])
    op = BlockDiag([MRI(mask, maps) for mask in masks])
    y = noisy(op @ truth, 0.01) * masks[:, None]
    apart = np.stack([mfoe.solve(own, part) for own, part in zip(y, op.parts, strict=True)])
    yield "dynamic MRI", scored(y, op, truth), "frame by frame", psnr(apart, truth)
    linop, shape = sigpy.linop, truth.shape
    coils = linop.Multiply((count, 1, 64, 64), maps) * linop.Reshape((count, 1, 64, 64), shape)
    sense = linop.Multiply(y.shape, masks[:, None]) * linop.FFT(y.shape, axes=(-2, -1)) * coils
    steps = linop.FiniteDifference(shape, axes=(0,))
    for weight in 0.001, 0.003, 0.01:
        options = {"proxg": sigpy.prox.L1Reg(steps.oshape, weight), "G": steps, "show_pbar": False}
        x = sigpy.app.LinearLeastSquares(sense, y, max_iter=300, **options).run()
        yield "  SigPy, TV in time of", weight, psnr(x, truth)


def burst(data: Path) -> Rows:
    for scene in photographs(data, 160):
        offsets = np.random.default_rng(0).uniform(-2, 2, (8, 2)) * (np.arange(8) > 0)[:, None]
        moved = np.stack(
            [ndimage.shift(scene, 2 * one, order=5)[16:-16, 16:-16] for one in offsets]
        )
        y, truth = noisy(moved.reshape(8, 64, 2, 64, 2).mean(axis=(2, 4)), 0.02), moved[0]
        op = VStack([Downsample(2, truth.shape) @ Shift(2 * one, truth.shape) for one in offsets])
        flat = LinearOperator((y.size, truth.size), op.__matmul__, op.H.__matmul__, dtype=float)
        fits = (lsqr(flat, y.ravel(), iter_lim=n)[0].reshape(truth.shape) for n in (2, 3, 5, 8))
        yield (
            *("eight frames", scored(*bursts.burst_problem(y, 2), truth)),
            *("known shifts", scored(y, op, truth), "one frame", scored(y[0], op.parts[0], truth)),
            *("LSQR", max(psnr(fit, truth) for fit in fits)),
        )


def shots(data: Path) -> Rows:
    folder, inside = data / "microscopy/fmd48", np.s_[160:352, 160:352]
    for first in sorted((folder / "raw").glob("*_1.png")):
        paths = [first.with_name(f"{first.stem[:-1]}{n}.png") for n in range(1, 5)]
        y = np.stack([np.asarray(Image.open(path), np.float32)[inside] for path in paths]) / 255
        (mean, *_) = sorted((folder / "averaged").glob(f"{first.stem[:-2]}*"))
        truth, (merged, op) = (
            np.asarray(Image.open(mean), np.float32)[inside] / 255,
            bursts.burst_problem(y),
        )
        scores = psnr(mfoe.solve(merged, op), truth), psnr(mfoe.solve(y.mean(axis=0)), truth)
        yield first.stem[:-2], "merged", scores[0], "denoised mean", scores[1]


def views(data: Path) -> Rows:
    psf = np.outer(*(np.exp(-(np.arange(-9, 10) ** 2) / (2 * s**2)) for s in (3, 0.8)))
    for truth in photographs(data):
        op = VStack([Blur(one / one.sum(), truth.shape) for one in (psf, psf.T)])
        y = noisy(op @ truth, 0.01)
        x, best = np.full_like(truth, y.mean()), 0.0
        for _ in range(100):
            x = x * op.adjoint(np.maximum(y, 0) / (op @ x)) / op.adjoint(np.ones_like(y))
            best = max(best, psnr(x, truth))
        alone = [scored(own, part, truth) for own, part in zip(y, op.parts, strict=True)]
        yield "two views", scored(y, op, truth), "each", *alone, "Richardson-Lucy", best


def memory(data: Path) -> Rows:
    truth = photographs(data, 96)[0]
    for count in 4, 4, 40:  # the first loads the weights
        offsets = np.random.default_rng(0).uniform(-2, 2, (count, 2))
        op = VStack([Downsample(2, truth.shape) @ Shift(one, truth.shape) for one in offsets])
        y = noisy(op @ truth, 0.02)
        tracemalloc.start()
        score, peak = scored(y, op, truth), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield (
            count,
            "frames",
            score,
            f"{y.nbytes / 1e6:.2f} MB of data, {peak / 1e6:.1f} at the peak",
        )


PROBLEMS: dict[str, Callable[[Path], Rows]] = {
    str(one.__name__): one for one in (channels, film, burst, shots, views, memory)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), metavar="PROBLEM")
    args = parser.parse_args()
    for name in args.problems:
        for row in PROBLEMS[name](args.data):
            print(*row, flush=True)
