"""Whole commands, from file to file. Each runs on one thread."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from skimage.transform import downscale_local_mean

BINNING, EVERY = 2, 4  # of the walnut's detector and views, which leaves 128^3 voxels and 30 views


def commands(data: Path) -> dict[str, Any]:
    """Time a photograph, a spiral MRI scan, a cone-beam scan and a widefield stack."""
    data, spiral = data.resolve(), data.resolve() / "mri/raw/spiral.mat"
    with tempfile.TemporaryDirectory() as folder:
        lines = {
            "photograph": _photograph(data, Path(folder)),
            "spiral": f"mri {spiral}:data a.npy --trajectory {spiral}:k --shape 260 360",
            "walnut": _walnut(data, Path(folder)),
            "nucleus": f"deblur {data / 'deconvolution/nucleus_widefield.tif'} d.tif "
            "--dtype float32 --spacing 300,130,130 --na 1.45 --index 1.512 --wavelength 461",
        }
        return {name: _run(line, folder) for name, line in lines.items()}


def _photograph(data: Path, folder: Path) -> str:
    """A JPEG of 4096x3072 that is tiled with real shots."""
    shots = [np.asarray(Image.open(p)) for p in sorted(data.glob("photos/test/*_real.JPG"))]
    rows = [np.hstack([shots[(8 * i + j) % len(shots)] for j in range(8)]) for i in range(6)]
    Image.fromarray(np.vstack(rows)).save(folder / "photo.jpg", quality=95)
    return "denoise photo.jpg clean.png"


def _walnut(data: Path, folder: Path) -> str:
    with np.load(data / "ct/cone/walnut_120views.npz") as scan:
        views = scan["sinogram"][::EVERY].astype(np.float32)
        np.save(folder / "views.npy", downscale_local_mean(views, (1, BINNING, BINNING)))
        np.save(folder / "angles.npy", -scan["angles"][::EVERY])
        return (
            f"ct views.npy c.npy --angles angles.npy --angle-unit radians "
            f"--pitch {BINNING * scan['du']:g} "
            f"--source-to-axis {scan['sid']:g} --source-to-detector {scan['sdd']:g}"
        )


def _run(line: str, folder: str) -> dict[str, float]:
    words = [sys.executable, "-P", "-m", "mfoe", *line.split(), "--force"]
    process = subprocess.Popen(words, cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"`mfoe {line}` failed")
    # On Linux a child's peak is at least its parent's, so this runs before torch is imported.
    return {"seconds": usage.ru_utime + usage.ru_stime, "GB": usage.ru_maxrss * 1024 / 1e9}
