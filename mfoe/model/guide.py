"""The guide: a small network that sets the experts' strength for each 2x2 block of pixels.

From a first solve, the pilot, it predicts d + 1 fields for each group: a scale m for each filter
and a factor a for mu. The second energy has psi(m * W x; a mu) in place of psi(W x; mu).
Arrays have the axes (images, planes, height, width).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace

LARGEST_SCALE, LARGEST_FACTOR = 1.5, 6.0  # of m, and of a
MULTIPLE = 8  # of the sides that the network takes
TASKS = "denoising", "inverse"  # each has a network of its own
BAND = 1 << 19  # the most numbers that a convolution gathers at once

#: A layer's weight, (outputs, inputs, size, size), is under its name, and its bias under name_bias.
Network = Mapping[str, Host]


class Layer(Protocol):
    """Applies a network's convolution `name`, with zeros beyond the frame."""

    def __call__(
        self, name: str, x: Array, onto: Array | None = None, activate: bool = False
    ) -> Array:
        """Return the result, through x sigmoid(x) if `activate`, or added to `onto`."""


def layer_shapes(
    groups: int, members: int, channels: int, widths: tuple[int, ...]
) -> dict[str, tuple[int, int, int, int]]:
    """Return the shape of each weight. `widths` are for 2, 4 and 8 pixels, and for the head."""
    fine, middle, coarse, head = widths
    sizes = {
        "picture": (fine, 8 * channels + 1, 3),
        "energies0": (fine, groups * members, 1),
        "energies1": (fine, groups * members, 1),
        "down1": (middle, 4 * fine, 1),
        "down2": (coarse, 4 * middle, 1),
        "up2": (4 * middle, coarse, 1),
        "up1": (4 * fine, middle, 1),
        "head": (head, fine, 1),
        "fields": (groups * (members + 1), head, 1),
    }
    for block, width in zip("abcde", (fine, middle, coarse, middle, fine), strict=True):
        sizes |= {f"{block}{half}": (width, width, 3) for half in (1, 2)}
    return {name: (outputs, inputs, size, size) for name, (outputs, inputs, size) in sizes.items()}


def logits(
    layer: Layer, picture: Array, energies: Iterable[Array], blocks: tuple[int, ...]
) -> Array:
    """Run the U-shaped network, and keep this many `blocks` down and across."""

    def block(name: str, x: Array) -> Array:
        return layer(f"{name}2", layer(f"{name}1", x, activate=True), onto=x)

    fine = layer("picture", picture)
    for number, planes in enumerate(energies):
        fine = layer(f"energies{number}", planes, onto=fine)
        del planes
    fine = block("a", fine)
    middle = block("b", layer("down1", unshuffled(fine)))
    coarse = block("c", layer("down2", unshuffled(middle)))
    middle = block("d", middle + _shuffled(layer("up2", coarse)))
    fine = block("e", fine + _shuffled(layer("up1", middle)))
    del middle, coarse
    fine = layer("head", fine[..., : blocks[0], : blocks[1]], activate=True)
    return layer("fields", fine)


def bounded(logit: Array, largest: Array) -> Array:
    """Return fields between 0 and `largest`, which are 1 where `logit` is 0."""
    xp = namespace(logit)
    return largest / (1 + (largest - 1) * xp.exp(-xp.clip(logit, -8.0, 16.0)))


def ceilings(members: int) -> Host:
    """Return the `largest` of each of a group's fields, to broadcast against them."""
    return np.array([LARGEST_SCALE] * members + [LARGEST_FACTOR])[:, None, None]


