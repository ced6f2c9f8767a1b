import numpy as np
import torch

from mfoe.model import starter
from training.capping import CAP
from training.guide.network import Convolutions


def test_only_an_example_far_above_the_others_is_cut_down(rng):
    network = Convolutions(starter.layer_shapes(1, (4, 4, 4, 4)), 0).double()
    network.layers["fields"].data.normal_(generator=torch.Generator().manual_seed(0))
    planes = torch.tensor(rng.standard_normal((1, 5, 8, 8)))

    def gradient(weights):
        network.zero_grad()
        found = starter.noise(network.through, planes.expand(len(weights), -1, -1, -1), (16, 16))
        (found.square().mean(dim=(1, 2, 3)) @ torch.tensor(weights).double()).backward()
        return torch.cat([p.grad.ravel() for p in network.parameters()]).numpy()

    one = gradient([1])
    np.testing.assert_allclose(gradient([0, 1, 2]), 3 * one, atol=1e-9)
    np.testing.assert_allclose(gradient([1, 2, 500]), (3 + 2 * CAP) * one, atol=1e-9)
    assert not gradient([0, 0]).any()
