"""What outliers cost, what looking for them costs, and when `FitWarning` fires."""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import mfoe
from benchmarks import settings
from benchmarks.common import add_noise, parser, psnr, read_images, saved_results, write_results
from mfoe._util.arrays import Host
from mfoe.operators import MRI, Blur, Downsample, Operator, ParallelBeam, column_mask

SHARE, LONGEST_RUN, LARGEST = 0.001, 4, 100
Case = tuple[str, Host, Operator, float]


def images(data: Path, validation: bool, side: int) -> tuple[Host, Host, Host]:
    """Return a photograph, an MRI slice and a CT slice, of this side."""
    folders = (
        ("natural/set12", "mri/val", "ct/val")
        if validation
        else ("natural/bsd68", "mri/test", "ct/test")
    )
    photo, head, chest = (read_images(data / folder, most=2)[1] for folder in folders)
    head, chest = (ndimage.zoom(x, side / len(x), order=1) for x in (head, chest))
    return settings.middle(photo, side), head, chest


def spoiled(y: Host, op: Operator, seed: int, spread: str) -> Host:
    """Replace a share of the measurements by values of either sign, in short runs."""
    rng, flat = np.random.default_rng(seed), y.flatten()
    measured = np.flatnonzero(np.broadcast_to(getattr(op, "mask", True), y.shape))
    left = max(round(SHARE * measured.size), 1)
    while left:
        run, first = min(int(rng.integers(LONGEST_RUN)) + 1, left), rng.integers(measured.size - 4)
        sizes = (
            rng.uniform(0, LARGEST, run)
            if spread == "even"
            else LARGEST ** rng.uniform(-0.5, 1, run)
        )
        flat[measured[first : first + run]] = rng.choice([-1, 1]) * sizes * np.ptp(np.abs(y))
        left -= run
    return flat.reshape(y.shape)


def outliers(case: Case) -> dict[str, Any]:
    """Return the losses in dB, and the time with the search over that without."""
    _, x, op, noise = case
    y = add_noise(op.forward(x), noise, 0)

    def solve(y: Host, outliers: bool | None) -> tuple[float, float, int]:
        started = time.process_time()
        result = mfoe.minimize(y, op, outliers=outliers)
        return psnr(result.x, x), time.process_time() - started, result.outliers

    runs = np.array([[solve(y, choice) for choice in (False, None)] for _ in range(3)])
    (plain, plain_seconds, _), (default, seconds, _) = runs.min(axis=0)
    row: dict[str, Any] = {
        "psnr": plain,
        "loss with none": plain - default,
        "time with none": seconds / plain_seconds,
    }
    for spread in "even", "logarithmic":
        bad = spoiled(y, op, 0, spread)
        score, _, found = solve(bad, None)
        row[spread] = {"loss": plain - score, "put in": int(np.sum(bad != y)), "found": found}
    return row


def stars(side: int) -> dict[str, Any]:
    """Return the error of the stars' fluxes, with and without the search, and what it found."""
    rng, sky = np.random.default_rng(0), np.zeros((side, side))
    places = np.s_[10:-10:16, 10:-10:16]
    sky[places] = 10 ** rng.uniform(2.5, 5, sky[places].shape)
    rows = {}
    for width in 0.8, 1.5:
        op = gaussian(width, sky.shape)
        y = np.asarray(rng.poisson(op.forward(sky + 20)), np.float32)
        for name, options in {
            "default": {},
            "plain": {"noise": "white", "outliers": False},
        }.items():
            result = mfoe.minimize(y, op, **options)  # type: ignore[arg-type]
            fluxes = 81 * ndimage.uniform_filter(result.x - 20.0, 9)[places]
            error = np.abs(fluxes / sky[places] - 1)
            rows[f"width {width}, {name}"] = {
                "median error": np.median(error),
                "largest": error.max(),
                "outliers": result.outliers,
            }
    return rows


def gaussian(width: float, shape: Any) -> Blur:
    """Return a Gaussian blur with the unknown margin."""
    return Blur(ndimage.gaussian_filter(np.pad([[1.0]], int(4 * width + 1)), width), shape)


