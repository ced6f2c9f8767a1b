"""Under a blur, light is not negative, and the model's error grows with it."""

import io

import numpy as np
import PIL.Image
import pytest
import skimage.data
from scipy import ndimage, signal

import mfoe
from mfoe.estimate import gamma
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate
from mfoe.operators import Blur
from mfoe.stacks.axes import Stack


def gaussian(deviation, ndim=2, reach=8):
    return ndimage.gaussian_filter(np.pad(np.ones((1,) * ndim), reach), deviation)


def shake():
    psf = np.zeros((21, 21))
    psf[3:18, 6] = psf[17, 6:16] = 1
    psf = ndimage.gaussian_filter(psf, 0.6)
    return psf / psf.sum()


def blurred(x, psf):
    margins = [(side // 2,) * 2 for side in psf.shape]
    return signal.fftconvolve(np.pad(x, margins, "symmetric"), psf, "valid")


def settings_for(y, psf, **options):
    options = Options.check(**options)
    y = y.astype("f4")
    return estimate(
        Stack.check(y, Blur(psf, y.shape), None, options, None, None).problem(), options
    )


def floor(y, psf, **options):
    return (settings_for(y, psf, **options).problem.bounds or [-np.inf])[0]


def stars(rng, shape=(96, 96), count=15):
    x = np.zeros(shape)
    x[*(rng.integers(8, side - 8, count) for side in shape)] = rng.uniform(2e3, 3e4, count)
    return x


@pytest.mark.parametrize("shape", [(96, 96), (24, 40, 40)])
@pytest.mark.parametrize("sky", [30, 3000])
def test_the_floor_lies_just_below_the_sky(shape, sky, rng):
    psf = gaussian(1.5, len(shape), 5)
    y = rng.poisson(sky + blurred(stars(rng, shape), psf))
    assert sky - sky**0.5 < floor(y, psf) < sky
    assert floor(y, 4 * psf) == pytest.approx(floor(y, psf) / 4, rel=1e-3)


def test_a_large_hazy_object_has_the_floor_of_its_ground(rng):
    z, i, j = np.ogrid[-1:1:16j, -1:1:48j, -1:1:48j]
    psf = (gaussian(1, 3) + gaussian(5, 3)) / 2
    y = rng.poisson(500 + blurred(3000.0 * (z**2 / 4 + i**2 + j**2 < 0.7), psf))
    assert 300 < floor(y, psf / psf.sum()) < 500


def scenes_that_the_blur_brightens(rng):
    portrait, points = skimage.data.camera()[100:196, 200:296] * 1.0, stars(rng)
    text, speck = np.full((96, 96), 200.0), points + 500
    text[:30], text[40::8, 10:80], speck[50:53, 20:23] = 90, 5, 0
    return {
        "signed": portrait - 128,
        "Hounsfield units": np.pad(portrait[16:80, 16:80] * 4 - 200, 16, constant_values=-1000),
        "too much taken off": points - 40,
        "a difference": points - 0.3 * stars(rng, count=4),
        "print beside a grey patch": text,
        "a speck among stars": speck,
        "a grating": 100 + 90 * np.sin(np.indices((96, 96))[1]),
    }


def test_no_scene_is_cut_off_by_its_floor(rng):
    psf = gaussian(1.2)
    for name, x in scenes_that_the_blur_brightens(rng).items():
        assert floor(blurred(x, psf) + rng.normal(0, 2, x.shape), psf) <= x.min(), name


def test_a_sky_that_was_taken_off_is_not_clipped_at_zero(rng):
    psf = gaussian(1.5)
    assert floor(blurred(stars(rng), psf) + rng.normal(0, 5, (96, 96)), psf) < -0.2


def test_given_bounds_and_signed_psfs_get_no_floor(rng):
    y, psf = rng.poisson(30 + blurred(stars(rng), gaussian(1.5))), gaussian(1.5)
    assert floor(y, psf, bounds=(None, None)) == -np.inf
    assert floor(y, psf, bounds=(3, None)) == 3
    assert floor(y, np.array([[-0.3, 1.6, -0.3]])) == -np.inf


def test_stars_keep_their_flux_and_get_no_rings(rng):
    x, psf = stars(rng) / 10, gaussian(0.6)
    y = rng.poisson(30 + blurred(x, psf)).astype("f4")
    found = mfoe.solve(y, Blur(psf, x.shape))
    flux, true = (ndimage.uniform_filter(image, 7)[x > 0] for image in (found - 30, x))
    assert np.median(flux / true) == pytest.approx(1, abs=0.05)
    assert found.min() > 25


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("width", [0.7, 1, 1.3])
def test_spots_are_not_split(width, rng):
    x = np.zeros((88, 88))
    x[*(np.mgrid[14:80:20, 14:80:20] + rng.integers(-3, 4, (2, 4, 4)))] = 3e4
    y = rng.poisson(10 + blurred(ndimage.gaussian_filter(x, 1.5), gaussian(2))).astype("f4")
    found = mfoe.solve(y, Blur(gaussian(2 * width), y.shape))
    maxima = (found == ndimage.maximum_filter(found, 3)) & (found > 0.1 * found.max())
    assert np.count_nonzero(maxima) == 16


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_blown_lamps_do_not_ring_and_the_result_repeats(rng, psnr):
    scene, psf = 0.2 * (skimage.data.camera()[80:208, 180:308] / 255) ** 2.2 + 0.005, shake()
    lamps = np.zeros_like(scene)
    lamps[40:45, 80:85] = lamps[90:94, 40:44] = 25
    tones = np.tanh(blurred(scene + lamps, psf)) ** (1 / 2.2) + rng.normal(0, 0.006, scene.shape)
    y, far = (tones.clip(0) ** 2.2).astype("f4"), ndimage.distance_transform_edt(lamps == 0) > 8
    op, rival = Blur(psf, y.shape), y
    for _ in range(40):
        rival = rival * blurred(y / blurred(rival, psf), np.flip(psf))
    found = mfoe.minimize(y, op)
    ours, theirs = (psnr(x[far] ** (1 / 2.2), scene[far] ** (1 / 2.2)) for x in (found.x, rival))
    assert ours > theirs + 2
    assert "brightest light" in found.noise_model
    again = {name: getattr(found, name) for name in ("noise", "lam", "sigma", "data_range")}
    first, second = (mfoe.solve(y, op, max_iter=12, **given) for given in ({}, again))
    np.testing.assert_array_equal(first, second)


def test_an_exact_psf_trusts_lamps_as_much_as_the_rest(rng):
    scene = 0.1 * skimage.data.camera()[80:208, 180:308] / 255
    scene[40:45, 80:85] = 10
    y = blurred(scene, shake()) + rng.normal(0, 0.002, scene.shape)
    assert settings_for(y, shake()).problem.trust is None


def test_a_bright_object_in_a_volume_is_trusted_despite_a_wrong_psf(rng):
    psf = np.ones((5, 5, 5)) / 125
    y = 100 + blurred(50 * stars(rng, (24, 40, 40), 5), psf * rng.uniform(0.5, 1.5, psf.shape))
    found = settings_for(y + rng.normal(0, 2, y.shape), psf, outliers=False)
    assert found.noise.error.level > 0 and found.problem.trust is None


def test_a_lamp_far_from_the_middle_of_a_large_picture_is_seen(rng):
    scene = 0.1 * np.tile(skimage.data.camera(), (1, 4)) / 255
    scene[250:256, 100:106] = 40
    y = np.tanh(blurred(scene, shake())) + rng.normal(0, 0.001, scene.shape)
    trust = settings_for(y, shake()).problem.trust[0]
    assert trust[240:270, 90:120].min() < 0.01 < 0.5 < np.median(trust)


@pytest.mark.parametrize("exponent", [1, 2.2])
@pytest.mark.parametrize("psf", [shake(), np.eye(7) / 7], ids=["shake", "line"])
def test_the_dips_of_the_spectrum_tell_a_tone_curve(exponent, psf, rng):
    for sharp in skimage.data.camera()[50:350, 100:400], skimage.data.coffee()[50:350, 100:400, 1]:
        tones = 230 * blurred((sharp / 255) ** exponent, psf).clip(0) ** (1 / exponent)
        pixels = (tones + rng.normal(0, 1.5, tones.shape)).clip(0, 255).round().astype("u1")
        PIL.Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=92)
        y = np.asarray(PIL.Image.open(file))[None] / 255
        assert gamma.is_encoded(y, psf, from_camera=False) == (exponent > 1)
