"""Times each CUDA kernel beside the plain code that it replaces, and the cone beside LEAP's."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skimage.data

import mfoe
from benchmarks.common import parser, write_results
from mfoe._util.arrays import Array
from mfoe.backends.cuda.cone import CudaCone
from mfoe.backends.cuda.fused import Fused
from mfoe.backends.cuda.launch import cupy
from mfoe.backends.planes import Planes
from mfoe.backends.portable import Portable
from mfoe.model import guide
from mfoe.operators import ConeBeam

# As published for an H100, at 256^3 with 256 views (github.com/cabouman/mbirtorch_plans).
LEAP_MS = {"forward": 26, "adjoint": 16}

#: The plain way to a result, and the kernel's.
Pair = tuple[Callable[[], Array], Callable[[], Array]]


def compared(pair: Pair, repeats: int) -> dict[str, float]:
    """Return both mean times, after a call that compiles, and how far the results lie apart."""
    times, wait = {}, cupy().cuda.Device().synchronize
    plain, found = (call().get().astype(float) for call in pair)
    for name, call in zip(("plain_ms", "kernel_ms"), pair, strict=True):
        started = time.perf_counter()
        for _ in range(repeats):
            call()
        wait()
        times[name] = 1e3 * (time.perf_counter() - started) / repeats
    return times | {"error": float(np.linalg.norm(found - plain) / np.linalg.norm(plain))}


def on_images(name: str, side: int) -> dict[str, Pair]:
    """Return the work of some guided weights on a photograph. `side` is a multiple of 8."""
    weights, rng, fused = mfoe.Weights.load(name), np.random.default_rng(0), Fused()
    (groups, members, channels), half = weights.filters.shape[:3], side // 2
    send = partial(cupy().asarray, dtype=np.float32)
    photo = skimage.data.astronaut().transpose(2, 0, 1)[None, :channels] / 255
    photo = np.tile(photo, (side // 512 + 1,) * 2)[..., :side, :side]
    x, v = send(rng.normal(photo, 0.01)), send(rng.normal(size=photo.shape))
    fields = send(rng.uniform(0.5, 1.5, (1, groups, members + 1, half, half)))
    mu, scales = cupy().asarray(weights.mu([0.1])), cupy().ones(1)
    picture = [("picture", send(rng.normal(size=(1, 8 * channels + 1, half, half))))]
    assert weights.guide is not None
    network = weights.guide.networks["denoising"]

    def gradient(planes: Planes, exact: bool) -> Array:
        return fused.value_and_grad(weights, mu, scales, x, None, planes, exact)[1]

    def both(call: Callable[[Any], Array], ways: tuple[Any, Any] = (Portable(), fused)) -> Pair:
        return partial(call, ways[0]), partial(call, ways[1])

    return {
        "regularizer": both(partial(gradient, Planes()), (True, False)),
        "guided regularizer": both(partial(gradient, Planes(fields)), (True, False)),
        "network": both(lambda way: guide.logits(way.layers(network), picture, (half, half))),
        "energies": both(lambda way: way.energies(weights, x)),
        "field derivatives": both(lambda way: way.field_derivatives(weights, mu, fields, x, v)),
    }


def on_a_cone(side: int) -> dict[str, Pair]:
    """Return the projections of a cube, with as many views, rows and columns as its side."""
    angles, shape = np.arange(side) * 2 * np.pi / side, (side, side, side)
    op = ConeBeam(shape, angles, shape[1:], source_to_axis=2 * side, source_to_detector=4 * side)
    x = cupy().asarray(np.random.default_rng(0).random((1, *shape), np.float32))
    plain, columns = CudaCone(op._cone(), x, by_columns=False), CudaCone(op._cone(), x)
    return {
        "forward": (partial(plain.forward, x), partial(columns.forward, x)),
        "adjoint": (partial(plain.adjoint, x), partial(columns.adjoint, x)),
    }


def measure(side: int = 512, cone_side: int = 256, repeats: int = 20) -> dict[str, Any]:
    """Return the times and the errors on the current device."""
    parts = {
        f"grey {side}": partial(on_images, "general.npz", side),
        f"colour {side}": partial(on_images, "general-color.npz", side),
        f"cone {cone_side}": partial(on_a_cone, cone_side),
    }
    return {
        part: {name: compared(pair, repeats) for name, pair in make().items()}
        for part, make in parts.items()
    }


def main() -> None:
    options = parser(__doc__, data=False).parse_args()
    try:
        name = cupy().cuda.runtime.getDeviceProperties(cupy().cuda.Device().id)["name"].decode()
    except (ImportError, RuntimeError) as error:
        raise SystemExit(f"this benchmark needs a CUDA device and CuPy: {error}") from None
    results = {"gpu": name, "cupy": cupy().__version__, **measure()}
    write_results("gpu_kernels", results | {"LEAP's cone 256 on an H100, ms": LEAP_MS}, options)


if __name__ == "__main__":
    main()
