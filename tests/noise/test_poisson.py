import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe.noise import poisson


def counted(image, rng, gain=4.0, read=2.0, dark=100.0):
    return gain * rng.poisson(image / gain) + read * rng.standard_normal(image.shape) + dark


def test_gain_and_offset_are_measured(rng):
    gain, offset = poisson.estimate(counted(skimage.data.camera(), rng))
    assert gain == pytest.approx(4, rel=0.1)
    assert gain * 110 + offset == pytest.approx(4 * 10 + 2**2, rel=0.2)


@pytest.mark.parametrize("photons", [0.5, 2, 10, 1e4])
def test_transform_evens_the_noise_and_its_inverse_has_no_bias(photons, rng):
    y = 3.0 * rng.poisson(photons, 200_000)
    stabiliser = poisson.Stabiliser.of(np.array([30.0]), 3, 0)
    z = stabiliser.forward(y)
    assert stabiliser.inverse(z.mean(keepdims=True)) == pytest.approx(3 * photons, rel=0.03)
    assert z.std() == pytest.approx(1, abs=0.05 if photons >= 2 else 0.35)


@pytest.mark.parametrize("gain", [0, 1e-12])
def test_a_vanishing_gain_is_plain_gaussian_noise(gain, photo, rng):
    y = photo[:30, :30] + 0.1 * rng.standard_normal((30, 30), dtype=np.float32)
    np.testing.assert_allclose(
        mfoe.solve(y, noise=(gain, 0.01)), mfoe.solve(y, noise=0.1), atol=3e-3
    )


def test_it_beats_one_noise_level_on_counted_photons(rng, psnr):
    clean = 300 * (skimage.data.camera()[60:360:2, 100:400:2] / 255) ** 2
    y = counted(clean, rng).astype(np.float32)
    result = mfoe.minimize(y, noise="poisson-gaussian")
    assert psnr(result.x, clean + 100) > psnr(mfoe.solve(y), clean + 100) + 1
    np.testing.assert_array_equal(mfoe.solve(y, noise=result.noise), result.x)


@pytest.mark.parametrize("value", [0.0, -3.0, 1e6])
def test_a_constant_image_is_left_alone(value):
    np.testing.assert_allclose(mfoe.solve(np.full((9, 9), value), noise="poisson-gaussian"), value)


@pytest.mark.parametrize("noise", ["poisson", (-1, 0), (0, -1), (1, 2, 3)])
def test_a_bad_model_is_named(noise):
    with pytest.raises(ValueError, match="gain, offset"):
        mfoe.solve(np.eye(8), noise=noise)
