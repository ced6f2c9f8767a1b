"""Restore real measurements with no parameter given. Print each kind's mean and its worst case.

Choose on the `val` half, and report the `test` half.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from scipy import ndimage

import mfoe
from benchmarks.common import (
    given_weights,
    parser,
    psnr,
    read_images,
    saved_results,
    write_results,
)
from benchmarks.scans import CACHE, CASES, Cache, tune
from mfoe import files
from mfoe._util.arrays import Host
from mfoe.operators import Blur, FanBeam

SOFT_TISSUE = -160, 240  # in HU
FRAME, MOST_SHIFT = 15, 5  # in pixels, of the protocol for shaken photographs
INSIDE = (slice(FRAME, -FRAME),) * 2


@dataclass(frozen=True)
class Case:
    """Measurements, and the PSNR of an image that is made from them."""

    name: str
    y: Host
    score: Callable[[Host], float]
    op: Any = None
    channel_axis: int | None = None

    def solve(self, weights: str | None, noise: float | None = None) -> mfoe.Result:
        """Return the result. Its `fits` tells of a warning."""
        with warnings.catch_warnings(action="ignore"):
            return mfoe.minimize(
                self.y, self.op, weights, noise=noise, channel_axis=self.channel_axis
            )


def over(span: float, reference: Host, region: Any = ...) -> Callable[[Host], float]:
    """Return the PSNR over a span, with no clipping."""
    return lambda x: 10 * math.log10(span**2 / np.mean((x - reference)[region] ** 2, dtype=float))


def pairs(data: Path, half: str) -> Iterator[Case]:
    """OCT and fluorescence, over the span of the reference."""
    for path in sorted((data / "pairs" / half).glob("*.npz")):
        with np.load(path) as file:
            y, reference = (file[name].astype(np.float32) for name in ("noisy", "reference"))
        yield Case(path.stem, y, over(np.ptp(reference), reference))


def photographs(data: Path, half: str) -> dict[str, tuple[Host, Host]]:
    """Return the middle 264x264 of every third shot, and of the mean of many."""
    folder = data / "photos" / half
    images = [x[124:388, 124:388] for x in read_images(folder, "RGB")]
    names = [path.stem for path in sorted(folder.iterdir())]
    return dict(zip(names[1::6], zip(images[1::6], images[::6], strict=True), strict=True))


def photos(data: Path, half: str) -> Iterator[Case]:
    """Cameras' JPEG files."""
    for name, (y, mean) in photographs(data, half).items():
        yield Case(name, y, partial(psnr, reference=mean), channel_axis=-1)


def low_dose(data: Path, half: str) -> Iterator[Case]:
    """CT slices at a quarter of the dose, in soft tissue, against the full dose."""
    folder, thick = data / "ct/lowdose", np.load(data / "ct/lowdose/abdomen_3mm.npz")
    slices = {f"3 mm, {i}": (thick["quarter"][i], thick["full"][i]) for i in range(4)}
    thin = (files.read(folder / f"abdomen_1mm_{dose}.IMA").pixels for dose in ("quarter", "full"))
    slices["1 mm"] = next(thin), next(thin)
    for name in list(slices)[:2] if half == "val" else list(slices)[2:]:
        y, full = (np.asarray(x, np.float32) for x in slices[name])
        smooth = ndimage.gaussian_filter(full, 1)
        soft = (smooth > SOFT_TISSUE[0]) & (smooth < SOFT_TISSUE[1])
        yield Case(name, y, over(np.ptp(SOFT_TISSUE), full, soft))