def unshuffled(x: Array) -> Array:
    """Turn each 2x2 block into four planes."""
    xp, (images, _, height, width) = namespace(x), x.shape
    blocks = xp.reshape(x, (images, -1, height // 2, 2, width // 2, 2))
    return xp.reshape(
        xp.permute_dims(blocks, (0, 1, 3, 5, 2, 4)), (images, -1, height // 2, width // 2)
    )


def _shuffled(x: Array) -> Array:
    xp, (images, _, height, width) = namespace(x), x.shape
    blocks = xp.permute_dims(xp.reshape(x, (images, -1, 2, 2, height, width)), (0, 1, 4, 2, 5, 3))
    return xp.reshape(blocks, (images, -1, 2 * height, 2 * width))


@dataclass(frozen=True, eq=False)
class Guide:
    """The parameters of a network for each of `TASKS`."""

    networks: Mapping[str, Network]

    @classmethod
    def from_entries(cls, entries: Mapping[str, Host]) -> "Guide":
        """Undo `entries`. Those that are not a guide's are passed over."""
        networks: dict[str, dict[str, Host]] = {task: {} for task in TASKS}
        for key, values in entries.items():
            task, _, name = key.removeprefix("guide.").partition(".")
            if key.startswith("guide.") and task in networks:
                if values.dtype.kind != "f":
                    raise ValueError(f"'{key}' cannot be {values.dtype}")
                networks[task][name] = values
        return cls(networks)

    def entries(self) -> dict[str, Host]:
        """Return the arrays, by their names in a weights file."""
        pairs = ((task, item) for task in TASKS for item in self.networks[task].items())
        return {f"guide.{task}.{name}": values for task, (name, values) in pairs}

    def check(self, groups: int, members: int, channels: int) -> None:
        """Raise a ValueError unless the networks are whole, and fit these filters."""
        for task in TASKS:
            network = self.networks.get(task, {})
            for name, shape in layer_shapes(groups, members, channels, widths_of(network)).items():
                for key, wanted in (name, shape), (f"{name}_bias", shape[:1]):
                    if key not in network or network[key].shape != wanted:
                        raise ValueError(f"'guide.{task}.{key}' must be there, of shape {wanted}")


def widths_of(network: Network) -> tuple[int, ...]:
    """Return what `layer_shapes` takes."""
    names = "picture", "down1", "down2", "head"
    return tuple(max(np.size(network.get(f"{name}_bias", 0)), 1) for name in names)


def banded(network: Network) -> Layer:
    """Return layers that work as matrix products on a few rows at a time, and add in place."""

    def layer(name: str, x: Array, onto: Array | None = None, activate: bool = False) -> Array:
        xp, weight, (images, _, height, width) = namespace(x), network[name], x.shape
        matrix = like(np.moveaxis(weight, 1, 3).reshape(len(weight), -1), x)
        bias = like(network[f"{name}_bias"][:, None], x)
        out = onto
        if out is None:
            out = xp.empty((images, len(weight), height, width), dtype=x.dtype, device=x.device)
        rows = max(BAND // (matrix.shape[1] * width), 1)
        together = max(rows // height, 1)
        for first in range(0, images, together):
            for top in range(0, height, rows):
                part = slice(first, min(first + together, images))
                band = part, slice(None), slice(top, min(top + rows, height)), slice(None)
                result = matrix @ _gathered(x[part, ...], band[2], weight.shape[-1] // 2)
                result += bias
                if activate:
                    result *= (1 + xp.tanh(result / 2)) / 2
                result = xp.reshape(result, (*result.shape[:2], -1, width))
                out[band] = result if onto is None else out[band] + result
        return out

    return layer


def _gathered(x: Array, rows: slice, reach: int) -> Array:
    """Return the neighbourhood of each pixel in some rows, as (images, taps * planes, pixels)."""
    xp, (images, planes, height, width) = namespace(x), x.shape
    count, pixels = rows.stop - rows.start, (rows.stop - rows.start) * width
    if not reach:
        return xp.reshape(x[:, :, rows, :], (images, planes, pixels))
    shape = images, planes, count + 2 * reach, width + 2 * reach
    padded = xp.zeros(shape, dtype=x.dtype, device=x.device)
    top, bottom = max(rows.start - reach, 0), min(rows.stop + reach, height)
    skipped = top - rows.start + reach
    padded[:, :, skipped : skipped + bottom - top, reach:-reach] = x[:, :, top:bottom, :]
    taps = range(2 * reach + 1)
    shifted = [padded[:, :, i : i + count, j : j + width] for i in taps for j in taps]
    return xp.reshape(xp.concat(shifted, axis=1), (images, -1, pixels))
