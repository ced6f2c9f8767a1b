"""Times the CUDA kernels, against the portable path on the same GPU and the native CPU kernel."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import skimage.data

import mfoe
from benchmarks.common import add_noise, parser, psnr, timed, write_results
from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.operators import MRI, Blur, Operator, ParallelBeam, column_mask

REPEATS = 3


def problems(image: Host) -> dict[str, tuple[Host, Operator | None]]:
    """Return the measurements and the operator of each task."""
    shape, taps = (image.shape[0], image.shape[1]), np.hanning(11)
    operators = {
        "deblurring": (Blur(np.outer(taps, taps) / taps.sum() ** 2, shape), 0.01),
        "mri": (MRI(column_mask(shape, 4, 0.08), real=True), 0.01),
        "ct": (ParallelBeam(shape, np.arange(60) * np.pi / 60), 0.2),
    }
    measured = {
        name: (add_noise(op.forward(image), noise, 0), op)
        for name, (op, noise) in operators.items()
    }
    return {"denoising": (add_noise(image, 0.1, 0), None), **measured}


def measure(
    image: Host, weights: str, send: Callable[[Host], Array], wait: Callable[[], None]
) -> dict[str, Any]:
    """Return times and scores on the device that `send` copies to, and that `wait` waits for."""

    def clock(function: Callable[[], Any]) -> tuple[float, Any]:
        def finished() -> Any:
            result = function()
            wait()
            return result

        finished()  # compiles the kernels, and plans the FFTs
        return timed(finished, REPEATS)

    regularizer, x = mfoe.Regularizer(weights), send(image)
    results: dict[str, Any] = {
        "value_and_grad_ms": 1e3 * clock(partial(regularizer.value_and_grad, x))[0],
        "hvp_ms": 1e3 * clock(partial(regularizer.hvp, x, x))[0],
    }
    for name, (y, op) in problems(image).items():
        seconds, result = clock(partial(mfoe.minimize, send(y), op, weights))
        found = result.x if isinstance(result.x, np.ndarray) else result.x.get()
        score = psnr(found, image)
        results[name] = {"seconds": seconds, "evaluations": result.evaluations, "psnr": score}
    return results


def main() -> None:
    options = parser(__doc__, data=False).parse_args()
    try:
        cupy = require("cupy", "cuda")
        name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    except (ImportError, RuntimeError) as error:
        raise SystemExit(f"this benchmark needs a CUDA device and CuPy: {error}") from None
    image = skimage.data.camera() / np.float32(255)
    on_gpu = partial(measure, image, options.weights, cupy.asarray, cupy.cuda.Device().synchronize)
    results = {"gpu": name, "cupy": cupy.__version__, "shape": image.shape, "fused": on_gpu()}
    with mock.patch.dict(os.environ, MFOE_BACKEND="portable"):
        results["portable"] = on_gpu()
    results["cpu"] = measure(image, options.weights, np.asarray, lambda: None)
    write_results("gpu", results, options)


if __name__ == "__main__":
    main()
