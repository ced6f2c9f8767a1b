"""Simulated problems, on test images."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from benchmarks import settings
from benchmarks.common import add_noise, read_images
from mfoe._util.arrays import Host
from mfoe.operators import MRI, Blur, Downsample, Mask, Operator, column_mask

GAUSSIAN, MOTION, HOLES, DOWNSAMPLING = "Gaussian blur", "motion blur", "holes", "downsampling"
ONE_COIL, EIGHT_COILS, CT_60, CT_20 = "MRI, 1 coil", "MRI, 8 coils", "CT, 60 views", "CT, 20 views"
PERIODIC = "motion blur, periodic"
NAMES = GAUSSIAN, MOTION, PERIODIC, HOLES, DOWNSAMPLING, ONE_COIL, EIGHT_COILS, CT_60, CT_20


@dataclass(frozen=True)
class Case:
    """A scene, its measurements, and what a solve is given."""

    x: Host
    y: Host
    op: Any = None
    options: dict[str, Any] = field(default_factory=dict)

    def score(self, found: Host) -> float:
        """Return the PSNR of a result, or of a complex one's magnitude. Nothing is clipped."""
        found = np.abs(found) if np.iscomplexobj(found) else found
        return float(-10 * np.log10(np.mean((found - self.x) ** 2, dtype=float)))


def images(data: Path, name: str, count: int) -> list[Host]:
    """Return some images for a problem, evenly spread over its set."""
    every = read_images(data / {"MR": "mri/test", "CT": "ct/test"}.get(name[:2], "natural/bsd68"))
    return [every[number * len(every) // count] for number in range(count)]


def measure(data: Path, name: str, image: Host, seed: int = 0) -> Case:
    """Return the problem of that name for an image, with the paper's noise."""
    if name in (GAUSSIAN, MOTION):
        psf = np.load(data / "kernels" / f"kernel{1 if name == GAUSSIAN else 2}.npy")
        y = add_noise(signal.fftconvolve(image, psf, "valid").astype(np.float32), 0.01, seed)
        return Case(image[12:-12, 12:-12], y, Blur(psf, y.shape))
    op = settings.blur(data, 2)(image.shape) if name == PERIODIC else _operator(name, image.shape)
    y = add_noise(op.forward(image), 0.1 if name in (CT_60, CT_20) else 0.01, seed)
    return Case(image, y * getattr(op, "mask", True), op)


def _operator(name: str, shape: Any) -> Operator:
    if name == HOLES:
        return Mask(np.random.default_rng(0).random(shape) < 0.3)
    if name == DOWNSAMPLING:
        return Downsample(2, shape)
    if name == ONE_COIL:
        return settings.mri(4)(shape)
    if name == EIGHT_COILS:
        return MRI(column_mask(shape, 4, 0.08), _ring_of_coils(shape, 8))
    return settings.ct(60 if name == CT_60 else 20)(shape)


def _ring_of_coils(shape: Any, count: int) -> Host:
    """Return the fields of long wires around the image, with a total power of 1 at each pixel."""
    rows, columns = np.ix_(*(np.linspace(-1, 1, side) for side in shape))
    wires = 1.5 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    fields = wires / (columns + 1j * rows - wires)
    return np.asarray(fields / np.linalg.norm(fields, axis=0), np.complex64)
