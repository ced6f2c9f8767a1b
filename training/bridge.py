"""Between torch's tensors and the core's arrays."""

import numpy as np
import torch
from torch import Tensor

from mfoe._util.arrays import Array, Host
from mfoe.backends.dlpack import adopt


def to_core(tensor: Tensor) -> Array:
    """Return a batch of images as the flat vectors of the core, sharing memory through DLPack."""
    return adopt(tensor.detach().flatten(1).contiguous())[0]


def from_core(vectors: Array, shape: torch.Size) -> Tensor:
    """Return the core's flat vectors as a tensor of `shape`, sharing memory through DLPack."""
    return torch.from_dlpack(vectors).reshape(shape)


def to_numpy(parameter: Tensor) -> Host:
    """Return a copy of a few numbers on the host, in float64."""
    return np.array(parameter.detach().cpu().numpy(), dtype=np.float64)
