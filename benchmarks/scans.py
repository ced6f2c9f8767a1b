"""Measured MRI and CT scans for `benchmarks.real`, and the baselines that are tuned on them."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tv import solve_tv
from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.operators import MRI, FanBeam, Operator, ParallelBeam, column_mask

CACHE = Path(tempfile.gettempdir()) / "mfoe-scans"

#: Takes a weight and an image to start from, or None.
Method = Callable[[float, Host | None], Host]


@dataclass(frozen=True)
class Case:
    """Undersampled measurements, the reconstruction from all of them, and the rivals."""

    y: Host
    op: Operator
    reference: Host
    region: Host  #: the pixels that are scored
    rivals: dict[str, tuple[Method, float]]  #: each with the weight that its search starts from

    def psnr(self, x: Host) -> float:
        """Return the PSNR against the reference's peak; of the magnitude, for complex images."""
        x, reference = np.abs(x) if np.iscomplexobj(x) else x, self.reference[self.region]
        return metrics.psnr(x[self.region], reference, float(reference.max()))


@dataclass(frozen=True)
class Cache:
    """Arrays that take long to make. Delete the folder to make them again."""

    folder: Path

    def __call__(self, name: str, make: Callable[[], Host]) -> Host:
        path = self.folder / f"{name}.npy"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            np.save(path, make())
        return np.load(path)


def brain(data: Path, cache: Cache) -> Case:
    """Eight coils, and a quarter of the columns by the paper's rule."""
    from sigpy.mri import app

    samples = np.fromfile(data / "mri/kspace/espirit_full.cfl", np.complex64)
    full = np.ascontiguousarray(samples.reshape(8, 180, 230).mT)
    # From the central 24x24 samples, as a calibration scan would give them.
    maps = cache("maps", lambda: app.EspiritCalib(full, show_pbar=False).run())
    mask = column_mask(full.shape[1:], 4, 0.08)
    y, op = full * mask, MRI(mask, maps)
    reference = np.abs(MRI(np.ones_like(mask), maps).adjoint(full))

    def sigpy(recon: Any, iterations: int, weight: float, x0: Host | None) -> Host:
        x = (op.start(y) if x0 is None else x0).copy()
        return recon(y, maps, weight, x=x, max_iter=iterations, show_pbar=False).run()

    rivals: dict[str, tuple[Method, float]] = {
        "SigPy l1-wavelet": (partial(sigpy, app.L1WaveletRecon, 200), 0.5),
        "SigPy TV": (partial(sigpy, app.TotalVariationRecon, 600), 0.25),
    }
    # Where no coil sees, anyone can set the result to zero.
    return Case(y, op, reference, np.abs(maps).sum(axis=0) > 0, rivals)


def tooth(data: Path, cache: Cache) -> Case:
    """Parallel beam, first detector row: 46 of 181 angles."""
    import h5py

    with h5py.File(data / "ct/sinograms/tooth.h5") as file:
        counts, white, dark = (
            file[f"exchange/{name}"][:, 0] for name in ("data", "data_white", "data_dark")
        )
        angles = np.deg2rad(file["exchange/theta"][:])
    sinogram = -np.log((counts - dark.mean(0)) / (white.mean(0) - dark.mean(0)))
    # The views' centres of mass swing about detector 296.2.
    geometry = partial(ParallelBeam, (400, 400), detectors=640, offset=296.2 - 319.5)
    return _sparse_views(sinogram, angles, 4, geometry, cache, 0.25)


def disc(data: Path, cache: Cache) -> Case:
    """Fan beam: 60 of 720 angles, over the whole turn."""
    from scipy.io import loadmat

    scan = loadmat(data / "ct/sinograms/htc2022_ta_full.mat", simplify_cells=True)["CtDataFull"]
    setup = scan["parameters"]
    geometry = partial(
        FanBeam,
        (512, 512),
        detectors=560,
        spacing=setup["pixelSizePost"],
        pixel_size=setup["effectivePixelSizePost"],
        source_to_axis=setup["distanceSourceOrigin"],
        source_to_detector=setup["distanceSourceDetector"],
    )
    angles = np.deg2rad(setup["angles"][:720])
    return _sparse_views(scan["sinogram"][:720], angles, 12, geometry, cache, 0.03125)


def _sparse_views(
    sinogram: Host, angles: Host, every: int, geometry: Any, cache: Cache, weight: float
) -> Case:
    sinogram = sinogram.astype(np.float32)
    reference = cache("reference", lambda: geometry(angles).fbp(sinogram))
    y, op = sinogram[::every], geometry(angles[::every])
    radius = (len(reference) - 1) / 2
    region = np.hypot(*(np.indices(reference.shape) - radius)) <= radius

    def tv(nonnegative: bool, weight: float, x0: Host | None) -> Host:
        return solve_tv(y, op, weight, nonnegative=nonnegative, x0=x0, tol=1e-3)

    rivals: dict[str, tuple[Method, float]] = {
        "TV": (partial(tv, False), weight),
        "TV, non-negative": (partial(tv, True), weight),
    }
    return Case(y, op, reference, region, rivals)


def tune(case: Case, name: str, cache: Cache) -> float:
    """Return a rival's score at its best weight, to a factor of the root of 2."""
    method, first = case.rivals[name]
    images: dict[int, Host] = {}

    def score(k: int) -> float:
        weight = first * 2 ** (k / 2)
        nearest = images[min(images, key=lambda other: abs(other - k))] if images else None
        images[k] = cache(f"{name} {weight:.4g}", lambda: method(weight, nearest))
        return case.psnr(images[k])

    best = 0
    for stride in 2, 1:
        for step in stride, -stride:
            while score(best) < score(best + step):
                best += step
    return score(best)


CASES = {"espirit_full": brain, "tooth": tooth, "htc2022_ta": disc}
