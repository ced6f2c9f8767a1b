"""The guide: a small network that sets the experts' strength for each 2x2 block of pixels.

From a first solve, the pilot, it predicts d + 1 fields for each group: a scale m for each filter
and a factor a for mu. The second energy has psi(m * W x; a mu) in place of psi(W x; mu).
Arrays have the axes (images, planes, height, width).
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from mfoe._util.arrays import Array, Host, clip, mirror, namespace
from mfoe._util.constants import ByIdentity, constant

LARGEST_SCALE, LARGEST_FACTOR = 1.5, 6.0  # of m, and of a
MULTIPLE = 8  # of the sides that the network takes
SIGMAS = 0.005, 0.3  # the range that the networks are trained on, and are told of
IMAGE_TASKS = "denoising", "inverse"
TASKS = *IMAGE_TASKS, "volume"  # each may have a network of its own; the last is denoising too
ANY_NOISE = "guide.any_noise"  # the entry that marks it in a file
ACTIVATED = "a1", "b1", "c1", "d1", "e1", "head"
# About how many numbers a layer reads at once: what stays in a cache, and what fills a GPU.
BAND, DEVICE_BAND = 1 << 16, 1 << 23

#: A layer's weight, (outputs, inputs, size, size), is under its name, and its bias under name_bias.
Network = Mapping[str, Host]


class Layers(Protocol):
    """Applies a network's convolutions in turn, with zeros beyond the frame. See `through`."""

    def __call__(self, x: Array, *names: str, onto: Array | None = None) -> Array:
        """Return the result, or its sum with `onto`. Only the first layer may exceed 1x1."""


