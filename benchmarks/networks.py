"""CPU time beside FFDNet, a small deep network, and whole commands beside a build of a release.

All of it runs on one thread.
"""

import os
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from PIL import Image

import mfoe
from benchmarks.common import add_noise, clocked, parser, psnr, read_images, run_parts
from benchmarks.rivals import ffdnet
from mfoe._util.arrays import Host

NOISE, EVERY = 25 / 255, 9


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
        means = {name: list(map(fmean, zip(*rows, strict=True))) for name, rows in runs.items()}
        table[kind] = {
            name: {"seconds": seconds, "over FFDNet's": seconds / means["FFDNet"][0], "psnr": score}
            for name, (seconds, score) in means.items()
        }
    return table


def commands(options: Any) -> dict[str, Any]:
    """From file to file: a JPEG of 4096x3072 that is tiled with real shots, and two MRI scans."""
    shots = [np.asarray(Image.open(p)) for p in sorted(options.data.glob("photos/test/*_real.JPG"))]
    rows = [np.hstack([shots[(8 * i + j) % len(shots)] for j in range(8)]) for i in range(6)]
    spiral = options.data / "mri/raw/spiral.mat"
    lines = {
        "photograph": "denoise photo.jpg clean.png",
        "spiral": f"mri {spiral}:data a.npy --trajectory {spiral}:k --shape 260 360",
        "8 coils": f"mri {options.data / 'mri/kspace/sigpy_cartesian_ksp.npy'} b.npy",
    }
    builds = {"mfoe": Path(mfoe.__file__).parents[1]}
    builds |= {"release": options.release} if options.release else {}
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(np.vstack(rows)).save(Path(folder, "photo.jpg"), quality=95)
        return {
            name: {label: _run(line, build, folder) for label, build in builds.items()}
            for name, line in lines.items()
        }


def _run(line: str, build: Path, folder: str) -> dict[str, float | None]:
    # Without site, no editable install can take the place of this build.
    path = os.pathsep.join([str(build.resolve()), *filter(None, sys.path)])
    command = [sys.executable, "-S", "-P", "-m", "mfoe", *line.split(), "--force"]
    environment = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, env=environment).pid, 0)
    if status:
        raise SystemExit(f"`mfoe {line}` failed in {build}")
    # On Linux, a child's peak is at least what this process holds.
    own = usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak = usage.ru_maxrss * 1024 / 1e9 if own else None
    return {"seconds": usage.ru_utime + usage.ru_stime, "GB": peak}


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
