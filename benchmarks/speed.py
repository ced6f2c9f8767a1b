"""Time the kernel and a whole denoising against the roofline, PyTorch and other denoisers."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from skimage import data, restoration

import mfoe
from benchmarks.common import add_noise, parser, psnr, timed, write_results
from mfoe import backends
from mfoe._util.arrays import Host
from mfoe.model.potentials import MoreauDifference
from mfoe.solvers.prior import Prior

SIGMA = 25 / 255
FLOP_PER_PIXEL = 2 * 2 * 60 * 11 * 11  # direct convolution with 60 filters, and its adjoint


def matrix_product_rate() -> float:
    """Return the best FLOP/s of NumPy's float32 matrix product."""
    rates = []
    for size in 1024, 2048, 3072:
        matrix = np.ones((size, size), np.float32)
        rates.append(2 * size**3 / timed(partial(np.matmul, matrix, matrix), 4)[0])
    time.sleep(0.5)  # until BLAS's threads stop spinning
    return max(rates)


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end."""
    os.environ["MFOE_BACKEND"] = name
    yield
    del os.environ["MFOE_BACKEND"]


def regrouped(weights: mfoe.Weights, members: int, kind: str = "linf") -> mfoe.Weights:
    """Return the same 60 filters in groups of another size, to time that size."""
    groups = 60 // members
    Q = np.tile(np.eye(members), (groups, 1, 1))
    return replace(
        weights,
        filters=weights.filters.reshape(groups, members, *weights.filters.shape[2:]),
        potential=MoreauDifference(kind, Q, np.full(groups, 20.0)),
        knot_mus=np.repeat(weights.knot_mus[:, :1], groups, axis=1),
    )


def kernel(weights: mfoe.Weights, y: Host, pixel_time: float) -> dict[str, Any]:
    """Return each variant's time, and its share of the roofline in percent."""

    def row(weights: mfoe.Weights, x: Host, hessian: bool = False, repeats: int = 8) -> Any:
        regularizer = mfoe.Regularizer(weights, SIGMA)
        call = partial(regularizer.hvp, x, x) if hessian else partial(regularizer.value_and_grad, x)
        seconds = timed(call, repeats)[0]
        # A Hessian product filters two images, and applies one adjoint.
        roofline = pixel_time * x.size * (1.5 if hessian else 1)
        return {"ms": 1e3 * seconds, "percent": 100 * roofline / seconds}

    patches = y[:176, :176].reshape(4, 44, 4, 44).swapaxes(1, 2).reshape(16, 44, 44)
    rows = {"value and gradient": row(weights, y, repeats=40), "Hessian": row(weights, y, True)}
    rows["float64"] = row(weights, y.astype(np.float64))
    rows["16 patches"] = row(weights, patches, repeats=40)
    rows["16 patches, Hessian"] = row(weights, patches, True, repeats=40)
    for members in 1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60:
        rows[f"d = {members}"] = row(regrouped(weights, members), y)
    rows["l2"] = row(regrouped(weights, 4, "l2"), y)
    for name in backends.numpy_backends()[1:]:
        with backend(name):
            rows[name] = row(weights, y, repeats=3)
    return rows


def import_time() -> float:
    """Return the seconds that importing mfoe adds to importing NumPy."""
    code = (
        "import numpy, time; t = time.perf_counter(); import mfoe; print(time.perf_counter() - t)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def pytorch(weights: mfoe.Weights, y: Host, clean: Host, target: float) -> dict[str, float]:
    """Time one evaluation, and Algorithm 1 until it reaches the PSNR `target`."""
    import torch

    from benchmarks.torch_reference import TorchRegularizer, denoise

    regularizer = TorchRegularizer(weights, SIGMA)
    evaluation = timed(partial(regularizer.value_and_grad, torch.tensor(y)), 2)[0]
    lipschitz = 1 + Prior.at(weights, (1, *y.shape), np.array([SIGMA])).lipschitz()[0]
    started, scores = time.perf_counter(), []
    for x in denoise(regularizer, torch.tensor(y), lipschitz):
        scores.append(psnr(x.numpy(), clean))
        if scores[-1] >= target or len(scores) == 300:
            break
    seconds = time.perf_counter() - started
    return {
        "ms": 1e3 * evaluation,
        "seconds": seconds,
        "psnr": scores[-1],
        "iterations": len(scores),
    }


def other_denoisers(y: Host, clean: Host) -> dict[str, Any]:
    """Time each one at the best of a few settings, judged against the clean image."""
    means = partial(restoration.denoise_nl_means, y, patch_size=5, patch_distance=6, sigma=SIGMA)
    candidates = {
        "TV": [
            partial(restoration.denoise_tv_chambolle, y, weight=c * SIGMA) for c in (0.6, 0.8, 1)
        ],
        "non-local means": [partial(means, h=c * SIGMA) for c in (0.5, 0.65, 0.8)],
    }
    if find_spec("bm3d"):  # not a dependency: its licence is non-commercial
        import bm3d

        candidates["BM3D"] = [partial(bm3d.bm3d, y, SIGMA)]
    rows = {}
    for name, calls in candidates.items():
        score, seconds = max((psnr(x, clean), seconds) for seconds, x in map(timed, calls))
        rows[name] = {"seconds": seconds, "psnr": score}
    return rows


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--quick", action="store_true", help="only the kernel and our own solve")
    arguments.set_defaults(weights="bsd.npz")
    options = arguments.parse_args()
    weights = mfoe.Weights.load(options.weights)
    clean = data.camera()[60:381, 15:496] / np.float32(255)
    y = add_noise(clean, SIGMA, 0)

    rate = matrix_product_rate()
    roofline = FLOP_PER_PIXEL * y.size / rate
    results: dict[str, Any] = {"GFLOP/s": rate / 1e9, "roofline ms": 1e3 * roofline}
    results["kernel"] = kernel(weights, y, roofline / y.size)
    seconds, result = timed(partial(mfoe.minimize, y, weights=weights), 5)
    score = psnr(result.x, clean)
    converged = psnr(mfoe.solve(y.astype(np.float64), weights=weights, tol=1e-7), clean)
    results["solve"] = {
        "seconds": seconds,
        "rooflines": seconds / roofline,
        "evaluations": result.evaluations,
        "psnr": score,
        "converged psnr": converged,
    }
    results["import seconds"] = import_time()
    if not options.quick:
        results["others"] = other_denoisers(y, clean)
        # A solve that stops early can score above the minimum, which is all that PyTorch can reach.
        results["PyTorch"] = pytorch(weights, y, clean, min(score, converged) - 0.01)
        results["times as fast as PyTorch"] = results["PyTorch"]["seconds"] / seconds
    write_results("speed-quick" if options.quick else "speed", results, options)


if __name__ == "__main__":
    main()