def fmd48(data: Path, half: str) -> Iterator[Case]:
    """The FMD paper's test set, which has no `val` half."""
    folder = data / "microscopy/fmd48"
    if half == "test":
        means, names = read_images(folder / "averaged"), sorted((folder / "raw").iterdir())
        for i, y in enumerate(read_images(folder / "raw")):
            yield Case(names[i].stem, y, partial(psnr, reference=means[i // 4]))


def shake(data: Path, half: str) -> Iterator[Case]:
    """Levin's shaken photographs, with their measured PSFs."""
    with np.load(data / "shake/levin.npz") as file:
        for i in (1,) if half == "val" else (2, 3, 4):
            for k in range(1, 9):
                y, sharp = (file[f"{n}_{i}_{k}"] / np.float32(4095) for n in ("blurred", "sharp"))
                op = Blur(file[f"psf_{k}"], y.shape)
                yield Case(f"scene {i}, shake {k}", y, partial(at_best_shift, sharp=sharp), op)


def at_best_shift(x: Host, sharp: Host) -> float:
    """Return the PSNR less a frame, at the best shift."""
    return over(1, sharp, INSIDE)(shifted(x, best_shift(x, sharp)))


def shifted(x: Host, shift: Any) -> Host:
    """Move an image by linear interpolation."""
    return np.asarray(ndimage.shift(x, shift, order=1, mode="nearest"))


def best_shift(x: Host, sharp: Host) -> Any:
    """Return the shift that brings x nearest to the sharp image, to a quarter of a pixel."""

    def score(shift: Any) -> float:
        return over(1, sharp, INSIDE)(shifted(x, shift))

    def rolled(shift: Any) -> float:
        return over(1, sharp, INSIDE)(np.roll(x, shift, (0, 1)))

    whole = max(np.array([*np.ndindex((2 * MOST_SHIFT + 1,) * 2)]) - MOST_SHIFT, key=rolled)
    return max(whole + (np.array([*np.ndindex(7, 7)]) - 3) / 4, key=score)


def scans(data: Path, half: str) -> Iterator[Case]:
    """Undersampled MRI and CT, against the reconstruction from all the data."""
    if half == "val":
        yield laboratory_slice(data)
        return
    for name, read in CASES.items():
        case = read(data, Cache(CACHE / name))
        yield Case(name, case.y, case.psnr, case.op)


def laboratory_slice(data: Path) -> Case:
    """The middle row of a home-built cone beam: 30 views, against FBP from the other 150."""
    counts = np.asarray(files.read(data / "ct/cone/lab_counts.tif").pixels, np.float32)
    sinogram, angles = -np.log(counts[:, :, 55:57].mean(axis=2) / 50_800), np.arange(180) / 90

    def geometry(turns: Host) -> FanBeam:
        return FanBeam(
            (112, 112),
            np.pi * turns,
            detectors=112,
            spacing=1.11,
            pixel_size=1.11 * 308.7 / 457.7,
            source_to_axis=308.7,
            source_to_detector=457.7,
        )

    seen = np.arange(180) % 6 == 0
    reference = geometry(angles[~seen]).fbp(sinogram[~seen])
    inside = np.hypot(*(np.indices(reference.shape) - 55.5)) < 52
    score = over(reference[inside].max(), reference, inside)
    return Case("lab_counts", sinogram[seen], score, geometry(angles[seen]))


KINDS = {kind.__name__: kind for kind in (pairs, photos, low_dose, fmd48, shake, scans)}


def direct(case: Case, data: Path) -> float:
    """The input, or the direct reconstruction of a scan."""
    return case.score(
        case.y if case.op is None or isinstance(case.op, Blur) else case.op.start(case.y)
    )


def rival(case: Case, data: Path) -> float:
    """FFDNet, Richardson-Lucy, or the best of a scan's baselines."""
    from benchmarks import rivals  # which needs torch

    if case.op is None:
        return rivals.best_ffdnet(data, case.y, case.score)
    if isinstance(case.op, Blur):
        return rivals.best_richardson_lucy(case.y, case.op, case.score)
    if case.name not in CASES:
        return math.nan
    cache = Cache(CACHE / case.name)
    scan = CASES[case.name](data, cache)
    return max(tune(scan, name, cache) for name in scan.rivals)


def unguided(case: Case, data: Path) -> float:
    """The unguided weights that suit it best."""
    return case.score(case.solve("bsd-camera.npz" if case.channel_axis else "bsd.npz").x)


#: What mfoe's score is set beside.
YARDSTICKS = {yardstick.__name__: yardstick for yardstick in (direct, rival, unguided)}


def scores(case: Case, options: Any, saved: dict[str, Any]) -> dict[str, Any]:
    """Return the `saved` scores of a case, with new ones in the columns that are asked for."""
    row = dict(saved)
    for column in options.columns:
        if column in YARDSTICKS:
            row[column] = YARDSTICKS[column](case, options.data)
        else:
            result = case.solve(options.given)
            row |= {"mfoe": case.score(result.x), "warned": result.fits is False}
    figures = ", ".join(f"{key} {value:.2f}" for key, value in row.items() if key != "warned")
    print(f"  {case.name}: {figures}{', warned' if row.get('warned') else ''}", flush=True)
    return row


def summary(rows: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Return the means, and the case that gains least over each yardstick."""
    columns = next(iter(rows.values())).keys()
    found: dict[str, Any] = {key: fmean(row[key] for row in rows.values()) for key in columns}
    for key in [key for key in YARDSTICKS if columns >= {key, "mfoe"}]:
        gain, name = min((row["mfoe"] - row[key], name) for name, row in rows.items())
        found[f"worst over {key}"] = {name: gain}
    return found | {"cases": rows}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("half", choices=("val", "test"))
    arguments.add_argument("--only", nargs="*", choices=KINDS, help="keep the other kinds' results")
    columns = *YARDSTICKS, "mfoe"
    arguments.add_argument(
        "--columns", nargs="+", choices=columns, default=columns, help="likewise"
    )
    options, started = arguments.parse_args(), time.process_time()
    options.given = given_weights(options)
    options.only = options.only or list(KINDS)
    results = saved_results(f"real-{options.half}", options)
    for kind in options.only:
        print(kind)
        cases, saved = (
            KINDS[kind](options.data, options.half),
            results.get(kind, {}).get("cases", {}),
        )
        if rows := {case.name: scores(case, options, saved.get(case.name, {})) for case in cases}:
            results[kind] = summary(rows)
    write_results(f"real-{options.half}", results, options)
    print(f"{time.process_time() - started:.0f} CPU seconds")


if __name__ == "__main__":
    main()
