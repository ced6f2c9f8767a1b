"""The paper's inverse problems, as functions from an image's shape to an operator."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators import MRI, Blur, Operator, ParallelBeam, column_mask

Shape = Any  # (height, width)
Build = Callable[[Shape], Operator]


def blur(data: Path, kernel: int) -> Build:
    """Periodic blur with the paper's kernel 1, 2 or 3."""
    return lambda shape: Blur(np.load(data / "kernels" / f"kernel{kernel}.npy"), shape, "periodic")


def mri(acceleration: int) -> Build:
    """Random columns of a real image's k-space."""
    return lambda shape: MRI(column_mask(shape, acceleration, 0.32 / acceleration), real=True)


def ct(views: int) -> Build:
    """Parallel beams on detectors that span the diagonal: 256 for images of 362x362."""
    angles = (np.arange(views) + 0.5) * np.pi / views
    return lambda shape: ParallelBeam(
        shape, angles, detectors=math.ceil(math.hypot(*shape) / 2), spacing=1, pixel_size=0.5
    )


def middle(image: Host, side: int) -> Host:
    """Return the central square of an image."""
    top, left = (max(length - side, 0) // 2 for length in image.shape[-2:])
    return image[..., top : top + side, left : left + side]
