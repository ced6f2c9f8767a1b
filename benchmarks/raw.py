"""Photographs through a simulated sensor: the joint solve against demosaicing, then denoising.

The rival demosaics the same DNG file by LibRaw's AHD, develops it alike, and is then denoised by
mfoe: by default, and at the best of several levels of white noise, found with the reference.
"""

import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
import tifffile

import mfoe
from benchmarks.common import clocked, parser, psnr, read_images, write_results
from mfoe import files
from mfoe._util.arrays import Host
from mfoe.camera import joint
from mfoe.camera.exposure import Exposure
from mfoe.files.cameras import XYZ_FROM_SRGB

# A typical camera's, from balanced values to linear sRGB, and its gains in daylight.
MATRIX = np.array([[1.8, -0.9, 0.1], [-0.2, 1.7, -0.5], [0.0, -0.5, 1.5]])
BALANCE = np.array([2.2, 1.0, 1.6])
BAYER = np.array([[0, 1], [1, 2]])
BLACK, WHITE = 2048, 16000
#: Electrons at white in green: a compact camera at about ISO 100 and ISO 2000.
LEVELS = {"8000 electrons": 8000, "400 electrons": 400}
READ_NOISE = 3  # electrons
SIDE, FRAME = 128, 4  # of the crops, and of the rim that is not scored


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


def scores(path: Path, truth: Host, weights: str) -> dict[str, float]:
    """Return each method's PSNR in sRGB, and the CPU seconds of two."""

    def score(picture: Host) -> float:
        inner = np.s_[FRAME:-FRAME, FRAME:-FRAME]
        return psnr(picture[inner], truth[inner])

    image = files.read(path)
    exposure = Exposure.of(image.pixels, image.metadata.native["sensor"], white=WHITE - BLACK)
    seconds, together = clocked(lambda: joint.restore(exposure, weights))
    with rawpy.imread(str(path)) as file:
        linear = file.postprocess(
            demosaic_algorithm=rawpy.DemosaicAlgorithm.AHD,
            use_camera_wb=True,
            output_color=rawpy.ColorSpace.raw,
            output_bps=16,
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,
        )
    demosaiced = exposure.developed(linear / np.float32(65535))
    rival_seconds, by_default = clocked(lambda: mfoe.solve(demosaiced, channel_axis=-1))
    error = float(np.std(demosaiced - truth))

    def at_best(name: str) -> float:
        @cache
        def at(step: int) -> float:
            noise = error * 1.3**step
            return score(mfoe.solve(demosaiced, weights=name, channel_axis=-1, noise=noise))

        step = 0
        while (best := max(step, step - 1, step + 1, key=at)) != step and abs(best) < 9:
            step = best
        return at(step)

    return {
        "AHD": score(demosaiced),
        "AHD, then mfoe": score(by_default),
        "AHD, then mfoe at its best": max(map(at_best, (weights, "bsd-camera.npz"))),
        "joint": score(together),
        "seconds of AHD, then mfoe": rival_seconds,
        "seconds of joint": seconds,
    }


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.set_defaults(weights=joint.WEIGHTS)
    arguments.add_argument("--folder", default="cbsd68", help="of natural/")
    arguments.add_argument("--every", type=int, default=6, help="take every so many pictures")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", mfoe.FitWarning)  # of the levels that the search tries
    pictures = read_images(options.data / "natural" / options.folder, "RGB")[:: options.every]
    results: dict[str, Any] = {"crops": len(pictures)}
    with tempfile.TemporaryDirectory() as folder:
        for level, electrons in LEVELS.items():
            rows = []
            for seed, picture in enumerate(pictures):
                top, left = ((side - SIDE) // 2 for side in picture.shape[:2])
                truth = picture[top : top + SIDE, left : left + SIDE]
                write_dng(path := Path(folder, "crop.dng"), expose(truth, electrons, seed))
                rows.append(scores(path, truth, options.weights))
            results[level] = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
            for rival in "AHD, then mfoe", "AHD, then mfoe at its best":
                margins = [row["joint"] - row[rival] for row in rows]
                results[level][f"least margin over {rival}"] = min(margins)
                results[level][f"wins over {rival}"] = sum(margin > 0 for margin in margins)
    write_results("raw", results, options)


if __name__ == "__main__":
    main()
