"""The noise estimator's layers. Training runs the same code on torch's tensors.

Each cell is transformed by itself, and then hears of its neighbours and of the whole plane. So the
network takes any size, and an image's flat parts can speak for its textured ones.
"""

from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfoe._util.arrays import Array, Host, clip, namespace
from mfoe._util.constants import constant
from mfoe.model.estimator.features import FEATURES, STANDARD, Routines
from mfoe.model.network import TrainedNetwork

REACHES = 1, 2, 4  # in cells, of the neighbourhood that each block of layers averages over
HEADS = 4  # weightings of the cells in the means over a plane

#: How the variance changes across the image. Their logits are the first outputs.
LAWS = "even", "photon", "speckle", "field"
# The deviation of the logarithm of the noise's level, below which one level does as well.
UNEVEN = 0.13
#: What else may hold, each with a logit.
TRAITS = "correlated", "row offsets", "column offsets", "rician", "noiseless"
#: The edges of the bands, in cycles a pixel, in which the noise's power is estimated.
BANDS = 0.02, 0.06, 0.12, 0.25
#: Logarithms: the power in each band and in the strongest direction, over the variance, and the
#: kurtosis over a Gaussian's.
SHAPE = "low", "middle", "high", "direction", "tail"


class Outputs(NamedTuple):
    """What the network says of each plane. Variances are logarithms, over the features' unit."""

    variances: Array  #: (planes, rows, columns)
    intact: Array  #: likewise, the logit of a cell's having noise that is neither cut nor clipped
    variance: Array  #: (planes,): the mean over the intact cells
    laws: Array
    traits: Array
    shape: Array
    summary: Array  #: what the last layers read
    strength: Array  #: (planes, 1): the logarithm of a denoiser's best level, over the deviation
    #: (planes, 1): the logarithm of the factor by which the noise's power may well be lower.
    doubt: Array


def layer_shapes(width: int) -> dict[str, tuple[int, int]]:
    """Return the (inputs, outputs) of each layer, which also has a bias under name_bias."""
    shapes = {"first": (FEATURES, width), "second": (width, width), "cells": (width, 2)}
    for block in range(len(REACHES) + 1):
        shapes |= {f"attend{block}": (width, HEADS), f"pool{block}": (3 * width, width)}
    for block in range(len(REACHES)):
        shapes |= {f"mix{block}": (2 * width, width), f"tell{block}": (width, width)}
        shapes |= {f"add{block}": (width, width)}
    outputs = 1 + len(LAWS) + len(TRAITS) + len(SHAPE)
    return shapes | {"plane": (width, outputs), "strength": (width, 1), "doubt": (width, 1)}


def forward(
    layers: Mapping[str, Array], features: Array, brightness: Array, using: Routines = STANDARD
) -> Outputs:
    """Run the network on the `Cells` of some planes."""
    xp, (planes, rows, columns) = namespace(features), brightness.shape
    zero, times = xp.zeros_like(brightness[0, 0, 0]), using.matmul

    def linear(name: str, x: Array) -> Array:
        return times(x, layers[name]) + layers[f"{name}_bias"]

    def rectified(name: str, x: Array) -> Array:
        return xp.maximum(linear(name, x), zero)

    # Means that are weighted by this show what changes with the brightness.
    trend = xp.reshape(brightness, (planes, 1, -1))
    trend = trend - xp.mean(trend, axis=2, keepdims=True)
    trend = trend / (xp.sum(xp.abs(trend), axis=2, keepdims=True) + 1e-6)
    fixed = xp.concat([xp.full_like(trend, 1 / (rows * columns)), trend], axis=1)

    def pooled(block: int, x: Array) -> Array:
        attention = linear(f"attend{block}", x).mT
        attention = xp.exp(attention - xp.max(attention, axis=2, keepdims=True))
        attention = attention / xp.sum(attention, axis=2, keepdims=True)
        parts = xp.permute_dims(xp.reshape(x, (planes, rows * columns, HEADS, -1)), (0, 2, 1, 3))
        means = times(attention[:, :, None, :], parts), times(fixed, x)
        means = xp.concat([xp.reshape(mean, (planes, 1, -1)) for mean in means], axis=2)
        return rectified(f"pool{block}", means)

    x = linear("second", rectified("first", xp.reshape(features, (planes, rows * columns, -1))))
    for block, reach in enumerate(REACHES):
        down, across = (constant(x, _averaging, side, reach) for side in (rows, columns))
        near = xp.reshape(
            times(down, xp.reshape(x, (planes, rows, -1))), (planes, rows, columns, -1)
        )
        both = xp.concat([x, xp.reshape(times(across, near), x.shape)], axis=2)
        hidden = linear(f"mix{block}", both) + linear(f"tell{block}", pooled(block, x))
        x = x + linear(f"add{block}", xp.maximum(hidden, zero))

    cells = xp.reshape(linear("cells", x), (planes, rows, columns, 2))
    variances, intact = clip(cells[..., 0], -20.0, 20.0), cells[..., 1]
    # One product for each plane rounds alike, however many planes there are.
    summary = pooled(len(REACHES), x)
    whole, *last = (linear(name, summary)[:, 0, :] for name in ("plane", "strength", "doubt"))
    weights = sigmoid(intact) + 1e-6
    mean = xp.sum(weights * xp.exp(variances), axis=(1, 2)) / xp.sum(weights, axis=(1, 2))
    traits, shape = 1 + len(LAWS), 1 + len(LAWS) + len(TRAITS)
    parts = whole[:, 1:traits], whole[:, traits:shape], whole[:, shape:]
    return Outputs(variances, intact, xp.log(mean) + whole[:, 0], *parts, summary[:, 0, :], *last)


def sigmoid(logit: Array) -> Array:
    """Return the probability."""
    return namespace(logit).tanh(logit / 2) / 2 + 0.5


@lru_cache(maxsize=32)
def _averaging(cells: int, reach: int) -> Host:
    weights = np.exp(-(np.subtract.outer(*[np.arange(cells)] * 2) ** 2) / (2 * reach**2))
    weights[weights < 1e-4] = 0  # subnormal numbers are slow
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


class Estimator(TrainedNetwork):
    """The trained estimator."""

    MARK = "doubt"

    def like(self, model: Array) -> Mapping[str, Array]:
        """Return the layers on the device of `model`, and in its precision."""
        return {name: constant(model, Estimator._layer, self, name) for name in self.layers}

    def _layer(self, name: str) -> Host:
        return self.layers[name]


@cache
def shipped() -> Estimator:
    """Return the estimator that comes with the package."""
    return Estimator.load(Path(__file__).with_name("noise.npz"))
