"""Training's solves on the stand-in for CuPy. torch's own work stays on the CPU."""

import numpy as np
import pytest
import torch

import mfoe
from mfoe import backends
from mfoe.backends import dlpack
from mfoe.backends.cuda.fused import Fused
from tests.backends.cuda.arrays import Block, DeviceArray, computed
from training import Recipe
from training.fit import _trainer

#: A recipe, its changes, and the most launches, uploads and waits of the core in its second step.
CASES = {
    "paper": ("paper", {"groups": 3, "max_iter": 40}, (450, 10, 17)),
    "denoising": ("general", {}, (300, 22, 14)),
    # Under a random guide and the usual damping, rounding alone moves this gradient by over 2%.
    "inverse": ("guide-inverse", {"damping": 30}, (600, 30, 22)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_step_on_a_device_is_that_on_the_host_and_asks_little_of_it(
    case, counted, monkeypatch, with_guide, photo
):
    name, changes, most = CASES[case]
    recipe = Recipe.load(name, patch=16, batch=2, steps=100, reuse=100, **changes)
    start = None if name == "paper" else with_guide(mfoe.Weights.load("bsd.npz"), 0.3)

    def gradient():
        trainer = _trainer(start, recipe)[1]([photo[None]], "cpu")
        drawn = trainer.drawn()
        trainer.drawn = lambda: drawn
        for _ in range(2):
            counted.counts.clear()
            trainer.accumulate_gradient()
        return torch.cat([part.ravel() for part in trainer._gradients()])

    def lent(tensor):
        view = tensor.detach().numpy().copy()
        return DeviceArray(view, Block(view)), None

    def field_derivatives(self, weights, mu, *arrays):
        """Count as one launch. The emulator would take minutes, and the kernel has its own test."""
        on_cpu = backends.select(np.empty(0)).field_derivatives
        return computed(lambda *views: on_cpu(weights, mu, *views), arrays, {})

    expected = gradient()
    monkeypatch.setattr(dlpack, "_from_torch", lent)
    monkeypatch.setattr(torch, "from_dlpack", lambda array: torch.tensor(array._view))
    monkeypatch.setattr(Fused, "field_derivatives", field_derivatives)
    assert (gradient() - expected).norm() < 0.02 * expected.norm()
    counts = [counted.counts[kind] for kind in ("launches", "uploads", "waits")]
    assert all(count <= limit for count, limit in zip(counts, most, strict=True)), counts
