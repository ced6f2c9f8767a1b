"""What users would pick instead. Each is stopped in its favour, with the clean image at hand."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from skimage import restoration

from benchmarks.common import clocked, psnr
from benchmarks.inverse import cases
from benchmarks.inverse.cases import Case
from mfoe._util.arrays import Host

#: An iterative peer's clock stops this many dB short of its best, which it may near only slowly.
NEAR = 0.05
PAD = 24  # scikit-image knows no margin, and rings less on an image that is extended

Trace = list[tuple[float, float]]  # seconds and PSNR


def richardson_lucy(case: Case) -> Trace:
    """It cannot be watched, so each number of iterations is a run of its own."""
    method = partial(restoration.richardson_lucy, clip=False)
    return [_deconvolved(case, method, count) for count in (5, 7, 10, 14, 20, 28, 40, 56, 80, 160)]


def wiener(case: Case) -> Trace:
    """Try a range of weights."""
    method = partial(restoration.wiener, clip=False)
    return [_deconvolved(case, method, weight) for weight in np.geomspace(1e-3, 0.3, 11).tolist()]


def sigpy(application: str, weight: float, iterations: int, case: Case) -> Trace:
    """Run one of SigPy's MRI applications."""
    from sigpy.mri import app

    assert case.operator is not None
    mask, real = case.operator[1]["mask"], "maps" not in case.operator[1]
    maps = case.operator[1].get("maps", np.ones((1, *mask.shape), np.complex64))

    def iterates(count: int) -> Iterator[Host]:
        y, sampled = case.y.reshape(maps.shape), mask.astype(np.float32)
        solver = getattr(app, application)(y, maps, weight, sampled, show_pbar=False)
        for _ in range(count):
            solver.alg.update()
            yield solver.x.real if real else np.abs(solver.x)

    list(iterates(1))  # Numba compiles on the first call
    return _watched(iterates(iterations), case.clean)


def sirt(iterations: int, case: Case) -> Trace:
    """Run ASTRA's SIRT on the CPU, kept non-negative."""
    import astra

    assert case.operator is not None
    scan = case.operator[1]

    def iterates() -> Iterator[Host]:
        pitch, volume = scan["spacing"] / scan["pixel_size"], astra.create_vol_geom(*scan["shape"])
        beams = astra.create_proj_geom("parallel", pitch, scan["detectors"], scan["angles"])
        image = astra.data2d.create("-vol", volume, 0)
        algorithm = astra.algorithm.create({
            "type": "SIRT",
            "ProjectorId": astra.create_projector("linear", beams, volume),
            "ProjectionDataId": astra.data2d.create("-sino", beams, case.y / scan["pixel_size"]),
            "ReconstructionDataId": image,
            "option": {"MinConstraint": 0.0},
        })  # fmt: skip
        for _ in range(iterations // 10):
            astra.algorithm.run(algorithm, 10)
            yield astra.data2d.get(image)
        astra.clear()

    return _watched(iterates(), case.clean)


def summary(trace: Trace) -> dict[str, float]:
    """Return the best PSNR, and the least time that comes `NEAR` it."""
    best = max(score for _, score in trace)
    return {"psnr": best, "seconds": min(time for time, score in trace if score >= best - NEAR)}


def _deconvolved(case: Case, method: Any, setting: float) -> tuple[float, float]:
    assert case.operator is not None
    psf = case.operator[1]["psf"].astype(np.float32)

    def run() -> Host:
        # The extension fades into the mean, so that opposite sides meet.
        mean = float(case.y.mean())
        padded = np.pad(case.y.clip(1e-4), PAD, "linear_ramp", end_values=mean)
        return np.asarray(method(padded, psf, setting)[PAD:-PAD, PAD:-PAD])

    seconds, x = clocked(run, 2)
    return seconds, psnr(x, case.clean)


def _watched(iterates: Iterator[Host], clean: Host) -> Trace:
    trace, spent, started = [], 0.0, time.process_time()
    for x in iterates:
        spent += time.process_time() - started
        trace.append((spent, psnr(x, clean)))
        started = time.process_time()
    return trace


_DECONVOLUTION = {"Richardson-Lucy": richardson_lucy, "Wiener": wiener}
_WAVELET, _TV = "L1WaveletRecon", "TotalVariationRecon"
# SigPy's weights were chosen on a validation slice, in steps of about a factor of 2. Its TV and
# SIRT are still gaining slowly after these iterations.
PEERS: dict[str, dict[str, Callable[[Case], Trace]]] = {
    cases.GAUSSIAN: {**_DECONVOLUTION},
    cases.MOTION: {**_DECONVOLUTION},
    cases.ONE_COIL: {
        "l1-wavelet": partial(sigpy, _WAVELET, 0.004, 60),
        "TV": partial(sigpy, _TV, 0.016, 800),
    },
    cases.EIGHT_COILS: {
        "l1-wavelet": partial(sigpy, _WAVELET, 0.002, 100),
        "TV": partial(sigpy, _TV, 0.016, 400),
    },
    cases.CT_60: {"SIRT": partial(sirt, 500)},
    cases.CT_20: {"SIRT": partial(sirt, 800)},
}
