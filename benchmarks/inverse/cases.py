"""The problems that are timed. A time includes making the operator."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import mfoe
from benchmarks import settings
from benchmarks.common import add_noise, psnr, read_images
from mfoe._util.arrays import Host

GAUSSIAN, MOTION, HOLES, DOWNSAMPLING = "Gaussian blur", "motion blur", "holes", "downsampling"
ONE_COIL, EIGHT_COILS, CT_60, CT_20 = "MRI, 1 coil", "MRI, 8 coils", "CT, 60 views", "CT, 20 views"
NAMES = GAUSSIAN, MOTION, HOLES, DOWNSAMPLING, ONE_COIL, EIGHT_COILS, CT_60, CT_20


@dataclass(frozen=True)
class Case:
    """Measurements, the name and the arguments of their operator, and the truth."""

    y: Host
    operator: tuple[str, dict[str, Any]] | None
    clean: Host

    def solve(self, weights: str | None = None, **options: Any) -> mfoe.Result:
        """Make the operator, and solve."""
        op = self.operator and getattr(mfoe.operators, self.operator[0])(**self.operator[1])
        return mfoe.minimize(self.y, op, weights, **options)

    def psnr(self, x: Host) -> float:
        """Score an image, or a complex one's magnitude."""
        return psnr(np.abs(x) if np.iscomplexobj(x) else x, self.clean)


def images(data: Path, name: str, count: int, split: str = "test") -> list[Host]:
    """Return some images for a problem, evenly spread over its set."""
    photos = "natural/bsd68" if split == "test" else "natural/set12"
    every = read_images(data / {"MR": f"mri/{split}", "CT": f"ct/{split}"}.get(name[:2], photos))
    return [every[number * len(every) // count] for number in range(count)]


def measure(data: Path, name: str, image: Host, seed: int = 0) -> Case:
    """Return the problem of that name for an image, with the paper's noise."""
    if name in (GAUSSIAN, MOTION):
        psf = np.load(data / "kernels" / f"kernel{1 if name == GAUSSIAN else 2}.npy")
        y = add_noise(signal.fftconvolve(image, psf, "valid").astype(np.float32), 0.01, seed)
        return Case(y, ("Blur", {"psf": psf, "shape": y.shape}), image[12:-12, 12:-12])
    kind, arguments = _operator(name, image.shape)
    y = getattr(mfoe.operators, kind)(**arguments).forward(image)
    y = add_noise(y, 0.1 if kind == "ParallelBeam" else 0.01, seed) * arguments.get("mask", True)
    return Case(y, (kind, arguments), image)


def denoising(clean: Host) -> Case:
    """Return an image, or a stack, with noise of 25/255."""
    return Case(add_noise(clean, 25 / 255, 0), None, clean)


def _operator(name: str, shape: Any) -> tuple[str, dict[str, Any]]:
    if name == HOLES:
        return "Mask", {"mask": np.random.default_rng(0).random(shape) < 0.3}
    if name == DOWNSAMPLING:
        return "Downsample", {"factor": 2, "shape": shape}
    if name in (ONE_COIL, EIGHT_COILS):
        coils = {"real": True} if name == ONE_COIL else {"maps": _ring_of_coils(shape, 8)}
        return "MRI", {"mask": mfoe.operators.column_mask(shape, 4, 0.08), **coils}
    scanner = settings.ct(60 if name == CT_60 else 20)(shape)
    names = "shape", "angles", "detectors", "spacing", "pixel_size"
    return "ParallelBeam", {name: getattr(scanner, name) for name in names}


def _ring_of_coils(shape: Any, count: int) -> Host:
    """Return the fields of long wires around the image, with a total power of 1 at each pixel."""
    rows, columns = np.ix_(*(np.linspace(-1, 1, side) for side in shape))
    wires = 1.5 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    fields = wires / (columns + 1j * rows - wires)
    return np.asarray(fields / np.linalg.norm(fields, axis=0), np.complex64)
