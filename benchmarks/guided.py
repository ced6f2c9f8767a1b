"""What the guide gains beyond the paper's tables, what it costs, and whether it invents detail."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

import mfoe
from benchmarks import automatic, settings
from benchmarks.common import add_noise, parser, psnr, read_images, run_parts
from mfoe._util.arrays import Host

WEIGHTS = {"unguided": "bsd.npz", "guided": "general.npz"}
KERNEL_COPIES = (32 / 22) ** 2  # the tiles' results, which Python does not trace


def unseen(data: Path) -> dict[str, Any]:
    """A PSF, a mask and a matrix that played no part in choosing the parameters."""

    def score(clean: Host, op: Any, y: Host, weights: str) -> float:
        return fmean(map(psnr, mfoe.solve(y, op, weights, shape=clean.shape[1:]), clean))

    named = automatic.test_cases(data).items()
    return {name: _each(partial(score, *automatic.measure(case))) for name, case in named}


def memory(data: Path) -> dict[str, Any]:
    """The peak of denoising a million pixels, in copies of the image."""

    def copies(weights: str) -> float:
        y = add_noise(np.tile(read_images(data / "natural/set12")[-1], (2, 2)), 0.1, 0)
        tracemalloc.start()
        mfoe.solve(y, None, weights)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return 1 + peak / y.nbytes + KERNEL_COPIES

    return _each(copies)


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


def _each(score: Callable[[Any], float]) -> dict[str, float]:
    return {label: score(name) for label, name in WEIGHTS.items()}


PARTS = {part.__name__: part for part in (unseen, memory, invention)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    options = arguments.parse_args()
    WEIGHTS["guided"] = options.weights
    run_parts("guided", PARTS, options, options.data)


if __name__ == "__main__":
    main()
