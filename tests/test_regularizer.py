import numpy as np
import pytest
from scipy import optimize

import mfoe


def test_derivatives_match_finite_differences(backend, rng):
    regularizer = mfoe.Regularizer("bsd.npz", sigma=0.1)
    x, v, h = 0.05 * rng.standard_normal((17, 25)), rng.standard_normal((17, 25)), 1e-9
    ahead, behind = (regularizer.value_and_grad(x + step * v) for step in (h, -h))
    slope = np.vdot(regularizer.value_and_grad(x)[1], v)
    assert (ahead[0] - behind[0]) / (2 * h) == pytest.approx(slope, rel=1e-5)
    np.testing.assert_allclose((ahead[1] - behind[1]) / (2 * h), regularizer.hvp(x, v), atol=1e-4)


def test_hessian_is_symmetric_at_the_boundary(backend, rng):
    x, u, v = 0.01 * rng.standard_normal((3, 3, 24))
    regularizer = mfoe.Regularizer()
    assert np.vdot(u, regularizer.hvp(x, v)) == pytest.approx(np.vdot(v, regularizer.hvp(x, u)))


def test_each_image_of_a_batch_has_its_own_sigma(rng):
    x, sigma = rng.random((2, 3, 20, 30), dtype=np.float32), np.array([0.01, 0.1, 0.4])
    values, gradients = mfoe.Regularizer(sigma=sigma).value_and_grad(x)
    for i, j in np.ndindex(2, 3):
        value, gradient = mfoe.Regularizer(sigma=sigma[j]).value_and_grad(x[i, j])
        assert value == values[i, j]
        np.testing.assert_array_equal(gradient, gradients[i, j])


def test_scipy_finds_the_same_denoised_image(photo, rng, psnr):
    y = photo[:32, :32] + 0.05 * rng.standard_normal((32, 32))
    regularizer = mfoe.Regularizer(sigma=0.05)

    def energy(x):
        value, gradient = regularizer.value_and_grad(x.reshape(y.shape))
        return value + np.sum((x - y.ravel()) ** 2) / 2, gradient.ravel() + x - y.ravel()

    found = optimize.minimize(energy, y.ravel(), jac=True, method="L-BFGS-B")
    ours = mfoe.minimize(y, None, "bsd.npz", noise=0.05, data_range=1, tol=1e-7)
    assert ours.history[-1] == pytest.approx(found.fun, rel=1e-4)
    assert psnr(ours.x, found.x.reshape(y.shape)) > 50


@pytest.mark.parametrize(
    ("sigma", "x", "message"),
    [
        (0, np.ones((4, 4)), "sigma is 0"),
        ([0.1, 0.2], np.ones((3, 4, 4)), "one for each image"),
        (0.1, np.ones(4), "height, width"),
        (0.1, np.ones((4, 4), complex), "complex"),
        (0.1, np.full((4, 4), np.nan), "NaN"),
    ],
)
def test_bad_input_is_named(sigma, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mfoe.Regularizer(sigma=sigma).value_and_grad(x)


def test_a_volume_s_regularizer_is_the_mean_over_its_families_of_planes(random_weights, rng):
    weights, x = random_weights(), rng.random((2, 29, 28, 30))
    flat = mfoe.Regularizer(weights)
    values = [flat.value_and_grad(np.moveaxis(x, axis, 1))[0].sum(axis=1) for axis in (1, 2, 3)]
    cubic, apart = (mfoe.Regularizer(weights, ndim=3, spacing=s) for s in (None, (99, 1, 1)))
    np.testing.assert_allclose(cubic.value_and_grad(x)[0], np.mean(values, axis=0))
    np.testing.assert_allclose(apart.value_and_grad(x)[0], values[0])
    with pytest.raises(ValueError, match="slices, height, width"):
        cubic.value_and_grad(x[0, 0])
