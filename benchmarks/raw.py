"""A simulated camera sensor, and its DNG file."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from mfoe._util.arrays import Host
from mfoe.files.cameras import XYZ_FROM_SRGB

# A typical camera's, from balanced values to linear sRGB, and its gains in daylight.
MATRIX = np.array([[1.8, -0.9, 0.1], [-0.2, 1.7, -0.5], [0.0, -0.5, 1.5]])
BALANCE = np.array([2.2, 1.0, 1.6])
BAYER = np.array([[0, 1], [1, 2]])
BLACK, WHITE = 2048, 16000
READ_NOISE = 3  # electrons


def expose(picture: Host, electrons: float, seed: Any, pattern: Host = BAYER) -> Host:
    """Return the mosaic that a sensor records of an sRGB picture on the unit scale."""
    linear = np.where(picture <= 0.04045, picture / 12.92, ((picture + 0.055) / 1.055) ** 2.4)
    light = np.maximum(linear @ np.linalg.inv(MATRIX).T / BALANCE, 0)
    rows, columns = np.indices(picture.shape[:2])
    light = light[rows, columns, pattern[rows % len(pattern), columns % len(pattern)]]
    rng = np.random.default_rng(seed)
    counts = rng.poisson(electrons * light) + rng.normal(0, READ_NOISE, light.shape)
    return np.rint(BLACK + counts * (WHITE - BLACK) / electrons).clip(0, WHITE).astype(np.uint16)


def write_dng(
    path: Path, mosaic: Host, pattern: Host = BAYER, orientation: int = 1, more: Any = ()
) -> None:
    """Save a mosaic with the tags that say how to develop it, which `more` adds to or replaces."""

    def fractions(values: Host) -> list[int]:
        return [part for value in values.flat for part in (round(value * 10**6), 10**6)]

    camera_from_xyz = np.linalg.inv(XYZ_FROM_SRGB @ MATRIX * BALANCE)
    tags: list[Any] = [
        (271, "s", 0, "Simulated"),
        (272, "s", 0, "sensor"),
        (274, "H", 1, orientation),
        (33421, "H", 2, pattern.shape),
        (33422, "B", pattern.size, pattern.ravel().tolist()),
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
        (50721, "2i", 9, fractions(camera_from_xyz)),  # ColorMatrix1
        (50728, "2I", 3, fractions(1 / BALANCE)),  # AsShotNeutral
        (50778, "H", 1, 21),  # its illuminant is D65
    ]
    tags = list({tag[0]: tag for tag in (*tags, *more)}.values())
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=tags, metadata=None)
