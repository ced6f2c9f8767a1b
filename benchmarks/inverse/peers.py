"""What users would pick instead. Each is tuned and stopped with the clean image at hand.

deepinv and bm3d are not among the project's dependencies: install them to run these.
"""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from skimage import restoration

from benchmarks.common import clocked
from benchmarks.inverse.cases import Case
from mfoe._util.arrays import Host
from mfoe.operators import MRI, Blur, Downsample, Mask

#: An iterative peer's clock stops this many dB short of its best, which it may near only slowly.
NEAR = 0.05
PAD = 24  # scikit-image knows no margin, and rings less on an image that is extended
SIRT_ITERATIONS = 500

Trace = list[tuple[float, float]]  # seconds and PSNR
Peer = Callable[[Case], Trace]


def peers_for(case: Case, data: Path) -> dict[str, Peer]:
    """Return the peers for a case's kind of problem, by name."""
    if case.op is None:
        return {"FFDNet": partial(network, data), **({} if case.options else {"BM3D": bm3d})}
    if isinstance(case.op, Blur) and case.op.boundary != "periodic":
        return {"deepinv's DPIR": partial(dpir, data), "scikit-image's Richardson-Lucy": lucy}
    if isinstance(case.op, Blur | Downsample):
        return {"deepinv's DPIR": partial(dpir, data)}
    if isinstance(case.op, Mask):
        return {"scikit-image's biharmonic": biharmonic}
    if isinstance(case.op, MRI):
        return {
            "SigPy's l1-wavelet": partial(sigpy, "L1WaveletRecon", 0.002, 100),
            "SigPy's TV": partial(sigpy, "TotalVariationRecon", 0.008, 400),
        }
    return {"ASTRA's SIRT": sirt}


def summary(trace: Trace) -> dict[str, float]:
    """Return the best PSNR, and the least time that comes `NEAR` it."""
    best = max(score for _, score in trace)
    return {"psnr": best, "seconds": min(time for time, score in trace if score >= best - NEAR)}


def network(data: Path, case: Case) -> Trace:
    """Run FFDNet, given the noise."""
    from benchmarks.rivals import ffdnet

    return _once(case, partial(ffdnet(data, case.y.ndim == 3), case.y, _noise(case)), 3)


def bm3d(case: Case) -> Trace:
    """Run BM3D, given the noise."""
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    return _once(case, partial(bm3d.bm3d, case.y, _noise(case), profile))


def biharmonic(case: Case) -> Trace:
    """Fill the holes."""
    return _once(case, partial(restoration.inpaint_biharmonic, case.y, ~case.op.mask))


def lucy(case: Case) -> Trace:
    """Richardson-Lucy cannot be watched, so each number of iterations is a run of its own."""
    psf = case.op.psf.astype(np.float32)
    # The extension fades into the mean, so that opposite sides meet.
    padded = np.pad(case.y.clip(1e-4), PAD, "linear_ramp", end_values=float(case.y.mean()))

    def run(count: int) -> Host:
        return restoration.richardson_lucy(padded, psf, count, clip=False)[PAD:-PAD, PAD:-PAD]

    return _climbed(lambda step: _once(case, partial(run, round(14 * 1.4**step)), 2))


def dpir(data: Path, case: Case) -> Trace:
    """Run deepinv's plug-and-play DPIR with FFDNet as its denoiser, at the best noise level.

    It is lent mfoe's operator, and estimates a blur's margin too.
    """
    import deepinv
    import torch

    from benchmarks.rivals import ffdnet

    op, crop = case.op.with_margin()

    def lifted(function: Callable[..., Host]) -> Any:
        def call(x: Any, *level: Any, **_: Any) -> Any:
            return torch.tensor(function(x[0, 0].numpy(), *map(float, level)))[None, None]

        return call

    physics = deepinv.physics.LinearPhysics(lifted(op.forward), lifted(op.adjoint))
    y, start = (torch.tensor(image)[None, None] for image in (case.y, op.start(case.y)))

    @torch.no_grad()
    def run(level: float) -> Host:
        model = deepinv.optim.DPIR(level, lifted(ffdnet(data, False)))
        return np.asarray(model(y, physics, init=(start, start))[0, 0].numpy()[crop])

    return _climbed(lambda step: _once(case, partial(run, 0.01 * 1.4**step)))


def sigpy(application: str, weight: float, iterations: int, case: Case) -> Trace:
    """Run one of SigPy's MRI applications, at the best weight."""
    from sigpy.mri import app

    mask, real = case.op.mask, case.op.maps is None
    maps = np.ones((1, *mask.shape), np.complex64) if real else case.op.maps.astype(np.complex64)

    def iterates(weight: float, count: int) -> Iterator[Host]:
        y, sampled = case.y.reshape(maps.shape), mask.astype(np.float32)
        solver = getattr(app, application)(y, maps, weight, sampled, show_pbar=False)
        for _ in range(count):
            solver.alg.update()
            yield solver.x.real if real else np.abs(solver.x)

    list(iterates(weight, 1))  # Numba compiles on the first call
    return _climbed(lambda step: _watched(case, iterates(weight * 2**step, iterations)))


def sirt(case: Case) -> Trace:
    """Run ASTRA's SIRT on the CPU, kept non-negative."""
    import astra

    def iterates(op: Any) -> Iterator[Host]:
        pitch, volume = op.spacing / op.pixel_size, astra.create_vol_geom(*op.shape)
        beams = astra.create_proj_geom("parallel", pitch, case.y.shape[1], op.angles)
        image = astra.data2d.create("-vol", volume, 0)
        algorithm = astra.algorithm.create({
            "type": "SIRT",
            "ProjectorId": astra.create_projector("linear", beams, volume),
            "ProjectionDataId": astra.data2d.create("-sino", beams, case.y / op.pixel_size),
            "ReconstructionDataId": image,
            "option": {"MinConstraint": 0.0},
        })  # fmt: skip
        for _ in range(SIRT_ITERATIONS // 10):
            astra.algorithm.run(algorithm, 10)
            yield astra.data2d.get(image)
        astra.clear()

    return _watched(case, iterates(case.op))


def _noise(case: Case) -> float:
    return float(np.std(case.y - case.x))


def _once(case: Case, run: Callable[[], Host], repeats: int = 1) -> Trace:
    seconds, x = clocked(run, repeats)
    return [(seconds, case.score(x))]


def _watched(case: Case, iterates: Iterator[Host]) -> Trace:
    trace, spent, started = [], 0.0, time.process_time()
    for x in iterates:
        spent += time.process_time() - started
        trace.append((spent, case.score(x)))
        started = time.process_time()
    return trace


def _climbed(run: Callable[[int], Trace]) -> Trace:
    """Return the trace of the step, counted from 0 either way, at which the score stops rising."""
    run, best = cache(run), 0
    for stride in 1, -1:
        while summary(run(best + stride))["psnr"] > summary(run(best))["psnr"] + 0.01:
            best += stride
    return run(best)
