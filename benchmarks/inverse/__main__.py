"""Time solves with no parameter given, by themselves and beside other libraries. One thread."""

import math
import time
import warnings
from contextlib import suppress
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

import mfoe
from benchmarks import settings
from benchmarks.common import clocked, given_weights, parser, run_parts, timed
from benchmarks.inverse import cases
from benchmarks.inverse.cases import Case
from benchmarks.inverse.peers import PEERS, summary
from mfoe._util.arrays import Host

WEIGHTS = {"unguided": "bsd.npz", "default": None}


def solves(options: Any) -> dict[str, Any]:
    """Every problem, as the mean over some images."""

    def row(problems: list[Case], weights: str | None) -> dict[str, float]:
        runs = [(case, *clocked(partial(case.solve, weights))) for case in problems]
        return {
            "seconds": fmean(seconds for _, seconds, _ in runs),
            "evaluations": fmean(result.evaluations for *_, result in runs),
            "psnr": fmean(case.psnr(result.x) for case, _, result in runs),
        }

    drawn = {name: _cases(options, name) for name in options.problems}
    return {name: {k: row(drawn[name], w) for k, w in WEIGHTS.items()} for name in drawn}


def peers(options: Any) -> dict[str, Any]:
    """On each problem's first image, how soon the default passes each peer's best PSNR."""
    table = {}
    for name in filter(PEERS.get, options.problems):
        case = _cases(options, name)[0]
        rows = {label: summary(method(case)) for label, method in PEERS[name].items()}
        trace = _trace(case, max(row["psnr"] for row in rows.values()))
        for label, row in rows.items():
            passed = (seconds for seconds, score in trace if score > row["psnr"])
            table[f"{name}: {label}"] = {**row, "mfoe passes it": min(passed, default=None)}
    return table


def stack(options: Any) -> dict[str, Any]:
    """Denoising the 48x48 pieces of an image, against that image."""
    whole = _enlarged(options, cases.HOLES, 480)
    pieces = whole.reshape(10, 48, 10, 48).swapaxes(1, 2).reshape(-1, 48, 48)
    many, one = (clocked(cases.denoising(x).solve)[0] for x in (pieces, whole))
    return {"images": len(pieces), "seconds": many, "one image": one, "ratio": many / one}


def threads(options: Any) -> dict[str, Any]:
    """How many times as fast two threads are as one, by the clock, on a million pixels."""
    photograph = _enlarged(options, cases.HOLES, 1048)
    problems = {
        "denoising": cases.denoising(photograph),
        cases.GAUSSIAN: cases.measure(options.data, cases.GAUSSIAN, photograph),
    }
    rows = {}
    for name, case in problems.items():
        best = {2: math.inf, 1: math.inf}
        # In turn, so that a slow spell of the machine falls on both.
        for count in [*best] * 4:
            mfoe.set_num_threads(count)
            best[count] = min(best[count], timed(case.solve)[0])
        rows[name] = {"one": best[1], "two": best[2], "ratio": best[1] / best[2]}
    return rows


def _cases(options: Any, name: str) -> list[Case]:
    images = cases.images(options.data, name, options.images, options.split)
    cut = (settings.middle(image, options.side) if options.side else image for image in images)
    return [cases.measure(options.data, name, image, seed) for seed, image in enumerate(cut)]


def _enlarged(options: Any, name: str, side: int) -> Host:
    image = cases.images(options.data, name, 1, options.split)[0]
    return np.pad(image, (0, side), "symmetric")[:side, :side].copy()


def _trace(case: Case, goal: float) -> list[tuple[float, float]]:
    """Return the time and the PSNR of each iteration, until the `goal` is passed."""
    trace, started = [(0.0, -math.inf)], time.process_time()

    def watch(x: Host) -> None:
        nonlocal started
        trace.append((trace[-1][0] + time.process_time() - started, case.psnr(x)))
        started = time.process_time()
        if trace[-1][1] > goal:
            raise InterruptedError

    with suppress(InterruptedError):
        case.solve(callback=watch)
    return trace


PARTS = {part.__name__: part for part in (solves, peers, stack, threads)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--images", type=int, default=2, help="for each problem")
    arguments.add_argument("--side", type=int, help="cut the images to this, to try it")
    arguments.add_argument("--split", choices=("test", "val"), default="test")
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other parts' results")
    arguments.add_argument("--problems", nargs="+", choices=cases.NAMES, default=cases.NAMES)
    options = arguments.parse_args()
    whole = (
        not options.side and options.split == "test" and len(options.problems) == len(cases.NAMES)
    )
    if not (whole or options.out):
        arguments.error("a partial run would replace the committed results; pass --out")
    WEIGHTS["default"] = given_weights(options)
    warnings.simplefilter("ignore", mfoe.ConvergenceWarning)
    mfoe.set_num_threads(1)
    # Imports and the filters' spectra are paid for once in a process, so they are left out.
    cases.measure(options.data, cases.GAUSSIAN, _enlarged(options, cases.HOLES, 96)).solve()
    run_parts("inverse", PARTS, options, options)


if __name__ == "__main__":
    main()
