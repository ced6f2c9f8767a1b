import numpy as np
import pytest
from scipy import ndimage, signal

import mfoe
from mfoe.operators import Blur

MOTION = np.eye(9)[::-1] / 9
GAUSSIAN = np.outer(*2 * [signal.windows.gaussian(13, 1.6)]) / (2 * np.pi * 1.6**2)


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 2), (6, 5), (7, 8)])
@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("mirror", "reflect")])
def test_blur_is_scipys_convolution(rng, size, boundary, mode):
    psf, x = rng.normal(size=size), rng.normal(size=(15, 22))
    expected = ndimage.convolve(x, psf, mode=mode)
    np.testing.assert_allclose(Blur(psf, x.shape, boundary).forward(x), expected, atol=1e-12)


def test_point_becomes_the_psf_about_its_middle_index(rng):
    psf, x = rng.random((4, 6)), np.zeros((12, 12))
    x[5, 7] = 1
    np.testing.assert_allclose(Blur(psf, x.shape).forward(x)[3:7, 4:10], psf)


@pytest.mark.parametrize("size", [(2, 3), (6, 5)])
def test_margin_explains_a_crop_of_a_larger_scene(rng, size):
    psf, scene = rng.random(size), rng.random((40, 40))
    op, (rows, columns) = Blur(psf, (15, 20)).with_margin()
    x = scene[10 - rows.start :, 10 - columns.start :][: op.shape[0], : op.shape[1]]
    np.testing.assert_array_equal(x[rows, columns], scene[10:25, 10:30])
    np.testing.assert_allclose(op.forward(x), ndimage.convolve(scene, psf)[10:25, 10:30])


def test_crop_of_a_blurred_scene_does_not_ring(rng, photograph):
    crop = np.s_[40:80, 90:130]
    y = ndimage.convolve(photograph, MOTION)[crop] + 0.01 * rng.standard_normal((40, 40), "f")
    error = mfoe.solve(y, Blur(MOTION, y.shape), tol=1e-4) - photograph[crop]
    frame = np.pad(np.zeros((32, 32), bool), 4, constant_values=True)
    assert np.std(error[frame]) < 0.6 * np.std((y - photograph[crop])[frame])


def test_border_of_zeros_adds_no_margin():
    assert Blur(np.pad(np.ones((3, 3)), 5), (20, 20)).with_margin()[0].shape == (22, 22)


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
@pytest.mark.filterwarnings("ignore:the PSF lies")
def test_start_undoes_the_gain_and_shift_of_an_off_centre_psf(rng, boundary):
    psf, x = np.zeros((9, 9)), rng.random((20, 20))
    psf[1, 6] = 1000
    op = Blur(psf, x.shape, boundary)
    np.testing.assert_allclose(op.start(op.forward(x))[3:-3, 3:-3], x[3:-3, 3:-3])


def test_normal_spectrum_diagonalises_a_periodic_blur(rng):
    x = rng.random((9, 14))
    op = Blur(rng.random((4, 5)), x.shape, "periodic")
    expected = np.fft.ifft2(op.normal_spectrum() * np.fft.fft2(x)).real
    np.testing.assert_allclose(op.adjoint(op.forward(x)), expected)


@pytest.mark.parametrize("psf", [GAUSSIAN, MOTION], ids=["gaussian", "motion"])
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
@pytest.mark.parametrize("noise", [0, 0.01, 0.03])
def test_noise_is_estimated(rng, photograph, psf, boundary, noise):
    op = Blur(psf, photograph.shape, boundary)
    y = op.forward(photograph) + noise * rng.normal(size=op.shape)
    assert op.estimate_noise(y) == pytest.approx(noise, rel=0.1, abs=5e-4)


def test_later_changes_to_the_psf_do_not_reach_the_operator():
    psf = np.ones((3, 3))
    op = Blur(psf, (5, 5))
    psf[:] = 0
    np.testing.assert_array_equal(op.forward(np.ones((5, 5), np.uint8)), np.full((5, 5), 9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((3, 3)), (8, 8)), "psf is all zero"),
        ((np.ones(3), (8, 8)), "2-D"),
        ((np.eye(2)[:, :, None, None] * np.ones((3, 3)), (8, 8)), r"PSF at \(0, 1\) is all zero"),
        ((np.full((3, 3), np.nan), (8, 8)), "NaN"),
        ((np.ones((3, 3)), (8, 8, 3)), "without batch or channel axes"),
        ((np.ones((3, 3)), (8, 8), "zero"), "'unknown', 'periodic' or 'mirror'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Blur(*arguments)


def test_complex_image_is_refused():
    with pytest.raises(TypeError, match="y is complex but Blur"):
        Blur(MOTION, (8, 8)).check(np.ones((8, 8), complex))


@pytest.mark.parametrize("size", [(2, 3, 2), (5, 4, 3)])
@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("mirror", "reflect")])
def test_a_volume_is_blurred_as_scipy_does(size, boundary, mode, rng):
    psf, x = rng.random(size), rng.random((7, 9, 11))
    found = Blur(psf, x.shape, boundary).forward(x)
    np.testing.assert_allclose(found, ndimage.convolve(x, psf, mode=mode), atol=1e-12)


def test_a_shared_margin_leaves_the_light_from_within_the_frame_exact(rng):
    psf, x = 0.005 * rng.random((21, 3, 19)), rng.random((12, 6, 10))
    psf[9:12, 1, 9] = 0.5, 1, 0.3
    whole, inside = Blur(psf, x.shape).with_margin()
    assert whole.shape == (24, 8, 20)
    padded = np.zeros(whole.shape)
    padded[inside] = x
    expected = ndimage.convolve(x, psf, mode="constant")
    np.testing.assert_allclose(whole.forward(padded), expected, atol=1e-12)