def layer_shapes(
    task: str, groups: int, members: int, channels: int, widths: tuple[int, ...]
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
    if task == "volume":
        sizes |= {"across": (fine, 12 * channels, 3), "energies2": sizes["energies1"]}
    for block, width in zip("abcde", (fine, middle, coarse, middle, fine), strict=True):
        sizes |= {f"{block}{half}": (width, width, 3) for half in (1, 2)}
    return {name: (outputs, inputs, size, size) for name, (outputs, inputs, size) in sizes.items()}


def logits(layers: Layers, inputs: Iterable[tuple[str, Array]], blocks: tuple[int, ...]) -> Array:
    """Run the U-shaped network on some layers' inputs. Keep this many `blocks` down and across."""

    def block(name: str, x: Array) -> Array:
        return layers(layers(x, f"{name}1"), f"{name}2", onto=x)

    fine = None
    for name, planes in inputs:
        fine = layers(planes, name, onto=fine)
        del planes
    fine = block("a", fine)
    middle = block("b", layers(fine, "down1"))
    middle = block("d", layers(block("c", layers(middle, "down2")), "up2", onto=middle))
    fine = layers(middle, "up1", onto=fine)
    del middle
    return layers(block("e", fine)[..., : blocks[0], : blocks[1]], "head", "fields")


def through(
    name: str, x: Array, convolve: Callable[[Array], Array], silu: Callable[[Array], Array]
) -> Array:
    """Apply a layer, given its convolution and the function x sigmoid(x)."""
    if name.startswith("down"):
        return convolve(unshuffled(x))
    if name.startswith("up"):
        return shuffled(convolve(x))
    return silu(convolve(x)) if name in ACTIVATED else convolve(x)


def bounded(logit: Array, largest: Array) -> Array:
    """Return fields between 0 and `largest`, which are 1 where `logit` is 0."""
    xp = namespace(logit)
    return largest / (1 + (largest - 1) * xp.exp(-clip(logit, -8.0, 16.0)))


def ceilings(members: int) -> Host:
    """Return the `largest` of each of a group's fields, to broadcast against them."""
    return np.array([LARGEST_SCALE] * members + [LARGEST_FACTOR])[:, None, None]


def padded(images: Array) -> Array:
    """Mirror images out to sides that the network takes."""
    for axis in 2, 3:
        images = mirror(images, axis, 0, -images.shape[axis] % MULTIPLE)
    return images


def level(sigma: Array) -> Array:
    """Return what a network is told of sigma."""
    return namespace(sigma).log(clip(sigma, *SIGMAS) / 0.07)


def unshuffled(x: Array) -> Array:
    """Turn each 2x2 block into four planes."""
    xp, (images, _, height, width) = namespace(x), x.shape
    blocks = xp.reshape(x, (images, -1, height // 2, 2, width // 2, 2))
    return xp.reshape(
        xp.permute_dims(blocks, (0, 1, 3, 5, 2, 4)), (images, -1, height // 2, width // 2)
    )


def shuffled(x: Array) -> Array:
    """Undo `unshuffled`."""
    xp, (images, _, height, width) = namespace(x), x.shape
    blocks = xp.permute_dims(xp.reshape(x, (images, -1, 2, 2, height, width)), (0, 1, 4, 2, 5, 3))
    return xp.reshape(blocks, (images, -1, 2 * height, 2 * width))


@dataclass(frozen=True, eq=False)
class Guide:
    """The parameters of a network for each of some of the `TASKS`."""

    networks: Mapping[str, Network]
    #: Whether they were trained on every kind of noise, and in denoising on the starter's pilots.
    any_noise: bool = False
    #: The layers of the starter whose guess they read then, if it is not the shipped one.
    pilot: Network | None = None

    @classmethod
    def from_entries(cls, entries: Mapping[str, Host]) -> "Guide":
        """Undo `entries`. Those that are not a guide's are passed over."""
        networks: dict[str, dict[str, Host]] = {task: {} for task in TASKS}
        pilot: dict[str, Host] = {}
        owners = {f"guide.{task}": layers for task, layers in networks.items()} | {"pilot": pilot}
        for key, values in entries.items():
            owner, _, name = key.rpartition(".")
            if owner in owners:
                if values.dtype.kind != "f":
                    raise ValueError(f"'{key}' cannot be {values.dtype}")
                owners[owner][name] = values
        held = {task: layers for task, layers in networks.items() if layers}
        return cls(held, ANY_NOISE in entries, pilot or None)

    def entries(self) -> dict[str, Host]:
        """Return the arrays, by their names in a weights file."""
        pairs = (
            (task, item) for task, network in self.networks.items() for item in network.items()
        )
        marks = {ANY_NOISE: np.ones((), bool)} if self.any_noise else {}
        marks |= {f"pilot.{name}": values for name, values in (self.pilot or {}).items()}
        return marks | {f"guide.{task}.{name}": values for task, (name, values) in pairs}

    def task(self, denoising: bool, ndim: int) -> str | None:
        """Return the task whose network suits a problem, if there is one."""
        wanted = ["volume"] * (ndim == 3) + ["denoising"] if denoising else ["inverse"]
        return next((task for task in wanted if task in self.networks), None)

    def check(self, groups: int, members: int, channels: int) -> None:
        """Raise a ValueError unless the networks are whole, and fit these filters."""
        for task, network in (self.networks or {TASKS[0]: {}}).items():
            shapes = layer_shapes(task, groups, members, channels, widths_of(network))
            check_layers(f"guide.{task}", network, shapes)


def check_layers(owner: str, network: Network, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Raise a ValueError unless each layer and its bias are there."""
    for name, shape in shapes.items():
        for key, wanted in (name, shape), (f"{name}_bias", shape[:1]):
            if key not in network or network[key].shape != wanted:
                raise ValueError(f"'{owner}.{key}' must be there, of shape {wanted}")


def widths_of(network: Network) -> tuple[int, ...]:
    """Return what `layer_shapes` takes."""
    names = "picture", "down1", "down2", "head"
    return tuple(max(np.size(network.get(f"{name}_bias", 0)), 1) for name in names)


def banded(network: Network) -> Layers:
    """Return layers that work as matrix products on a few rows at a time, and add in place."""

    def layers(x: Array, *names: str, onto: Array | None = None) -> Array:
        xp, (images, planes, height, width) = namespace(x), x.shape
        zoom = 0.5 if names[0].startswith("down") else 2 if names[0].startswith("up") else 1
        steps = [(name, partial(_convolve, *_matrices(network, name, x))) for name in names]
        reach, out = network[names[0]].shape[-1] // 2, onto
        if out is None:
            shape = images, len(network[names[-1]]), int(zoom * height), int(zoom * width)
            out = xp.empty(shape, dtype=x.dtype, device=x.device)
        size = BAND if isinstance(x, np.ndarray) else DEVICE_BAND
        rows = 2 * max(size // (2 * planes * width), 2)
        together = max(rows // height, 1)
        for first, top in itertools.product(range(0, images, together), range(0, height, rows)):
            part, bottom = slice(first, min(first + together, images)), min(top + rows, height)
            band = _with_margin(x[part, ...], top, bottom, reach)
            for name, convolve in steps:
                band = through(name, band, convolve, _silu)
            place = part, slice(None), slice(int(zoom * top), int(zoom * bottom)), slice(None)
            out[place] = band if onto is None else out[place] + band
        return out

    return layers


def _matrices(network: Network, name: str, x: Array) -> tuple[Array, Array]:
    """Return a layer's weight as a matrix for each row of taps, and its bias, on x's device."""
    key = ByIdentity(network)
    return constant(x, _rows_of_taps, key, name), constant(x, _bias, key, name)


def _rows_of_taps(network: ByIdentity, name: str) -> Array:
    weight = network.value[name].transpose(2, 0, 3, 1)
    return weight.reshape(*weight.shape[:2], -1)


def _bias(network: ByIdentity, name: str) -> Array:
    return network.value[f"{name}_bias"][:, None]


def _with_margin(x: Array, top: int, bottom: int, reach: int) -> Array:
    """Return some rows, with `reach` more pixels all round."""
    xp, (images, planes, height, width) = namespace(x), x.shape
    if not reach:
        return x[:, :, top:bottom, :]
    shape = images, planes, bottom - top + 2 * reach, width + 2 * reach
    padded = xp.zeros(shape, dtype=x.dtype, device=x.device)
    first, last = max(top - reach, 0), min(bottom + reach, height)
    padded[:, :, first - top + reach : last - top + reach, reach:-reach] = x[:, :, first:last, :]
    return padded


def _convolve(matrices: Array, bias: Array, x: Array) -> Array:
    """Correlate where all the taps fit. Only shifts along the rows need a copy."""
    xp, size = namespace(x), matrices.shape[0]
    height, width = (side - size + 1 for side in x.shape[2:])
    shifted = x if size == 1 else xp.concat([x[..., j : j + width] for j in range(size)], axis=1)
    shifted = xp.reshape(shifted, (*shifted.shape[:2], -1))
    result = matrices[0, ...] @ shifted[..., : height * width]
    for i in range(1, size):
        result += matrices[i, ...] @ shifted[..., i * width : (i + height) * width]
    result += bias
    return xp.reshape(result, (*result.shape[:2], height, width))


def _silu(x: Array) -> Array:
    x *= 0.5
    result = namespace(x).tanh(x)
    result *= x
    result += x
    return result
