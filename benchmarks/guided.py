"""What the guide gains beyond the paper's tables, what it costs, and whether it invents detail."""

import tracemalloc
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

import mfoe
from benchmarks import automatic, measured, settings
from benchmarks.common import (
    add_noise,
    clocked,
    parser,
    psnr,
    read_images,
    saved_results,
    write_results,
)
from benchmarks.inverse import cases
from benchmarks.real import photographs
from mfoe._util.arrays import Host

GREY = {"unguided": "bsd.npz", "guided": "bsd-guided.npz"}
# By default, a camera's noise gets weights of its own.
COLOUR = {"default": None, "unguided": "bsd-color.npz", "guided": "bsd-color-guided.npz"}
KERNEL_COPIES = (32 / 22) ** 2  # the tiles' results, which Python does not trace


def unseen(data: Path) -> dict[str, Any]:
    """A PSF, a mask and a matrix of kinds that training never draws."""

    def score(clean: Host, op: Any, y: Host, weights: str) -> float:
        return fmean(map(psnr, mfoe.solve(y, op, weights, shape=clean.shape[1:]), clean))

    named = automatic.test_cases(data).items()
    return {name: _each(partial(score, *automatic.measure(case))) for name, case in named}


def scans(data: Path) -> dict[str, Any]:
    """The cases of benchmarks.measured."""

    def score(case: measured.Case, weights: str) -> float:
        return case.psnr(mfoe.solve(case.y, case.op, weights))

    read = {t: make(data, measured.Cache(measured.CACHE / t)) for t, make in measured.CASES.items()}
    return {title: _each(partial(score, case)) for title, case in read.items()}


def photos(data: Path) -> dict[str, Any]:
    """The photographs of benchmarks.real."""
    return _each(partial(_denoised, photographs(data, "test").values(), channel_axis=-1), COLOUR)


def microscopy(data: Path) -> dict[str, Any]:
    """The frames of benchmarks.microscopy."""
    frames = (read_images(data / "microscopy" / name) for name in ("raw", "averaged"))
    return _each(partial(_denoised, list(zip(*frames, strict=True))))


def cost(data: Path) -> dict[str, Any]:
    """CPU seconds of default solves, and the peak memory of denoising a million pixels."""
    problems = {"denoising": cases.denoising(cases.images(data, cases.HOLES, 1)[0])}
    for name in cases.MOTION, cases.ONE_COIL, cases.CT_60:
        problems[name] = cases.measure(data, name, cases.images(data, name, 1)[0])

    def seconds(case: cases.Case, weights: str) -> float:
        op = case.operator and getattr(mfoe.operators, case.operator[0])(**case.operator[1])
        return clocked(lambda: mfoe.solve(case.y, op, weights), 1 if op else 2)[0]

    def copies(weights: str) -> float:
        y = np.pad(problems["denoising"].y, (0, 1000), "symmetric")[:1000, :1000].copy()
        tracemalloc.start()
        mfoe.solve(y, None, weights, tol=0.002)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return 1 + peak / y.nbytes + KERNEL_COPIES

    rows = {name: _each(partial(seconds, case)) for name, case in problems.items()}
    rows = {name: {**row, "ratio": row["guided"] / row["unguided"]} for name, row in rows.items()}
    return {**rows, "copies of the image": _each(copies)}


def invention(data: Path) -> dict[str, Any]:
    """What is left of noise on a flat image, and of faint discs in head slices at MRI 4x."""

    def texture(weights: str) -> float:
        y = add_noise(np.full((256, 256), 0.5, np.float32), 0.1, 0)
        return float(mfoe.solve(y, None, weights, noise=0.1, data_range=1).std() / 0.1)

    def contrast(rise: float, weights: str) -> float:
        """The difference that nine discs make, over their own, with the noise kept the same."""
        kept = []
        for seed, head in enumerate(read_images(data / "mri/test")[::8]):
            rows, columns = np.indices(head.shape) - 128
            discs = np.hypot((rows + 18) % 36 - 18, (columns + 15) % 30 - 15) <= 3
            discs &= (abs(rows) < 54) & (abs(columns) < 45)
            op = settings.mri(4)(head.shape)
            ys = (add_noise(op.forward(x), 0.01, seed) for x in (head, head + rise * discs))
            without, marked = (mfoe.solve(y.astype(np.complex64), op, weights) for y in ys)
            kept.append(float((marked - without)[discs].mean()) / rise)
        return fmean(kept)

    return {
        "flat image: deviation over the noise's": _each(texture),
        "discs of 0.05: contrast kept": _each(partial(contrast, 0.05)),
    }


def _denoised(pairs: Iterable[tuple[Host, Host]], weights: str | None, **options: Any) -> float:
    return fmean(psnr(mfoe.solve(y, None, weights, **options), clean) for y, clean in pairs)


def _each(score: Callable[[Any], float], weights: dict[str, Any] = GREY) -> dict[str, float]:
    return {label: score(name) for label, name in weights.items()}


PARTS = {part.__name__: part for part in (unseen, scans, photos, microscopy, cost, invention)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    arguments.set_defaults(weights=GREY["guided"])
    options = arguments.parse_args()
    GREY["guided"], results = options.weights, saved_results("guided", options)
    results.pop("weights", None)
    for name in options.only or PARTS:
        results[name] = PARTS[name](options.data)
        write_results("guided", results, options)


if __name__ == "__main__":
    main()
