"""One of the guide's networks as a torch module. `mfoe.model.guide` defines what it computes."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mfoe._util.arrays import Array, Host
from mfoe.model import guide
from mfoe.model.weights import Weights
from mfoe.solvers.guidance import inputs


class Network(nn.Module):
    """Starts at random, but with fields of 1."""

    def __init__(self, weights: Weights, widths: tuple[int, ...], seed: int) -> None:
        super().__init__()
        self.weights, self.layers = weights, nn.ParameterDict()
        generator = torch.Generator().manual_seed(seed)
        groups, members, channels = weights.filters.shape[:3]
        for name, shape in guide.layer_shapes(groups, members, channels, widths).items():
            # What is added to something else starts small.
            gain = 0 if name == "fields" else 0.3 if name[1:] == "2" or "up" in name else 1
            gain /= math.sqrt(math.prod(shape[1:]) * (3 if "energies" in name else 1))
            self.layers[name] = gain * torch.randn(shape, generator=generator)
            self.layers[f"{name}_bias"] = torch.zeros(shape[0])

    def take_over(self, network: guide.Network) -> None:
        """Copy those layers of `network` that have the same shapes."""
        for name, tensor in self.layers.items():
            layer = name.removesuffix("_bias")
            if network[layer].shape == self.layers[layer].shape:
                tensor.data.copy_(torch.tensor(network[name]))

    def export(self) -> guide.Network:
        """Return the layers for the core, in half precision, which costs nothing measurable."""
        return {
            name: t.detach().cpu().numpy().astype(np.float16) for name, t in self.layers.items()
        }

    def forward(self, pilot: Array, pull: Array, sigma: Host) -> Tensor:
        """Return the fields, for the core's arrays of (images, channels, height, width)."""
        groups, members = self.weights.filters.shape[:2]
        blocks = tuple((side + 1) // 2 for side in pilot.shape[2:])
        named = ((k, torch.from_dlpack(a)) for k, a in inputs(self.weights, pilot, pull, sigma))
        logits = guide.logits(self._layers, named, blocks).contiguous()
        largest = torch.tensor(guide.ceilings(members)).to(logits)
        return guide.bounded(logits.unflatten(1, (groups, members + 1)), largest)

    def _layers(self, x: Tensor, *names: str, onto: Tensor | None = None) -> Tensor:
        for name in names:
            x = guide.through(name, x, partial(self._convolve, name), functional.silu)
        return x if onto is None else onto + x

    def _convolve(self, name: str, x: Tensor) -> Tensor:
        weight, x = self.layers[name], x.contiguous(memory_format=torch.channels_last)
        return functional.conv2d(x, weight, self.layers[f"{name}_bias"], 1, weight.shape[-1] // 2)
