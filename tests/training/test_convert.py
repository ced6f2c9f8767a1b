import numpy as np
import pytest
import torch
from torch.nn import functional

import mfoe
from training.convert import convert, main


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-5)])
def test_every_back_end_gives_the_numbers_of_the_authors_code(data, backend, dtype, tolerance):
    weights = convert(data / "published" / "checkpoint_5000.pth")
    with np.load(data / "published" / "expected.npz") as archive:
        expected = dict(archive)
    np.testing.assert_allclose(weights.mu(expected["sigma"]), expected["mu"], rtol=1e-9)
    regularizer = mfoe.Regularizer(weights, expected["sigma"])
    value, gradient = regularizer.value_and_grad(expected["image"].astype(dtype))
    np.testing.assert_allclose(value, expected["value"], rtol=tolerance)
    assert abs(gradient - expected["gradient"]).max() < tolerance * abs(expected["gradient"]).max()


@pytest.fixture
def state():
    """A random model in the authors' layout: 3 groups of 2."""
    shapes = {
        "lamb": (),
        "Q_param": (3, 2, 2),
        "taus": (1, 1, 3, 1, 1),
        "conv_layer.conv_layers.0.parametrizations.weight.original": (4, 1, 3, 3),
        "conv_layer.conv_layers.1.weight": (6, 4, 5, 5),
        **{f"mu.{i}.weight": (3, 3 if i else 1) for i in (0, 2, 4)},
        **{f"mu.{i}.bias": (3,) for i in (0, 2, 4)},
    }
    generator = torch.Generator().manual_seed(0)
    return {k: torch.randn(shape, generator=generator).double() for k, shape in shapes.items()}


def test_command_keeps_the_convolutions_and_the_noise_network(state, tmp_path):
    torch.save({"state_dict": state}, tmp_path / "model.pth")
    main([str(tmp_path / "model.pth"), str(tmp_path / "out.npz")])
    weights = mfoe.Weights.load(tmp_path / "out.npz")

    sigma = torch.linspace(0.001, 1, 500).double()[:, None]
    hidden = 20 * sigma - 2
    for i in 0, 2, 4:
        hidden = (hidden.relu() if i else hidden) @ state[f"mu.{i}.weight"].T + state[
            f"mu.{i}.bias"
        ]
    expected = (sigma + hidden / 20).relu() / 100 + 1e-9
    np.testing.assert_allclose(weights.mu(sigma[:, 0].numpy()), expected, atol=1e-15)

    first, second = (tensor for name, tensor in state.items() if name.startswith("conv"))
    patch = torch.arange(49.0).double().sin().reshape(1, 1, 7, 7)
    chained = functional.conv2d(functional.conv2d(patch, first - first.mean((2, 3), True)), second)
    ratios = (
        np.sum(weights.filters * patch.numpy(), axis=(2, 3, 4)) / chained.reshape(2, 3).T.numpy()
    )
    np.testing.assert_allclose(ratios, abs(ratios[0, 0]))


class Intruder:
    def __reduce__(self):
        return pytest.fail, ("the checkpoint's code ran",)


@pytest.mark.parametrize(
    ("content", "message"),
    [({"state_dict": Intruder()}, "could run code"), ({"a": torch.ones(1)}, "not a checkpoint of")],
)
def test_other_files_are_refused(content, message, tmp_path, capsys):
    torch.save(content, tmp_path / "model.pth")
    with pytest.raises(SystemExit, match="1"):
        main([str(tmp_path / "model.pth"), str(tmp_path / "out.npz")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.npz").exists()
