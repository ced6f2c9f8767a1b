"""Whole commands, from file to file, beside a build of a release. Each runs on one thread."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.ct import binned

BINNING, EVERY = 2, 4  # of the walnut's detector and views, which leaves 128^3 voxels and 30 views


def commands(options: Any) -> dict[str, Any]:
    """Time a photograph, a microscope's frame, two MRI scans, a cone and a widefield stack."""
    builds = {"mfoe": None} | ({"release": options.release} if options.release else {})
    with tempfile.TemporaryDirectory() as folder:
        return {
            name: {label: _run(line, build, folder) for label, build in builds.items()}
            for name, line in _lines(options.data.resolve(), Path(folder)).items()
        }


def _lines(data: Path, folder: Path) -> dict[str, str]:
    """Return the command lines, and write into `folder` the inputs that `data` lacks."""
    photograph, spiral = _photograph(data, folder), data / "mri/raw/spiral.mat"
    grey = {
        "spiral": f"mri {spiral}:data a.npy --trajectory {spiral}:k --shape 260 360",
        "8 coils": f"mri {data / 'mri/kspace/sigpy_cartesian_ksp.npy'} b.npy",
        "walnut": _walnut(data, folder),
        "nucleus": f"deblur {data / 'deconvolution/nucleus_widefield.tif'} d.tif --dtype float32 "
        "--spacing 300,130,130 --na 1.45 --index 1.512 --wavelength 461",
    }
    return {
        "photograph": photograph,
        "photograph, unguided": f"{photograph} --weights bsd-color.npz",
        "frame": _frame(data, folder),
        **{name: f"{line} --weights bsd.npz" for name, line in grey.items()},
    }


def _photograph(data: Path, folder: Path) -> str:
    """A JPEG of 4096x3072 that is tiled with real shots."""
    shots = [np.asarray(Image.open(p)) for p in sorted(data.glob("photos/test/*_real.JPG"))]
    rows = [np.hstack([shots[(8 * i + j) % len(shots)] for j in range(8)]) for i in range(6)]
    Image.fromarray(np.vstack(rows)).save(folder / "photo.jpg", quality=95)
    return "denoise photo.jpg clean.png"


def _frame(data: Path, folder: Path) -> str:
    """A confocal frame, mirrored out to 2048x2048."""
    frame = np.asarray(Image.open(data / "microscopy/fmd48/raw/Confocal_FISH_1.png"))
    np.save(folder / "frame.npy", np.pad(frame, (0, 2048 - len(frame)), "symmetric"))
    return "denoise frame.npy e.npy"


def _walnut(data: Path, folder: Path) -> str:
    with np.load(data / "ct/cone/walnut_120views.npz") as scan:
        np.save(folder / "views.npy", binned(scan["sinogram"][::EVERY], BINNING))
        np.save(folder / "angles.npy", -scan["angles"][::EVERY])
        return (
            f"ct views.npy c.npy --angles angles.npy --angle-unit radians "
            f"--pitch {BINNING * scan['du']:g} "
            f"--source-to-axis {scan['sid']:g} --source-to-detector {scan['sdd']:g}"
        )


def python_with(build: Path | None, *words: str, **options: Any) -> subprocess.Popen[bytes]:
    """Start Python on one thread, with the mfoe of a `build`, or else with the installed one."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if build:
        environment["PYTHONPATH"] = os.pathsep.join([str(build.resolve()), *filter(None, sys.path)])
        words = "-S", *words  # without site, no editable install can take the place of this build
    return subprocess.Popen([sys.executable, "-P", *words], env=environment, **options)


def _run(line: str, build: Path | None, folder: str) -> dict[str, float | None]:
    process = python_with(build, "-m", "mfoe", *line.split(), "--force", cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"`mfoe {line}` failed in {build or 'the installed build'}")
    # On Linux, a child's peak is at least what this process holds.
    own = usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak = usage.ru_maxrss * 1024 / 1e9 if own else None
    return {"seconds": usage.ru_utime + usage.ru_stime, "GB": peak}
