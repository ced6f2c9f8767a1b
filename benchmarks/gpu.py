"""Times whole solves on a GPU, beside FFDNet, plain torch and Richardson-Lucy in CuPy.

With ``--count`` it needs no GPU, and counts launches, uploads and waits on a stand-in for CuPy.
"""

import importlib
import itertools
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfoe
from benchmarks.common import parser, saved_results, timed, write_results
from benchmarks.gpu_problems import CASES, Case, blur
from mfoe._util.extras import require
from mfoe.backends.cuda.launch import cupy

REPEATS, LUCY_STEPS = 5, 40


def solve(case: Case, y: Any) -> mfoe.Result:
    """Solve for `y`, which is the case's own on some device."""
    with warnings.catch_warnings(action="ignore", category=mfoe.FitWarning):
        return mfoe.minimize(y, case.op, **case.options)


def scores(case: Case, result: mfoe.Result) -> dict[str, float]:
    """Return the device's score beside the CPU's."""
    found = {"psnr": case.score(result.x.get()), "cpu psnr": case.score(solve(case, case.y).x)}
    return found | {"evaluations": int(result.evaluations)}


def counted(case: Case) -> dict[str, Any]:
    """Return what a second solve asks of the stand-in. A graph counts as one launch."""
    y, counts = cupy().asarray(case.y), cupy().counts
    solve(case, y)
    counts.clear()
    result = solve(case, y)
    found = {kind: counts[kind] for kind in ("launches", "uploads", "waits")}
    return found | {
        "without graphs": counts["launches"] + counts["replayed"],
        **scores(case, result),
    }


def milliseconds(function: Callable[[], Any], repeats: int = REPEATS) -> tuple[float, Any]:
    """Return the shortest time until the device has finished, and the result."""
    seconds, (result, _) = timed(lambda: (function(), cupy().cuda.Device().synchronize()), repeats)
    return 1e3 * seconds, result


def clocked(case: Case) -> dict[str, Any]:
    """Return the times of the first solve and of later ones."""
    run = partial(solve, case, cupy().asarray(case.y))
    first, (warm, result) = milliseconds(run, 1)[0], milliseconds(run)
    return {"first ms": first, "ms": warm, **scores(case, result)}


def peers(side: int, device: str) -> dict[str, float]:
    """Return others' milliseconds. FFDNet has random weights, which cost as much as its own."""
    import torch

    from benchmarks.torch_reference import TorchRegularizer

    case = blur(side)
    y, (op, crop) = cupy().asarray(case.y), case.op.with_margin()

    def lucy() -> Any:
        seen = op.adjoint(cupy().ones_like(y)).clip(0.01)
        x = op.start(y).clip(1e-3)
        for _ in range(LUCY_STEPS):
            x = x * op.adjoint(y.clip(0) / op.forward(x).clip(1e-6)) / seen
        return x[crop]

    with torch.device(device), torch.no_grad():
        widths, layers = [5, *[64] * 14, 4], list[torch.nn.Module]()
        for inputs, outputs in itertools.pairwise(widths):
            layers += torch.nn.Conv2d(inputs, outputs, 3, padding=1), torch.nn.ReLU(True)
        network = torch.nn.Sequential(*layers[:-1])
        plain = TorchRegularizer(mfoe.Weights.load("bsd.npz"), 0.1)
        calls: dict[str, Callable[[], Any]] = {
            "FFDNet": partial(network, torch.rand(1, 5, side // 2, side // 2)),
            "one evaluation in plain torch": partial(plain.value_and_grad, torch.rand(side, side)),
            "Richardson-Lucy": lucy,
        }
        found = {f"{name}, ms": milliseconds(call)[0] for name, call in calls.items()}
    return found | {"Richardson-Lucy, psnr": case.score(np.asarray(lucy().get()))}


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--count", action="store_true", help="on the stand-in")
    arguments.add_argument("--only", nargs="*", choices=CASES, help="keep the others' results")
    options = arguments.parse_args()
    name = "gpu_counts" if options.count else "gpu"
    results, cases = saved_results(name, options), options.only or CASES
    if options.count:
        stand_in, shortcuts = (
            importlib.import_module(f"tests.backends.cuda.{m}") for m in ("stand_in", "shortcuts")
        )
        with tempfile.TemporaryDirectory() as folder:
            library = stand_in.build(Path(folder))
            with stand_in.in_place_of_cupy(library), shortcuts.shortcuts(library):
                results |= {case: counted(CASES[case]()) for case in cases}
        return write_results(name, results, options)
    try:
        cuda = require("cupy", "cuda").cuda
        card = cuda.runtime.getDeviceProperties(cuda.Device().id)["name"].decode()
    except (ImportError, RuntimeError) as error:
        raise SystemExit(f"this needs a CUDA device and CuPy, or --count: {error}") from None
    results |= {"gpu": card, "cupy": cupy().__version__}
    results |= {case: clocked(CASES[case]()) for case in cases}
    results |= {f"peers at {side}": peers(side, "cuda") for side in (512, 2048)}
    write_results(name, results, options)


if __name__ == "__main__":
    main()
