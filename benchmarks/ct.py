"""CT as scanners give it: rays weighed by their counts, the cone's projector, and two scans.

Times are CPU seconds on one thread.
"""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfoe
from benchmarks import ellipsoids, settings
from benchmarks.common import (
    RESULTS,
    clocked,
    given_weights,
    parser,
    psnr,
    read_images,
    write_results,
)
from mfoe import files
from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.ct import find_axis, line_integrals, reconstruct
from mfoe.operators import ConeBeam, FanBeam, Operator, ParallelBeam

SIDE, VIEWS = 181, 120  # of the simulated scans
SCANS = [(1e4, 2.0), (1e4, 5.0), (1e3, 5.0)]  # photons in air, and the largest line integral


def binned(values: Host, factor: int) -> Host:
    """Average squares of the last two axes."""
    *batch, height, width = values.shape
    squares = values.reshape(*batch, height // factor, factor, width // factor, factor)
    return squares.mean(axis=(-3, -1), dtype=np.float32)


def counts(options: Any) -> dict[str, Any]:
    """Simulate on a grid twice as fine, with a gain that the solve is not told."""
    angles, rows = np.arange(VIEWS) * np.pi / VIEWS, {}
    op = ParallelBeam((SIDE, SIDE), angles, 256)
    fine = ParallelBeam((2 * SIDE, 2 * SIDE), angles, 512, pixel_size=0.5)
    for photons, depth in SCANS:
        scores = []
        for seed, image in enumerate(read_images(options.data / "ct/test")[::6]):
            clean = fine.forward(image)
            scale = depth / clean.max()
            expected = photons * np.exp(-scale * clean).reshape(VIEWS, -1, 2).mean(axis=-1)
            raw = 3.7 * np.random.default_rng(seed).poisson(expected)
            y, noise = line_integrals(raw, np.full(256, 3.7 * photons), return_noise=True)
            levels = None, float(np.sqrt(np.mean(noise**2))), noise
            found = [op.fbp(y, "hann")]
            found += [mfoe.solve(y, op, given_weights(options), noise=n) for n in levels]
            scores.append([psnr(x / scale, binned(image, 2)) for x in found])
        names = "fbp", "white, estimated", "white, at the rays' mean variance", "weighed"
        rows[f"{photons:.0f} photons, depth {depth:g}"] = dict(
            zip(names, np.mean(scores, axis=0), strict=True)
        )
    return rows


def projector(options: Any) -> dict[str, Any]:
    """A rate counts each pixel once for each view, forward and back."""
    turn = np.arange(30) * np.pi / 15
    seen = partial(ConeBeam, source_to_axis=5, source_to_detector=12, spacing=0.06)
    rows: dict[str, Any] = {"error against exact line integrals": {}}
    for side in 64, 128, 192:
        op = seen((side,) * 3, turn[::4], (96, 96), pixel_size=2.1 / side)
        exact = ellipsoids.line_integrals(op, ellipsoids.ELLIPSOIDS)
        miss = op.forward(ellipsoids.voxels(op, ellipsoids.ELLIPSOIDS, 2)) - exact
        rows["error against exact line integrals"][f"{side}^3"] = math.sqrt(
            np.sum(miss**2) / np.sum(exact**2)
        )
    cone = ConeBeam((128,) * 3, turn, (128, 128), source_to_axis=700, source_to_detector=1800)
    regularizer = mfoe.Regularizer(options.weights, sigma=0.045)
    geometries: dict[str, Any] = {
        "parallel, 362^2, 60x256 rays": settings.ct(60)((362, 362)),
        "fan, 512^2, 60x512 rays": FanBeam(
            (512, 512),
            np.arange(60) * np.pi / 30,
            512,
            source_to_axis=2800,
            source_to_detector=7200,
        ),
        "cone, 128^3, 30x128x128 rays": cone,
    }
    for name, one in geometries.items():
        x = np.random.default_rng(0).random(one.shape, np.float32)
        seconds = clocked(partial(one._normal, x), 7)[0]
        rows[name] = {
            "forward and adjoint": seconds,
            "billions a second": 2 * x.size * len(one.angles) / seconds / 1e9,
            "fbp": clocked(partial(one.fbp, one.forward(x)), 3)[0],
            # A volume has three families of planes.
            "regularizer": clocked(partial(regularizer.value_and_grad, x), 3)[0]
            * (3 if x.ndim == 3 else 1),
        }
    return rows


def total_variation(y: Host, op: Operator, weight: float, x: Host, steps: int) -> Host:
    """Minimise |H x - y|^2 / 2 + weight TV(x) over x >= 0, for isotropic TV in 3-D, by FISTA."""
    step, dual, ahead = op.norm() ** -2, np.zeros((3, *x.shape), np.float32), x
    reach = np.float32(step * weight)

    def primal(v: Host) -> Host:
        # Each component of the dual is zero on its last plane.
        spread = dual.sum(axis=0)
        for axis in range(3):
            np.moveaxis(spread, axis, 0)[1:] -= np.moveaxis(dual[axis], axis, 0)[:-1]
        return np.maximum(v + reach * spread, 0)

    for k in range(steps):
        v = ahead - np.float32(step) * op.adjoint(op.forward(ahead) - y)
        for _ in range(2):  # the dual starts from the last step's
            scaled = primal(v) / (6 * reach)
            for axis in range(3):
                np.moveaxis(dual[axis], axis, 0)[:-1] += np.diff(
                    np.moveaxis(scaled, axis, 0), axis=0
                )
            dual /= np.sqrt(np.maximum(np.einsum("a...,a...->...", dual, dual), 1))
        x, previous = primal(v), x
        ahead = x + k / (k + 3) * (x - previous)
    return x


def walnut(options: Any) -> dict[str, Any]:
    """A measured cone beam, at each binning."""
    return {f"binned {n}x{n}": _walnut(options, n) for n in options.bin}


def _walnut(options: Any, binning: int) -> dict[str, Any]:
    """Score every fourth view against FDK from all 120, where all views see the volume.

    FDK interpolates, and so blurs by about a pixel of its detector. So one reference is made from
    the binned views, and a sharper one from the whole detector, with its voxels binned afterwards.
    The other 90 views, which each volume has to predict, are not blurred at all.
    """
    scan = np.load(options.data / "ct/cone/walnut_120views.npz")
    near, far, views = float(scan["sid"]), float(scan["sdd"]), scan["sinogram"].astype(np.float32)

    def problem(factor: int, every: int) -> tuple[Host, ConeBeam]:
        side, pitch = views.shape[-1] // factor, float(scan["du"]) * factor
        return binned(views[::every], factor), ConeBeam(
            (side,) * 3,
            -scan["angles"][::every],
            (side, side),
            source_to_axis=near,
            source_to_detector=far,
            spacing=pitch,
            pixel_size=pitch * near / far,
        )

    def reference(factor: int) -> Host:
        y, op = problem(factor, 1)
        x = binned(op.fbp(y), binning // factor)
        return x.reshape(x.shape[-1], -1, *x.shape[1:]).mean(axis=1)

    references = {"binned before": reference(binning), "binned after": reference(1)}
    y, op = problem(binning, 4)
    place = np.abs(np.linspace(-1, 1, op.shape[0]))
    seen = (np.hypot(place, place[:, None]) < 1) & (place[:, None, None] < 0.9)
    rows, volumes = {}, dict(references)
    (every, whole), held = problem(binning, 1), np.arange(len(views)) % 4 > 0

    def score(name: str, method: Callable[[], Host]) -> dict[str, float]:
        seconds, x = clocked(method)
        volumes[name], rows[name] = x, {"seconds": seconds}
        for key, truth in references.items():
            rows[name][key] = metrics.psnr(x[seen], truth[seen], np.quantile(truth[seen], 0.999))
        rows[name]["held out"] = metrics.psnr(whole.forward(x)[held], every[held], every.max())
        print(name, rows[name], flush=True)
        return rows[name]

    score("fdk", partial(op.fbp, y))
    score("fdk, hann", partial(op.fbp, y, "hann"))
    score("mfoe", partial(mfoe.solve, y, op, given_weights(options)))
    # TV's weight is chosen for each reference by its score, in factors of 2, which favours it.
    scores: dict[float, dict[str, float]] = {}
    untried, start = [options.tv], op.start(y)
    while untried:
        weight = untried[0]
        if scores:
            start = volumes[f"tv {min(scores, key=lambda old: abs(math.log(old / weight))):g}"]
        solver = partial(total_variation, y, op, weight, start, options.steps)
        scores[weight] = score(f"tv {weight:g}", solver)
        best = [max(scores, key=lambda old: scores[old][key]) for key in (*references, "held out")]
        untried = [one * step for one in best for step in (2, 0.5) if one * step not in scores]
    if options.volumes:
        np.savez(options.volumes / f"walnut{binning}.npz", allow_pickle=False, **volumes)
    return {"tv steps": options.steps, **rows}


def laboratory(options: Any) -> dict[str, Any]:
    """A home-built cone beam's raw counts: 30 views, against FDK from the other 150."""
    counts = np.asarray(files.read(options.data / "ct/cone/lab_counts.tif").pixels)
    geometry: dict[str, Any] = {"source_to_axis": 308.7, "source_to_detector": 457.7}
    seen, y = np.arange(180) % 6 == 0, -np.log(counts.swapaxes(1, 2) / np.float32(50_800))
    # FDK is told the axis, the way that it turns and the level of air. mfoe is not.
    angles = -np.arange(180) * np.pi / 90
    offset = find_axis(y, angles, fan=True) - 55.5

    def fdk(views: Host, window: Any) -> Host:
        sizes = {"spacing": 1.11, "pixel_size": 1.11 * 308.7 / 457.7, **geometry}
        op = ConeBeam((112,) * 3, angles[views], (112, 112), offset=(0, offset), **sizes)
        return op.fbp(y[views], window)

    volumes = {"fdk": fdk(seen, "ramp"), "fdk, hann": fdk(seen, "hann")}
    seconds, volumes["mfoe"] = clocked(partial(reconstruct, counts[seen], pitch=1.11, **geometry))
    place, truth = np.abs(np.linspace(-1, 1, 112)), fdk(~seen, "ramp")
    inside = (np.hypot(place, place[:, None]) < 0.93) & (place[:, None, None] < 0.8)
    if options.volumes:
        np.savez(options.volumes / "laboratory.npz", allow_pickle=False, truth=truth, **volumes)
    score = partial(metrics.psnr, reference=truth[inside], peak=np.quantile(truth[inside], 0.999))
    return {name: score(x[inside]) for name, x in volumes.items()} | {"seconds": seconds}


PARTS = {part.__name__: part for part in (counts, projector, walnut, laboratory)}


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--only", choices=PARTS, help="and keep the other parts' results")
    command.add_argument(
        "--bin", type=int, nargs="+", default=[2, 4], help="of the walnut's detector"
    )
    command.add_argument("--tv", type=float, default=0.02, help="the first weight to try")
    command.add_argument("--steps", type=int, default=80, help="for each weight of TV")
    command.add_argument("--volumes", type=Path, help="a folder for the volumes")
    options = command.parse_args()
    mfoe.set_num_threads(1)
    path = options.out or RESULTS / "ct.json"
    earlier = json.loads(path.read_text()) if path.exists() else {}
    results = {
        name: part(options) if options.only in (None, name) else earlier.get(name)
        for name, part in PARTS.items()
    }
    write_results("ct", results, options)


if __name__ == "__main__":
    main()
