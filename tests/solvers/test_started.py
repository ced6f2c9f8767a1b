"""Denoising from the starter's guess, and the default weights, whose pilot that guess is."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.model import starter
from mfoe.operators import Blur
from mfoe.solvers import tiled
from mfoe.solvers.guidance import guided_prior
from mfoe.solvers.prior import Prior

GIVEN = {"noise": 0.08, "data_range": 1}


@pytest.fixture
def noisy(photo, rng):
    return photo + rng.normal(0, 0.08, photo.shape)


@pytest.mark.parametrize("lam", [1, 0.5])
def test_the_default_ends_at_a_stationary_point_of_one_explicit_energy(noisy, lam):
    result = mfoe.minimize(noisy, lam=lam, tol=1e-7, **GIVEN)
    sigma, y, x = np.array([0.08]), noisy.reshape(1, -1), result.x.reshape(1, -1)
    pilot = starter.shipped(1, pilot=True)(noisy[None, None], sigma).reshape(1, -1)
    plain = Prior.at(mfoe.Weights.load("general.npz"), (1, *noisy.shape), sigma, lam)
    value, gradient = guided_prior(plain, "denoising", pilot, y - pilot, sigma).value_and_grad(x)
    assert abs(x - y + gradient).max() < 1e-3
    assert result.history[-1] == pytest.approx(np.sum((x - y) ** 2) / 2 + value[0], rel=1e-6)
    assert np.all(np.diff(result.history) <= 0)


@pytest.mark.parametrize("weights", [None, "bsd.npz"])
def test_a_dozen_evaluations_come_far_nearer_the_minimum_than_it_is_to_the_truth(
    weights, photo, noisy
):
    result = mfoe.minimize(noisy, None, weights, **GIVEN)
    minimum = mfoe.solve(noisy, None, weights, tol=1e-6, **GIVEN)
    assert result.evaluations <= 12
    assert np.std(result.x - minimum) < 0.15 * np.std(minimum - photo)


def test_x0_changes_the_start_and_not_the_energy(noisy):
    first = mfoe.minimize(noisy, tol=1e-5, **GIVEN)
    again = mfoe.minimize(noisy, x0=first.x, **GIVEN)
    assert again.history[0] == pytest.approx(first.history[-1])


def test_the_default_gains_on_correlated_noise_and_beside_a_mask(psnr, rng):
    x = skimage.data.camera()[60:188, 170:330] / 255
    grain = ndimage.gaussian_filter(rng.normal(0, 0.15, x.shape), 0.8)
    inside = np.hypot(*(np.indices(x.shape) - 64)) < 50
    for clean, y in (x, x + grain), (x * inside, (x + rng.normal(0, 0.08, x.shape)) * inside):
        plain, default = (mfoe.solve(y, None, weights) for weights in ("bsd.npz", None))
        assert psnr(default, clean) > psnr(plain, clean) + 0.1


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
def test_the_guide_is_left_out_of_algorithm_1_but_depends_on_no_limit(noisy, monkeypatch):
    def unguided(y, op=None, **options):
        images = (mfoe.solve(y, op, w, **GIVEN, **options) for w in (None, "bsd.npz"))
        return np.array_equal(*images)

    y = noisy[:16, :20]
    blur = Blur(np.ones((3, 3)) / 9, y.shape, "periodic")
    assert not unguided(y, blur)
    assert unguided(y, solver="heavy-ball")
    assert not any(unguided(y, blur, max_iter=limit) for limit in (1, 150))
    monkeypatch.setattr(tiled, "LARGEST_WHOLE", y.size - 1)
    assert not unguided(y, blur)
    assert not unguided(y)  # which goes in tiles
