"""The starter: a small network with the guide's layers, whose guess begins a denoising.

A narrow one only saves steps, and serves all weights with as many channels. The guess of a wide one
is the pilot of a guide for any noise. Arrays have the axes (images, channels, height, width).
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

from mfoe._util.arrays import Array, like, namespace, smooth
from mfoe.model import guide
from mfoe.model.network import TrainedNetwork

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


class Starter(TrainedNetwork):
    """A trained denoiser."""

    MARK = "picture"

    def __call__(self, y: Array, sigma: Array, run: Runner = guide.banded) -> Array:
        """Return the guess for images on the unit scale, each with a `sigma`, on host or device."""
        xp, planes = namespace(y), picture(y, sigma)
        found = noise(run(self.layers), planes, y.shape[2:])
        # Its biases would leave a pattern on a blank image.
        varied = xp.max(y, axis=(1, 2, 3), keepdims=True) > xp.min(y, axis=(1, 2, 3), keepdims=True)
        return xp.where(varied, y - found * like(sigma[:, None, None, None], y), y)


@cache
def shipped(channels: int, pilot: bool = False) -> Starter:
    """Return a starter that comes with the package: the narrow one, or that for a `pilot`."""
    return Starter.load(Path(__file__).with_name(f"{FILES[channels]}{'-pilot' * pilot}.npz"))
