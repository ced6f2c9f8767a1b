"""One of the guide's networks as a torch module. `mfoe.model.guide` defines what it computes."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mfoe._util.arrays import Array, Host
from mfoe.model import guide
from mfoe.model.weights import Weights
from mfoe.solvers.guidance import Inputs, inputs, pair_inputs
from training.capping import cap_examples


class Convolutions(nn.Module):
    """The layers that `guide.logits` runs. They start at random, but with an output of 0."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], seed: int) -> None:
        super().__init__()
        self.layers, generator = nn.ParameterDict(), torch.Generator().manual_seed(seed)
        for name, shape in shapes.items():
            # What is added to something else starts small.
            gain = 0 if name == "fields" else 0.3 if name[1:] == "2" or "up" in name else 1
            gain /= math.sqrt(math.prod(shape[1:]) * (3 if "energies" in name else 1))
            self.layers[name] = gain * torch.randn(shape, generator=generator)
            self.layers[f"{name}_bias"] = torch.zeros(shape[0])

    def export(self) -> guide.Network:
        """Return the layers for the core, in half precision, which costs nothing measurable."""
        return {
            name: t.detach().cpu().numpy().astype(np.float16) for name, t in self.layers.items()
        }

    def take_over(self, network: guide.Network) -> None:
        """Copy those layers of `network` that have the same shapes. Those it lacks start at 0."""
        for name, tensor in self.layers.items():
            layer = name.removesuffix("_bias")
            if layer not in network:
                tensor.data.zero_()
            elif network[layer].shape == self.layers[layer].shape:
                tensor.data.copy_(torch.tensor(network[name]))

    def through(self, x: Tensor, *names: str, onto: Tensor | None = None) -> Tensor:
        """Serve as `guide.Layers`."""
        for name in names:
            x = guide.through(name, x, partial(self._convolve, name), functional.silu)
        return x if onto is None else onto + x

    def _convolve(self, name: str, x: Tensor) -> Tensor:
        weight, x = self.layers[name], x.contiguous(memory_format=torch.channels_last)
        found = functional.conv2d(x, weight, self.layers[f"{name}_bias"], 1, weight.shape[-1] // 2)
        if name == "fields":
            cap_examples(x, found)
        return found


class Network(Convolutions):
    """Starts with fields of 1."""

    def __init__(self, weights: Weights, task: str, widths: tuple[int, ...], seed: int) -> None:
        groups, members, channels = weights.filters.shape[:3]
        super().__init__(guide.layer_shapes(task, groups, members, channels, widths), seed)
        self.weights, self.task = weights, task

    def forward(self, pilot: Array, data_gradient: Array, sigma: Host) -> list[Tensor]:
        """Return the fields of each family of planes, for the core's images or volumes."""
        if self.task != "volume":
            return [
                self._fields(inputs(self.weights, pilot, data_gradient, sigma), pilot.shape[2:])
            ]
        families = []
        for axis in range(3):
            sides = list(pilot.shape[2:])
            count = sides.pop(axis)
            read = pair_inputs(
                self.weights, axis, slice(0, (count + 1) // 2), pilot, data_gradient, sigma
            )
            pairs = self._fields(read, sides).unflatten(0, (len(sigma), -1))
            families.append(pairs.repeat_interleave(2, dim=1)[:, :count].flatten(0, 1))
        return families

    def _fields(self, read: Inputs, sides: Sequence[int]) -> Tensor:
        groups, members = self.weights.filters.shape[:2]
        blocks = tuple((side + 1) // 2 for side in sides)
        named = ((name, torch.from_dlpack(planes)) for name, planes in read)
        logits = guide.logits(self.through, named, blocks).contiguous()
        largest = torch.tensor(guide.ceilings(members)).to(logits)
        return guide.bounded(logits.unflatten(1, (groups, members + 1)), largest)
