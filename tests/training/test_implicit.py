from dataclasses import replace

import numpy as np
import pytest
import torch

import mfoe
from mfoe.backends.cpu.native import instruction_sets
from training import ImplicitDenoiser, Recipe

SMALL = Recipe(
    groups=2, members=3, factor_sizes=(3, 3), factor_widths=(3,), initial_lam=3.0, final_lam=0,
    tol=1e-13, max_iter=2000, backward_steps=150, damping=0,
)  # fmt: skip
SPLINE = {"members": 1, "groups": 4, "normalization": "peak"}
BUILDS = [
    {},
    {
        "backward": "broyden",
        "solver": "heavy-ball",
        "normalization": "peak",
        "noise_model": "network",
    },
    {"potential": "l2", "orbits": (2,)},
    {"channels": 3},
    {"potential": "wcrr", **SPLINE},
    {"potential": "wcrr-free", **SPLINE},
]
SIGMA = torch.tensor([0.1, 0.17])


def noisy(rng, recipe):
    sides = (7, 8) if recipe.ndim == 2 else (3, 4, 5)
    return torch.tensor(0.5 + 0.03 * rng.standard_normal((2, recipe.channels, *sides)))


@pytest.mark.parametrize("build", [*BUILDS, {"ndim": 3}], ids=str)
def test_training_gradient_matches_finite_differences(build, rng):
    recipe = replace(SMALL, **build)
    denoiser, y = ImplicitDenoiser(recipe=recipe), noisy(rng, recipe).requires_grad_()
    probe = torch.tensor(rng.standard_normal(y.shape))

    def loss():
        return (denoiser(y, SIGMA) * probe).sum()

    loss().backward()
    for name, tensor in [("y", y), *denoiser.named_parameters()]:
        if not tensor.requires_grad:
            continue
        step = 1e-5 * torch.tensor(rng.standard_normal(tensor.shape))
        with torch.no_grad():
            tensor += step
            ahead = loss()
            tensor -= 2 * step
            behind = loss()
            tensor += step
        slope = float((tensor.grad * step).sum())
        assert float(ahead - behind) / 2 == pytest.approx(slope, rel=0.01, abs=2e-9), name


@pytest.mark.parametrize("build", BUILDS, ids=str)
def test_exported_weights_denoise_as_in_the_trainer_and_load_back(build, rng, tmp_path):
    recipe = replace(SMALL, **build)
    denoiser, y = ImplicitDenoiser(recipe=recipe), noisy(rng, recipe)
    denoiser.export().save(tmp_path / "w.npz")
    options = {"noise": 0.1, "data_range": 1, "channel_axis": 1, "tol": 1e-12}
    x = mfoe.solve(y.numpy(), weights=tmp_path / "w.npz", **options)
    np.testing.assert_allclose(denoiser(y, 0.1).detach(), x, atol=1e-7)
    np.testing.assert_allclose(
        ImplicitDenoiser(tmp_path / "w.npz", recipe)(y, 0.1).detach(), x, atol=1e-5
    )


@pytest.mark.parametrize("name", instruction_sets())
@pytest.mark.parametrize(
    "build", [*BUILDS[2:5], {"members": 4}, {"groups": 3}, {"members": 9}], ids=str
)
def test_the_kernel_differentiates_the_parameters_as_autograd_does(name, build, rng, monkeypatch):
    recipe = replace(SMALL, **build, max_iter=3, backward_steps=3)
    y, probe = torch.tensor(0.05 * rng.standard_normal((2, 2, recipe.channels, 31, 58)))
    gradients = []
    for backend in name, "portable":
        monkeypatch.setenv("MFOE_BACKEND", backend)
        denoiser = ImplicitDenoiser(recipe=recipe)
        (denoiser(y, SIGMA) * probe).sum().backward()
        gradients.append([tensor.grad for tensor in denoiser.parameters()])
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-11)


def test_orbits_start_from_the_mean_of_the_weights_over_turns_and_flips(random_weights, rng):
    weights, x = random_weights(groups=2), rng.random((9, 9))
    tied = ImplicitDenoiser(weights, Recipe(groups=16, orbits=(8, 8))).export()
    views = np.stack([np.rot90(image, turns) for image in (x, x.T) for turns in range(4)])
    expected = mfoe.Regularizer(weights).value_and_grad(views)[0].mean()
    assert mfoe.Regularizer(tied).value_and_grad(x)[0] == pytest.approx(expected, rel=1e-5)


def test_wcrr_is_one_weakly_convex_whatever_its_parameters():
    denoiser = ImplicitDenoiser(recipe=replace(SMALL, potential="wcrr", **SPLINE))
    denoiser.model.potential.concave.data += 20
    weights = denoiser.export()
    curvature = weights.lam * np.diff(weights.potential.derivative) * 50
    assert curvature.min() == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    ("y", "sigma", "message"),
    [(torch.ones(8, 8), 0.1, "batch, 1, height"), (torch.ones(2, 1, 8, 8), -1, "positive")],
)
def test_bad_input_is_named(y, sigma, message):
    with pytest.raises(ValueError, match=message):
        ImplicitDenoiser(recipe=SMALL)(y, sigma)
