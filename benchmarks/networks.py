"""CPU time beside FFDNet, a small deep network, and whole commands beside a build of a release.

All of it runs on one thread.
"""

import pickle
import subprocess
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

import mfoe
from benchmarks.commands import commands, python_with
from benchmarks.common import add_noise, clocked, parser, psnr, read_images, run_parts
from benchmarks.rivals import ffdnet
from mfoe._util.arrays import Host

NOISE, EVERY = 25 / 255, 9

# What a release runs: it reads an image, and writes the CPU seconds of a warm solve and its result.
IN_RELEASE = """
import pickle, sys, time, mfoe
y = pickle.load(sys.stdin.buffer)
axis = -1 if y.ndim == 3 else None
mfoe.solve(y[:64, :64], channel_axis=axis)
started, x = time.process_time(), mfoe.solve(y, channel_axis=axis)
pickle.dump((time.process_time() - started, x), sys.stdout.buffer)
"""


def denoising(options: Any) -> dict[str, Any]:
    """Every ninth image of BSD68 and of CBSD68, at noise 25. mfoe is given no parameter."""
    table = {}
    for kind, folder, mode, suffix in (
        ("grey", "bsd68", "L", ""),
        ("colour", "cbsd68", "RGB", "-color"),
    ):
        solve = partial(mfoe.solve, channel_axis=-1 if suffix else None)
        methods: dict[str, Callable[[Host], Host]] = {
            "FFDNet": partial(ffdnet(options.data, bool(suffix)), level=NOISE),
            "unguided": partial(solve, weights=f"bsd{suffix}.npz"),
            "default": solve,
        }
        runs: dict[str, list[tuple[float, float]]] = {name: [] for name in methods}
        for seed, x in enumerate(read_images(options.data / "natural" / folder, mode)[::EVERY]):
            y = add_noise(x, NOISE, seed)
            for name, method in methods.items():
                seconds, found = clocked(partial(method, y), 1 if seed else 2)
                runs[name].append((seconds, psnr(found, x)))
            if options.release:
                seconds, found = _in_release(options.release, y)
                runs.setdefault("release", []).append((seconds, psnr(found, x)))
        means = {name: list(map(fmean, zip(*rows, strict=True))) for name, rows in runs.items()}
        table[kind] = {
            name: {"seconds": seconds, "over FFDNet's": seconds / means["FFDNet"][0], "psnr": score}
            for name, (seconds, score) in means.items()
        }
    return table


def _in_release(build: Path, y: Host) -> Any:
    process = python_with(build, "-c", IN_RELEASE, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    return pickle.loads(process.communicate(pickle.dumps(y))[0])


PARTS = {part.__name__: part for part in (denoising, commands)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    arguments.add_argument("--release", type=Path, help="a folder with another build of mfoe")
    options = arguments.parse_args()
    mfoe.set_num_threads(1)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    run_parts("networks", PARTS, options, options)


if __name__ == "__main__":
    main()
