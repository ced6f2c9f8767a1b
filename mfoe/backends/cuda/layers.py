"""The networks' layers on tensor cores. The scheme is explained in ``tensor_layer.cu``.

What one layer hands to the next has the usual axes, but is a view of halves with the planes last,
and with planes of zeros added. The last layer, ``fields``, gives plain float32.
"""

import math
from collections.abc import Iterable

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.constants import ByIdentity, constant
from mfoe.backends.cuda import trial
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy, has_tensor_cores
from mfoe.model import guide

BUNDLE, PIXEL_TILES = 32, 4
PROGRAM = Program("tensor_layer.cu", np.dtype("f"), (("pixel_tiles", PIXEL_TILES),), threads=128)
TOLERANCE = 1e-2  # of its trial, in which 17 layers are off by 1e-3 of their largest output


def serves(x: Array) -> bool:
    """Tell whether the kernel takes a layer's input, and is right on its device."""
    if x.dtype == np.float16:
        return True
    return has_tensor_cores(x) and trial.passes(PROGRAM, _self_test, TOLERANCE)


def on_tensor_cores(network: guide.Network) -> guide.Layers:
    """Return layers that take a launch each, and add in place."""

    def layers(x: Array, *names: str, onto: Array | None = None) -> Array:
        x = x if x.dtype == np.float16 else _in_halves(x)
        for name in names[:-1]:
            x = _layer(network, name, x, None)
        return _layer(network, names[-1], x, onto)

    return layers


def _halves(images: int, bundles: int, height: int, width: int) -> Array:
    return cupy().empty((images, height, width, BUNDLE * bundles), np.float16).transpose(0, 3, 1, 2)


def _in_halves(x: Array) -> Array:
    images, planes, height, width = x.shape
    out = _halves(images, blocks_for(planes, BUNDLE), height, width)
    operands = cupy().ascontiguousarray(x), planes, height * width, out.size // 8
    PROGRAM.launch("pack_planes", blocks_for(out.size // 8, PROGRAM.threads), *operands, out)
    return out


def _layer(network: guide.Network, name: str, x: Array, onto: Array | None) -> Array:
    key, (step, zoom) = ByIdentity(network), _step_and_zoom(name)
    weights = constant(x, _weights, key, name)
    bias = constant(x, _bias, key, name, dtype=np.float32)
    bundles, size, _, inputs = weights.shape[:4]
    images, height, width = x.shape[0], x.shape[2] // step, x.shape[3] // step
    outputs, planes = bundles // zoom**2, len(network[name]) * (name == "fields")
    if planes:
        out = cupy().empty((images, planes, height, width), np.float32)
    else:
        out = _halves(images, outputs, zoom * height, zoom * width) if onto is None else onto
    shape = images, planes or BUNDLE * outputs, zoom * height, zoom * width
    if x.shape[1] != BUNDLE * inputs or out.shape != shape:
        raise ValueError(f"the layer '{name}' does not fit what it is given")
    assert onto is None or (onto is out and onto.dtype == np.float16)

    taps = size, step, (size - 1) // 2, zoom
    ending = name in guide.ACTIVATED, onto is not None, planes
    layer = by_value((images, height, width, *taps, inputs, outputs, *ending), np.int32)
    pitches = by_value((x.strides[0] // 16, x.strides[2] // 16), np.int64)
    blocks = bundles * blocks_for(images * height * width, PROGRAM.threads // 2 * PIXEL_TILES)
    PROGRAM.launch("tensor_layer", blocks, layer, pitches, x, weights, bias, out)
    return out


def _step_and_zoom(name: str) -> tuple[int, int]:
    return 1 + name.startswith("down"), 1 + name.startswith("up")


def _in_bundles(values: Host, name: str) -> Host:
    """Order a layer's outputs by their pixel, and fill each pixel's up to whole bundles."""
    phases = values.reshape(-1, _step_and_zoom(name)[1] ** 2, *values.shape[1:])
    padded = np.pad(phases, [(0, -len(phases) % BUNDLE)] + [(0, 0)] * values.ndim)
    return padded.swapaxes(0, 1).reshape(-1, *values.shape[1:])


def _bias(network: ByIdentity, name: str) -> Host:
    return _in_bundles(network.value[f"{name}_bias"], name)


def _weights(network: ByIdentity, name: str) -> Host:
    """Return a layer's weight in the order in which the lanes read it."""
    weight = _in_bundles(network.value[name], name)
    if _step_and_zoom(name)[0] == 2:
        weight = weight.reshape(len(weight), -1, 2, 2)
    weight = np.pad(weight, [(0, 0), (0, -weight.shape[1] % BUNDLE), (0, 0), (0, 0)])
    outputs, inputs, size, _ = weight.shape
    shape = outputs // BUNDLE, size, size, inputs // BUNDLE, 4, 8, 4, 8
    o, i, j, c, n, g, t, e = np.indices(shape, sparse=True)
    return weight[BUNDLE * o + 8 * (g // 2) + 2 * n + g % 2, BUNDLE * c + 8 * t + e, i, j]


def _self_test() -> Iterable[tuple[Array, Host]]:
    rng, network = np.random.default_rng(0), {}
    for name, shape in guide.layer_shapes("inverse", 7, 4, 1, (34, 8, 8, 32)).items():
        network[name] = rng.standard_normal(shape) / math.sqrt(math.prod(shape[1:]))
        network[f"{name}_bias"] = rng.normal(0, 0.1, shape[0])
    x = rng.standard_normal((2, 9, 4, 12), np.float32)
    found = guide.logits(on_tensor_cores(network), [("picture", cupy().asarray(x))], (3, 11))
    return [(found, guide.logits(guide.banded(network), [("picture", x)], (3, 11)))]
