"""Reconstruct a measured spiral scan from every third interleave, against SigPy tuned.

mfoe is given no parameter. SigPy's weights are tuned on the very reference that scores them. Times
are CPU seconds of this process.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

import mfoe
from benchmarks.common import RESULTS, clocked, parser, write_results
from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.mri import estimate_maps
from mfoe.mri.coils import Coils
from mfoe.operators.mri import NonCartesianMRI

SHAPE, EVERY = (260, 360), 3
ITERATIONS = 100  # SigPy's default for l1-wavelet, and the most that CG-SENSE may take


@dataclass(frozen=True)
class Scan:
    """The kept interleaves, and the image from all of them."""

    y: Host
    points: Host
    density: Host
    reference: Host
    region: Host  #: where the reference's coil maps are not zero
    sum_of_squares: Host  #: another reference, which the noise raises wherever the signal is weak

    def psnr(self, x: Host) -> float:
        """Return the magnitude's PSNR in the region, against the reference's peak."""
        return _psnr(x[self.region], self.reference[self.region])


def _psnr(x: Host, reference: Host) -> float:
    return metrics.psnr(np.abs(x), reference, reference.max())


def read(data: Path) -> Scan:
    """The reference is SigPy's gridding with the file's own density, and SigPy's ESPIRiT maps."""
    import sigpy
    from sigpy.mri.app import EspiritCalib

    file = loadmat(data / "mri/raw/spiral.mat")
    y = np.ascontiguousarray(file["data"].T / np.abs(file["data"]).max(), np.complex64)
    points, density = np.stack([file["k"].real.T, file["k"].imag.T], axis=-1), file["w"].T
    images = sigpy.nufft_adjoint(y * density, points * SHAPE, (len(y), *SHAPE), 2, 6)
    # The density has no unit, so the images get the scale at which they explain the samples.
    again = sigpy.nufft(images, points * SHAPE, 2, 6)
    scale = np.vdot(again, y * density).real / np.vdot(again, again * density).real
    kept = np.ascontiguousarray(y[:, ::EVERY]), points[::EVERY], density[::EVERY] / density.max()
    images = (scale * images).astype(np.complex64)
    maps = EspiritCalib(sigpy.fft(images, axes=(1, 2)), max_iter=30, show_pbar=False).run()
    combined = np.abs(np.sum(maps.conj() * images, axis=0))
    return Scan(*kept, combined, maps.any(axis=0), np.linalg.norm(images, axis=0))


def dft_error(scan: Scan) -> float:
    """Return the relative error of the operator in single precision, against the explicit sum."""
    parts = np.random.default_rng(0).standard_normal((2, *SHAPE), dtype=np.float32)
    x, flat = parts[0] + 1j * parts[1], scan.points.reshape(-1, 2)
    down, across = (
        np.exp(-2j * np.pi * np.outer(k, np.arange(n) - n // 2))
        for k, n in zip(flat.T, SHAPE, strict=True)
    )
    exact = np.sum(down @ x * across, axis=1) / math.sqrt(x.size)
    found = NonCartesianMRI(flat, SHAPE).forward(x)
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def ours(
    scan: Scan, problem: Callable[[], tuple[Host, Any]], weights: str
) -> tuple[dict[str, Any], Host]:
    """Build a problem, and solve it with no parameter."""
    seconds, result = clocked(lambda: mfoe.minimize(*problem(), weights))
    row = {"psnr": scan.psnr(result.x), "cpu_seconds": seconds, "evaluations": result.evaluations}
    return row, result.x


def sigpy_app(kind: Any, scan: Scan, maps: Host, weight: float, iterations: int) -> Any:
    """Return one of SigPy's reconstructions. Weighting by the density speeds them up."""
    return kind(
        scan.y,
        maps,
        weight,
        weights=scan.density.astype(np.float32),
        coord=(scan.points * SHAPE).astype(np.float32),
        max_iter=iterations,
        show_pbar=False,
    )


def wavelet(scan: Scan, maps: Host, weight: float) -> tuple[dict[str, Any], Host]:
    """Run SigPy's l1-wavelet reconstruction."""
    from sigpy.mri.app import L1WaveletRecon

    seconds, x = clocked(lambda: sigpy_app(L1WaveletRecon, scan, maps, weight, ITERATIONS).run())
    return {"psnr": scan.psnr(x), "cpu_seconds": seconds, "weight": weight}, x


def sense(scan: Scan, maps: Host, weight: float) -> tuple[dict[str, Any], Host]:
    """Run SigPy's CG-SENSE, and keep its best iterate."""
    from sigpy.mri.app import SenseRecon

    app, seconds = sigpy_app(SenseRecon, scan, maps, weight, ITERATIONS), 0.0
    best, x = {"psnr": -math.inf, "iterations": 0}, app.x
    while not app.alg.done() and app.alg.iter < best["iterations"] + 5:
        seconds += clocked(app.alg.update)[0]
        if (psnr := scan.psnr(app.x)) > best["psnr"] + 0.002:
            best = {"psnr": psnr, "cpu_seconds": seconds, "iterations": app.alg.iter}
            x = app.x.copy()
    return best | {"weight": weight}, x


def tuned(method: Any, scan: Scan, maps: Host, first: float) -> tuple[dict[str, Any], Host]:
    """Return a method's best run, to a factor of 2 in its weight."""
    runs: dict[int, tuple[dict[str, Any], Host]] = {}

    def score(k: int) -> float:
        if k not in runs:
            runs[k] = method(scan, maps, first * 2**k)
            print(method.__name__, runs[k][0], flush=True)
        return runs[k][0]["psnr"]

    best = 0
    for step in 1, -1:
        while score(best) + 0.01 < score(best + step):
            best += step
    return runs[best]


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--keep-weights", action="store_true", help="take SigPy's as saved")
    arguments.add_argument("--picture", type=Path, help="draw the images into this file")
    options = arguments.parse_args()
    scan = read(options.data)
    map_seconds, maps = clocked(lambda: estimate_maps(scan.y, scan.points, SHAPE))
    op = NonCartesianMRI(scan.points, SHAPE, maps)
    images = {"gridding": op.start(scan.y)}
    rows: dict[str, Any] = {"gridding": {"psnr": scan.psnr(images["gridding"])}}
    calls = {
        "mfoe.solve": lambda: (scan.y, NonCartesianMRI(scan.points, SHAPE, maps)),
        "mfoe mri": lambda: Coils().problem(scan.y, maps=maps, points=scan.points, shape=SHAPE),
    }
    for name, problem in calls.items():
        rows[name], images[name] = ours(scan, problem, options.weights)
    print(rows, flush=True)
    for name, method, first in ("SigPy CG-SENSE", sense, 0.01), ("SigPy l1-wavelet", wavelet, 4e-4):
        if options.keep_weights:
            weight = json.loads((RESULTS / "spiral.json").read_text())[name]["weight"]
            rows[name], images[name] = method(scan, maps, weight)
        else:
            rows[name], images[name] = tuned(method, scan, maps, first)
    for name, x in images.items():
        rows[name]["psnr_to_sum_of_squares"] = _psnr(x, scan.sum_of_squares)
    if options.picture:
        from mfoe.plot import compare

        magnitudes = {name: np.abs(x) for name, x in images.items()}
        compare(magnitudes, reference=scan.reference).savefig(options.picture)
    extras = {"maps_cpu_seconds": map_seconds, "dft_error": dft_error(scan)}
    write_results("spiral", rows | extras, options)


if __name__ == "__main__":
    main()
