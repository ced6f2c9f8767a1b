"""Runs a network's layers in the compiled module, on arrays whose planes lie last in memory."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.backends.threads import get_num_threads
from mfoe.model.guide import ACTIVATED, Network

ROOM = 16  # the kernel takes outputs in multiples of this
# The weights' transform in Winograd's F(4x4, 3x3), at the points 0, 1, -1, 2, -2 and infinity.
WINOGRAD = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
QUARTERS = [np.s_[:, :, i::2, j::2] for i, j in itertools.product(range(2), repeat=2)]


class NativeLayers:
    """Serves as `mfoe.model.guide.Layers`. It keeps the weights as the kernel takes them."""

    def __init__(self, kernel: Callable[..., None], network: Network) -> None:
        self.kernel, self.network, self.parts = kernel, network, cache(self._parts)

    def __call__(self, x: Host, *names: str, onto: Host | None = None) -> Host:
        for name in names[:-1]:
            x = self._layer(name, x, None)
        return self._layer(names[-1], x, onto)

    def _layer(self, name: str, x: Host, onto: Host | None) -> Host:
        zoom = 0.5 if name.startswith("down") else 2 if name.startswith("up") else 1
        images, planes = len(x), len(self.network[name]) // (4 if zoom == 2 else 1)
        sides = [int(zoom * side) for side in x.shape[2:]]
        if onto is not None:
            out = onto
        elif name == "fields":  # as the regularizer takes them
            out = np.empty((images, planes, *sides), x.dtype)
        else:
            out = np.empty((images, *sides, planes), x.dtype).transpose(0, 3, 1, 2)
        for k, weights in enumerate(self.parts(name, x.dtype)):
            source, target = (
                x[QUARTERS[k]] if zoom < 1 else x,
                out[QUARTERS[k]] if zoom > 1 else out,
            )
            adds = onto is not None or (zoom < 1 and k > 0)
            self.kernel(get_num_threads(), source, *weights, name in ACTIVATED, adds, target)
        return out

    def _parts(self, name: str, dtype: np.dtype[Any]) -> list[tuple[Host, Host]]:
        """A layer that changes the scale is one layer for each of the `QUARTERS`."""
        weight, bias = (self.network[key].astype(dtype) for key in (name, f"{name}_bias"))
        if name.startswith("down"):
            return [_packed(weight[:, k::4], bias / 4) for k in range(4)]
        if name.startswith("up"):
            return [_packed(weight[k::4], bias[k::4]) for k in range(4)]
        return [_packed(weight, bias)]


def _packed(weight: Host, bias: Host) -> tuple[Host, Host]:
    """Return the weight as (taps, inputs, outputs), and the bias, both with room for outputs."""
    outputs, inputs, size, _ = weight.shape
    padded = np.zeros((size * size, inputs, -(-outputs // ROOM) * ROOM), weight.dtype)
    padded[..., :outputs] = weight.transpose(2, 3, 1, 0).reshape(-1, inputs, outputs)
    if size == 3:
        padded = np.einsum("ij,jkl->ikl", np.kron(WINOGRAD, WINOGRAD).astype(weight.dtype), padded)
    return padded, np.concatenate([bias, np.zeros(-outputs % ROOM, bias.dtype)])