def right_operators(data: Path, photo: Host, head: Host, chest: Host) -> Iterator[Case]:
    """Yield the paper's settings."""
    for kernel in 1, 2, 3:
        for noise in 0.01, 0.03:
            yield (
                f"kernel {kernel}, noise {noise}",
                photo,
                settings.blur(data, kernel)(photo.shape),
                noise,
            )
    for acceleration in 4, 8:
        yield f"MRI {acceleration}x", head, settings.mri(acceleration)(head.shape), 0.01
    for views in 60, 40, 20:
        yield f"CT, {views} views", chest, settings.ct(views)(chest.shape), 0.1


def wrong_operators(photo: Host, head: Host, chest: Host) -> Iterator[tuple[Case, Operator]]:
    """Yield problems, each with the operator that a user might take for its own."""
    for width, noise in (1.0, 0.01), (2.0, 0.01), (1.5, 0.03):
        right, wrong = (gaussian(w, photo.shape) for w in (width, 2 * width))
        yield (f"PSF of {width} twice too wide, noise {noise}", photo, right, noise), wrong
    yield ("PSF half as wide", photo, gaussian(2, photo.shape), 0.01), gaussian(1, photo.shape)
    for views in 60, 20:
        ct: Any = settings.ct(views)(chest.shape)

        def changed(angles: Host = ct.angles, offset: float = 0, ct: Any = ct) -> Operator:
            return ParallelBeam(
                ct.shape, angles, ct.detectors, spacing=1, pixel_size=0.5, offset=offset
            )

        for name, other_scan in {
            "shuffled": changed(np.random.default_rng(0).permutation(ct.angles)),
            "interleaved": changed(np.concatenate([ct.angles[::2], ct.angles[1::2]])),
            "reversed": changed(ct.angles[::-1]),
            "axis 5 off": changed(offset=5),
        }.items():
            yield (f"{views} views, {name}", chest, ct, 0.1), other_scan
    v, u = np.meshgrid(*(np.linspace(-1, 1, n) for n in head.shape), indexing="ij")
    turns = np.arange(8)[:, None, None] * np.pi / 4
    maps = np.exp(-((u - np.cos(turns)) ** 2) - (v - np.sin(turns)) ** 2 + 1j * u * np.sin(turns))
    maps, mask = maps / np.linalg.norm(maps, axis=0), column_mask(head.shape, 4, 0.08)
    for name, other in {"out of order": np.roll(maps, 1, 0), "flipped": maps[:, ::-1]}.items():
        yield (f"coil maps {name}", head, MRI(mask, maps), 0.01), MRI(mask, other)


def warns(case: Case, assumed: Operator | None = None) -> bool:
    """Tell whether a solve with the assumed operator gets a `FitWarning`."""
    _, x, op, noise = case
    return mfoe.minimize(add_noise(op.forward(x), noise, 0), assumed or op).fits is False


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--side", type=int, default=176, help="of the images")
    arguments.add_argument("--validation", action="store_true", help="use images to choose on")
    arguments.add_argument("--only", nargs="*", help="keep the other parts' results")
    options = arguments.parse_args()
    photo, head, chest = images(options.data, options.validation, options.side)
    motion = Blur(np.load(options.data / "kernels/kernel2.npy"), photo.shape)
    spoilt: list[Case] = [
        ("Gaussian blur", photo, gaussian(1.6, photo.shape), 0.01),
        ("motion blur", photo, motion, 0.01),
        ("downsampling", photo, Downsample(2, photo.shape), 0.01),
        ("MRI 4x", head, settings.mri(4)(head.shape), 0.01),
        ("CT, 60 views", chest, settings.ct(60)(chest.shape), 0.1),
    ]
    parts: dict[str, Callable[[], dict[str, Any]]] = {
        "outliers": lambda: {case[0]: outliers(case) for case in spoilt},
        "stars": lambda: stars(options.side // 2),
        "right": lambda: {
            c[0]: warns(c) for c in right_operators(options.data, photo, head, chest)
        },
        "wrong": lambda: {c[0]: warns(c, op) for c, op in wrong_operators(photo, head, chest)},
    }
    with warnings.catch_warnings(action="ignore"):
        results = {name: parts[name]() for name in options.only or parts}
    results = saved_results("robustness", options) | results
    write_results("robustness", results, options)


if __name__ == "__main__":
    main()
