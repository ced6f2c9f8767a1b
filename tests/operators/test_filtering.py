import numpy as np
import pytest
from scipy import ndimage

import mfoe
from mfoe.operators import Blur, as_operator
from mfoe.operators.fourier import half_spectra, real_images

SHAPE = 40, 47
GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
@pytest.mark.parametrize("size", [(5, 5), (4, 7), (1, 2)])
def test_probing_finds_the_psf_as_blur_takes_it(rng, size, boundary):
    blur, x = Blur(1 + rng.random(size), SHAPE, boundary), rng.random(SHAPE, np.float32)
    found = as_operator((blur.forward, blur.adjoint), x).impulse_response()
    np.testing.assert_allclose(Blur(found, SHAPE, boundary) @ x, blur @ x, rtol=1e-4)


def test_what_is_no_compact_convolution_is_no_blur(rng):
    gain, holes = np.linspace(1, 2, SHAPE[1]), np.ones(SHAPE)
    holes[7, 9] = 0
    spectrum = np.abs(np.fft.fft2(rng.standard_normal(SHAPE)))
    for symmetric in (
        lambda x: gain * x,
        lambda x: holes * x,
        np.flip,
        lambda x: np.fft.ifft2(np.fft.fft2(x) * spectrum).real,
    ):
        op = as_operator((symmetric, symmetric), np.zeros(SHAPE))
        assert op.impulse_response() is None and op.measurement_kind() is None


@pytest.mark.parametrize("noise", ["white", "photons"])
def test_a_pylops_blur_is_treated_as_blur_is(photo, rng, psnr, noise):
    filters = pytest.importorskip("pylops.signalprocessing")
    theirs = filters.Convolve2D(photo.shape, GAUSSIAN, offset=(5, 5))
    y = theirs @ photo
    y = y + rng.normal(0, 0.02, y.shape) if noise == "white" else rng.poisson(60 * y) / 60
    y[30, 30] = 9
    found, ours = (mfoe.minimize(y, op, outliers=True) for op in (theirs, Blur(GAUSSIAN, y.shape)))
    assert found.noise_model == ours.noise_model and found.outliers == ours.outliers == 1
    # Only PyLops knows that the scene is black beyond the frame.
    inside = np.s_[8:-8, 8:-8]
    scores = [psnr(result.x[inside], photo[inside]) for result in (found, ours)]
    assert scores[0] == pytest.approx(scores[1], abs=0.3)


def test_a_blur_of_another_array_library_is_probed_there():
    strict, blur = pytest.importorskip("array_api_strict"), Blur(GAUSSIAN, SHAPE)
    op = as_operator((blur.forward, blur.adjoint), strict.zeros(SHAPE))
    np.testing.assert_allclose(op.impulse_response(), GAUSSIAN, atol=1e-7)


@pytest.mark.parametrize("grid", [(7, 12, 10), (8, 11, 10)])
def test_a_padded_volume_has_numpys_half_spectrum_and_comes_back(grid, rng):
    volumes = rng.random((2, 5, 9, 8), np.float32)
    spectra = half_spectra(volumes, grid)
    np.testing.assert_allclose(spectra, np.fft.rfftn(volumes, grid, (1, 2, 3)), atol=1e-4)
    np.testing.assert_allclose(real_images(spectra, grid, (5, 9, 8)), volumes, atol=1e-5)
