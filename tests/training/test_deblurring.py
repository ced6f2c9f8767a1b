import numpy as np
import pytest
import scipy.ndimage
import torch

from mfoe.solvers.prior import Prior
from training import ImplicitDenoiser, Recipe, deblurring
from training.examples import draw_blurred


def prepare(rng, channels=1):
    recipe = Recipe(
        groups=2, members=3, channels=channels, factor_sizes=(3,), factor_widths=(), final_lam=0,
        patch=8, blurred=2,
    )  # fmt: skip
    batch = draw_blurred([rng.random((channels, 12, 12))], recipe, step=0)
    return ImplicitDenoiser(recipe=recipe).model, batch


@pytest.mark.parametrize("channels", [1, 3])
def test_gradient_matches_finite_differences_and_spares_mu(channels, rng, monkeypatch):
    for name, value in {"ITERATIONS": 80, "BACKWARD_STEPS": 80, "DAMPING": 0}.items():
        monkeypatch.setattr(deblurring, name, value)
    model, batch = prepare(rng, channels)
    # Faint patches, a slight blur and a strong prior make a problem that converges.
    batch = batch._replace(clean=batch.clean / 100, errors=batch.errors / 10)
    batch = batch._replace(width=batch.width / 4, noise=batch.noise * 2)
    deblurring.add_gradient(model, batch, 1, "cpu")
    assert all(tensor.grad is None for tensor in model.mu.parameters())
    reached = [(t, t.grad.clone()) for t in model.parameters() if t.grad is not None]
    assert len(reached) >= 3

    def moved(length):
        for tensor, gradient in reached:
            tensor.data += length * gradient / (gradient.norm() + 1e-30)
        return deblurring.add_gradient(model, batch, 1, "cpu")

    slope = sum(float(gradient.norm()) for _, gradient in reached)
    assert (moved(1e-4) - moved(-2e-4)) / 2e-4 == pytest.approx(slope, rel=0.02)


def test_the_blur_is_scipy_s_gaussian_filter(rng):
    model, batch = prepare(rng)
    prior = Prior.at(model.export(), (1, 8, 8), np.ones(2))
    y = deblurring._Deblurring(batch, prior, batch.clean.reshape(2, -1)).y
    for i, width in enumerate(batch.width):
        blurred = scipy.ndimage.gaussian_filter(batch.clean[i, 0], width, truncate=6)
        torch.testing.assert_close(y[i], (blurred + batch.errors[i]).ravel(), atol=2e-4, rtol=0)
