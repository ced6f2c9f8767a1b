"""The starter: a small network with the guide's layers, whose guess begins a denoising.

A narrow one only saves steps, and serves all weights with as many channels. The guess of a wide one
is the pilot of a guide for any noise. Arrays have the axes (images, channels, height, width).
"""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, like, namespace, smooth
from mfoe._util.atomic import atomic_path
from mfoe.model import guide

FILES = {1: "grey", 3: "colour"}
LINEAR = 4.0  # times sigma: detail beyond this is compressed

Runner = Callable[[guide.Network], guide.Layers]  #: as a back end's `layers` is


def layer_shapes(channels: int, widths: tuple[int, ...]) -> dict[str, tuple[int, int, int, int]]:
    """Return the shape of each weight, for `widths` as the guide has them."""
    shapes = guide.layer_shapes("denoising", 1, 1, channels, widths)
    shapes["picture"] = widths[0], 4 * channels + 1, 3, 3
    shapes["fields"] = 4 * channels, widths[-1], 1, 1
    return {name: shape for name, shape in shapes.items() if not name.startswith("energies")}


def picture(y: Array, sigma: Array) -> Array:
    """Return what the network reads: y's detail in units of sigma, and a plane with sigma."""
    xp, blocks = namespace(y), guide.unshuffled(guide.padded(y))
    sides, column = blocks.shape[2:], sigma[:, None, None, None]
    blocks = xp.reshape(blocks, (*y.shape[:2], 4, *sides))
    detail = blocks - smooth(smooth(smooth(xp.mean(blocks, axis=2))))[:, :, None, :, :]
    detail = xp.asinh(xp.reshape(detail, (y.shape[0], -1, *sides)) / like(LINEAR * column, y))
    level = xp.broadcast_to(like(guide.level(column), y), (y.shape[0], 1, *sides))
    return xp.concat([LINEAR * detail, level], axis=1)


def noise(layers: guide.Layers, planes: Array, sides: tuple[int, ...]) -> Array:
    """Return what is to come off an image of these `sides`, over sigma, given its `picture`."""
    found = guide.logits(layers, [("picture", planes)], planes.shape[2:])
    return guide.shuffled(found)[..., : sides[0], : sides[1]]


@dataclass(frozen=True, eq=False)
class Starter:
    """The trained layers, and how they were trained."""

    layers: guide.Network
    training: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, y: Array, sigma: Array, run: Runner = guide.banded) -> Array:
        """Return the guess for images on the unit scale, each with a `sigma`, on host or device."""
        xp, planes = namespace(y), picture(y, sigma)
        found = noise(run(self.layers), planes, y.shape[2:])
        # Its biases would leave a pattern on a blank image.
        varied = xp.max(y, axis=(1, 2, 3), keepdims=True) > xp.min(y, axis=(1, 2, 3), keepdims=True)
        return xp.where(varied, y - found * like(sigma[:, None, None, None], y), y)

    @classmethod
    def load(cls, path: Path) -> "Starter":
        """Read what `save` wrote."""
        with np.load(path) as file:
            layers = {name: file[name].astype(np.float32) for name in set(file) - {"training"}}
            return cls(layers, json.loads(file["training"].item()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a plain ``.npz`` file in half precision, whole or not at all."""
        entries: dict[str, Any] = {name: a.astype(np.float16) for name, a in self.layers.items()}
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **entries, training=json.dumps(dict(self.training)))


@cache
def shipped(channels: int, pilot: bool = False) -> Starter:
    """Return a starter that comes with the package: the narrow one, or that for a `pilot`."""
    return Starter.load(Path(__file__).with_name(f"{FILES[channels]}{'-pilot' * pilot}.npz"))
