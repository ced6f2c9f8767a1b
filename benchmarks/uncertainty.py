"""Score the 90% intervals of `mfoe.uncertainty` on test data."""

import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from scipy import ndimage

import mfoe
from benchmarks import real
from benchmarks.common import add_noise, parser, read_images, saved_results, write_results
from benchmarks.inverse import cases
from benchmarks.settings import middle
from mfoe import files
from mfoe._util.arrays import Host
from mfoe.estimate.uncertainty import QUANTILE
from mfoe.operators import Blur

SIDE, NOISE = 160, 25 / 255
COUNTS = {cases.GAUSSIAN: 17, cases.MOTION: 8, cases.HOLES: 8, cases.ONE_COIL: 5, cases.CT_60: 8}
Problem = tuple[str, Host, Host, dict[str, Any]]  # the kind, the truth, y, and the other arguments


def photographs(data: Path) -> list[Host]:
    """Return the middles of some of BSD68."""
    return [middle(image, SIDE) for image in cases.images(data, "photographs", 8)]


def problems(data: Path) -> Iterator[Problem]:
    """Yield a fixed subset of the test data."""
    for seed, clean in enumerate(photographs(data)):
        yield "denoising", clean, add_noise(clean, NOISE, seed), {}
        yield "denoising, keep_flux", clean, add_noise(clean, NOISE, seed), {"keep_flux": True}
    for name, count in COUNTS.items():
        scan = name in (cases.ONE_COIL, cases.CT_60)
        for seed, image in enumerate(cases.images(data, name, count)):
            case = cases.measure(data, name, image if scan else middle(image, SIDE), seed)
            yield name, case.x, case.y, {"op": case.op}
    for seed, image in enumerate(read_images(data / "natural/mcmaster", "RGB")[::5]):
        clean = middle(np.moveaxis(image, -1, 0), 128)
        yield "colour denoising", clean, add_noise(clean, NOISE, seed), {"channel_axis": 0}
    head = np.asarray(files.read(data / "volumes/test/t1_head.nii.gz").pixels, np.float32)
    video = np.load(data / "volumes/test/carphone.npy").astype(np.float32)
    for volume, noise in product((head, video), (0.05, 0.1)):
        clean = middle(volume[len(volume) // 2 :][:24], 64) / volume.max()
        yield "3-D denoising", clean, add_noise(clean, noise, 0), {"ndim": 3}
    folder = data / "microscopy/fmd48"
    means, shots = read_images(folder / "averaged"), read_images(folder / "raw")
    for mean, y in zip(means, shots[::4], strict=True):
        yield "fmd48", middle(mean, 256), middle(y, 256), {}
    with np.load(data / "shake/levin.npz") as file:
        for shake in range(1, 9):
            names = (f"{name}_{2 + shake % 3}_{shake}" for name in ("sharp", "blurred"))
            sharp, y = (file[name] / np.float32(4095) for name in names)
            yield "Levin", sharp, y, {"op": Blur(file[f"psf_{shake}"], y.shape)}


def scores(kind: str, clean: Host, y: Host, options: dict[str, Any]) -> dict[str, float]:
    """Return the coverage, and the width over those of two rivals that cover as much."""
    result = mfoe.minimize(y, **options)
    deviation = mfoe.uncertainty(result)
    x = result.x
    if kind == "Levin":
        shift = real.best_shift(x, clean)
        x, deviation = (real.shifted(image, shift)[real.INSIDE] for image in (x, deviation))
        clean = clean[real.INSIDE]
    error = np.abs(x - clean)
    covered = float(np.mean(error <= QUANTILE * deviation))

    def width(shape: Any) -> float:
        return float(np.quantile(error / shape, covered) * np.mean(shape))

    # The rival's smoothing and its constant part are chosen with the truth, for each image.
    axes = range(int("channel_axis" in options), x.ndim)
    size = np.sqrt(sum(np.gradient(x, axis=axis) ** 2 for axis in axes))
    sizes = [ndimage.gaussian_filter(size, reach, axes=axes) for reach in (0, 1, 2, 4)]
    tuned = min(width(s + share * s.mean()) for s in sizes for share in (0.03, 0.3, 1, 3, 10))
    own = QUANTILE * float(deviation.mean())
    return {"coverage": covered, "over even": own / width(1.0), "over tuned gradient": own / tuned}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", help="kinds of problem; keep the others' results")
    options, rows = arguments.parse_args(), dict[str, list[dict[str, float]]]()
    warnings.simplefilter("ignore")
    for problem in problems(options.data):
        if options.only and problem[0] not in options.only:
            continue
        rows.setdefault(problem[0], []).append(row := scores(*problem))
        print(problem[0], *(f"{value:.3f}" for value in row.values()), flush=True)
    results = saved_results("uncertainty", options)
    for kind, each in rows.items():
        results[kind] = {key: fmean(row[key] for row in each) for key in each[0]}
        covered = [row["coverage"] for row in each]
        results[kind] |= {"images": len(each), "least": min(covered)}
    write_results("uncertainty", results, options)


if __name__ == "__main__":
    main()
