import numpy as np
import pytest
import skimage.data
from scipy import integrate, ndimage

import mfoe
from mfoe.noise.poisson import Photon
from mfoe.noise.stabiliser import Stabiliser
from mfoe.noise.trusted import WeightedMisfit
from mfoe.operators import Blur, Mask, ParallelBeam


def counted(image, rng, gain=4.0, read=2.0, dark=100.0):
    return gain * rng.poisson(image / gain) + read * rng.standard_normal(image.shape) + dark


def test_gain_and_offset_are_measured(rng):
    model = mfoe.estimate_noise(counted(skimage.data.camera(), rng)).model
    gain, offset = model.gain, model.offset
    assert gain == pytest.approx(4, rel=0.1)
    assert gain * 110 + offset == pytest.approx(4 * 10 + 2**2, rel=0.2)


@pytest.mark.parametrize("photons", [0.5, 2, 10, 1e4])
def test_transform_evens_the_noise_and_its_inverse_has_no_bias(photons, rng):
    y = 3.0 * rng.poisson(photons, 200_000)
    stabiliser = Stabiliser.of(np.array([30.0]), 3, 0)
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
    with pytest.warns(mfoe.FitWarning, match="still seems to hold noise"):
        white = mfoe.solve(y, noise="white")
    assert psnr(result.x, clean + 100) > psnr(white, clean + 100) + 1
    np.testing.assert_array_equal(mfoe.solve(y, noise=result.noise), result.x)


@pytest.mark.parametrize("value", [0.0, -3.0, 1e6])
def test_a_constant_image_is_left_alone(value):
    np.testing.assert_allclose(mfoe.solve(np.full((9, 9), value), noise="poisson-gaussian"), value)


@pytest.mark.parametrize("noise", ["poisson", (-1, 0), (0, -1), (1, 2, 3)])
def test_a_bad_model_is_named(noise):
    with pytest.raises(ValueError, match="gain, offset"):
        mfoe.solve(np.eye(8), noise=noise)


@pytest.mark.parametrize("peak", [3, 10, 1000])
def test_counts_on_a_dark_background_are_recognised(peak, rng, psnr):
    disc = ndimage.gaussian_filter(1.0 * (np.hypot(*np.mgrid[-48:48, -48:48]) < 28), 2)
    truth = 0.01 + peak * disc
    y = rng.poisson(truth).astype("u2")
    result = mfoe.minimize(y)
    assert result.noise_model.startswith("growing")
    assert psnr(result.x, truth) > psnr(mfoe.solve(y, noise=(1, 0)), truth) - 0.5


def test_the_data_term_is_the_integral_of_the_residual_over_the_variance(rng):
    y = np.array([[[-3.0, 0, 0, 1, 2, 7, 40, 300]]])
    treatment = Photon(2, 1).treat(y, denoising=False)
    misfit, r = WeightedMisfit(None, None, treatment.likelihood(5.0)), rng.normal(0, 3, (1, 8))

    def slope(t, count):
        return (
            t
            * treatment.level**2
            / max(2 * (count + 5 * t) + 1, misfit.likelihood.floor * treatment.level**2)
        )

    parts = [integrate.quad(slope, 0, t, c)[0] for t, c in zip(r[0], y.ravel(), strict=True)]
    value, found = misfit.value_and_slope(r)
    assert value == pytest.approx(sum(parts), rel=1e-6)
    np.testing.assert_allclose(found[0], list(map(slope, r[0], y.ravel())))
    nearby = misfit.value_and_slope(r + 1e-4)[1]
    assert np.abs(nearby - found).max() <= 1e-4 * misfit.ceiling


def test_photons_under_a_blur_are_found_and_beat_white_noise(rng, psnr):
    truth = 100 * (skimage.data.camera()[100:196, 180:276] / 255) ** 2
    op = Blur(np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]) / 256, truth.shape, "periodic")
    y = rng.poisson(op.forward(truth)).astype("f4")
    result = mfoe.minimize(y, op)
    assert result.noise.model.gain == pytest.approx(1, rel=0.25)
    assert np.all(np.diff(result.history) <= 0)
    assert psnr(result.x, truth) > psnr(mfoe.solve(y, op, noise="white"), truth) + 0.1


@pytest.mark.parametrize("name", ["mask", "ct"])
def test_the_gain_is_found_under_any_operator(name, photo, rng):
    x = 200 * ndimage.gaussian_filter(photo, 1.5) ** 2
    op = (
        Mask(rng.random(x.shape) < 0.7)
        if name == "mask"
        else ParallelBeam(x.shape, np.arange(90) / 29, pixel_size=0.02)
    )
    y = 3 * rng.poisson(op.forward(x).clip(0) / 3).astype("f4")
    gain, _ = mfoe.minimize(y, op, noise="poisson-gaussian", tol=0.01).noise
    assert 2.4 < gain < 4.5  # errors of prediction count as noise
