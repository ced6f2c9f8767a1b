"""A kernel that is wrong on a card is noticed once, and changes no result."""

import numpy as np
import pytest

import mfoe
from mfoe.backends.cuda import trial
from mfoe.backends.cuda.fused import Fused
from mfoe.backends.cuda.launch import Program
from mfoe.model import starter
from mfoe.operators.ct import ConeBeam


def regularizer(x, backend):
    weights = mfoe.Weights.load("bsd.npz")
    return backend.value_and_grad(weights, weights.mu([0.1]), np.ones(1), x, exact=False)[1]


def cone(x, _):
    op = ConeBeam(x.shape[1:], [0.2, 2], (8, 9), source_to_axis=30, source_to_detector=50)
    return op.forward(x[0])


USES = {
    "tensor_regularizer.cu": (regularizer, 1),
    "tensor_layer.cu": (lambda x, b: starter.shipped(1)(x, np.array([0.1]), b.layers), 1),
    "blocks.cu": (lambda x, b: b.energies(mfoe.Weights.load("bsd.npz"), x), 1),
    "cone_columns.cu": (cone, 8),
}


@pytest.mark.parametrize("fault", [1.05, np.nan])
@pytest.mark.parametrize("file", USES)
def test_other_code_takes_over_from_a_wrong_kernel(emulated, file, fault, rng, monkeypatch):
    (use, planes), launch = USES[file], Program.launch

    def faulty(self, kernel, blocks, *arguments):
        launch(self, kernel, blocks, *arguments)
        if self.file == file:
            arguments[-1][...] *= fault

    monkeypatch.setattr(trial, "_verdicts", {})
    monkeypatch.setattr(Program, "launch", faulty)
    x = rng.random((1, planes, 8, 9), np.float32)
    with pytest.warns(RuntimeWarning, match=f"{file} is off by"):
        use(emulated.asarray(x), Fused())
    found, expected = use(emulated.asarray(x), Fused()).get(), use(x, mfoe.backends.select(x))
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_each_device_has_one_trial(emulated, monkeypatch):
    monkeypatch.setattr(trial, "_verdicts", {})
    tried = []

    def note():
        tried.append(emulated.cuda.Device().id)
        return [(emulated.ones(1), np.ones(1))]

    for device in 0, 1, 0, 1:
        with emulated.cuda.Device(device):
            assert trial.passes(Program("any.cu", np.dtype("f")), note, 0)
    assert tried == [0, 1]
