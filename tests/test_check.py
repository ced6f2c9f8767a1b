import numpy as np
import pytest
import skimage.data
from scipy import ndimage
from skimage.transform import resize

import mfoe
from mfoe.operators import MRI, Blur, ParallelBeam, column_mask

SHAPE = 64, 64
ANGLES = np.arange(48) * np.pi / 48
pytestmark = pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")


def gaussian(width, boundary="unknown"):
    return Blur(ndimage.gaussian_filter(np.pad([[1.0]], 10), width), SHAPE, boundary)


def coils(turn):
    v, u = np.mgrid[-1:1:64j, -1:1:64j]
    at = np.arange(4)[:, None, None] * np.pi / 2 + turn
    maps = np.exp(-((u - np.cos(at)) ** 2) - (v - np.sin(at)) ** 2 + 1j * u * np.sin(at))
    return MRI(column_mask(SHAPE, 2, 0.2), maps / np.linalg.norm(maps, axis=0))


def beam(angles=ANGLES, offset=0):
    return ParallelBeam(SHAPE, angles, offset=offset, pixel_size=0.05)


WORDS = "PSF", "boundary", "angles", "axis", "coil maps", "noise is"
CASES = {
    "wide PSF": (lambda: gaussian(1.2), lambda: gaussian(2.4), "PSF is too wide"),
    "boundary": (lambda: gaussian(2, "mirror"), lambda: gaussian(2, "periodic"), "boundary"),
    "shuffled angles": (beam, lambda: beam(np.random.default_rng(0).permutation(ANGLES)), "angles"),
    "narrow arc": (beam, lambda: beam(ANGLES / 3), "angles"),
    "axis": (beam, lambda: beam(offset=5), r"axis seems to lie -[45]\.\d"),
    "coil maps": (lambda: coils(0), lambda: coils(1), "coil maps"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_wrong_operator_is_named_and_the_right_one_is_not(name, rng):
    right, wrong, cause = CASES[name]
    x = resize(skimage.data.camera()[50:306, 120:376], SHAPE).astype("f4")
    y = right().forward(x * ((np.hypot(*np.mgrid[-32:32, -32:32]) < 30) | (name == "boundary")))
    y += rng.normal(0, 0.01, y.shape) + (
        1j * rng.normal(0, 0.01, y.shape) if name == "coil maps" else 0
    )
    assert mfoe.minimize(y, right()).fits
    with pytest.warns(mfoe.FitWarning, match=cause) as warned:
        assert mfoe.minimize(y, wrong()).fits is False
    assert warned[0].filename == __file__
    assert sum(word in str(warned[0].message) for word in WORDS) == 1


def test_a_transposed_sinogram_is_named(rng):
    op = ParallelBeam(SHAPE, np.arange(64) * np.pi / 64, detectors=64, pixel_size=0.05)
    y = op.forward(resize(skimage.data.shepp_logan_phantom(), SHAPE).astype("f4"))
    with pytest.warns(mfoe.FitWarning, match="a row for each view"):
        mfoe.solve(rng.normal(y.T, 0.01).astype("f4"), op, "bsd.npz", outliers=False)


def test_noise_that_is_set_too_low_and_bad_views_are_named(rng):
    x = resize(skimage.data.shepp_logan_phantom(), SHAPE).astype("f4")
    y = beam().forward(x) + rng.normal(0, 0.03, beam().measurement_shape)
    with pytest.warns(mfoe.FitWarning, match="y shows noise of 0.0[23]"):
        mfoe.solve(y, beam(), "bsd.npz", noise=0.001, outliers=False)
    y[[7, 30]] *= 0.3
    with pytest.warns(mfoe.FitWarning, match="at 7, 30 along axis 0"):
        mfoe.solve(y / 3, beam(), "bsd.npz", noise=0.006, outliers=False)


def test_the_result_says_why_it_stopped(photo):
    y = np.stack([photo, np.zeros_like(photo)])
    assert list(mfoe.minimize(y, noise=0.1, max_iter=2).stopped) == ["max_iter", "converged"]


@pytest.mark.parametrize("limit", [{"max_iter": 3}, {"tol": 0.01}])
def test_a_check_that_was_skipped_does_not_say_that_the_result_fits(photo, limit):
    op = Blur(np.ones((3, 3)) / 9, photo.shape)
    assert mfoe.minimize(op @ photo, op, noise=0.01, **limit).fits is None


@pytest.fixture
def grainy(rng):
    clean = skimage.data.camera()[100:196, 180:276].astype("f4")
    return clean, rng.standard_normal(clean.shape, np.float32)


@pytest.mark.parametrize("width, noise", [(0, 5), (1, "white")])
def test_a_denoising_that_leaves_the_noise_says_so(width, noise, grainy):
    clean, grain = grainy
    grain = ndimage.gaussian_filter(grain, width)
    with pytest.warns(mfoe.FitWarning, match="still seems to hold noise"):
        assert mfoe.minimize(clean + 20 * grain / grain.std(), noise=noise).fits is False


def test_what_stands_in_a_gap_is_not_taken_for_lost_detail(grainy, rng):
    y, deviations = grainy[0] + 3 * grainy[1], np.full(grainy[0].shape, 3.0)
    y[40:43], deviations[40:43] = 0, np.inf
    assert mfoe.minimize(y, noise=deviations).fits


def test_a_denoising_that_removes_the_scene_says_so(grainy):
    with pytest.warns(mfoe.FitWarning, match="detail was lost"):
        mfoe.solve(grainy[0] + 3 * grainy[1], noise=30)


@pytest.mark.parametrize("width", [0, 1])
def test_a_right_denoising_fits_and_one_made_smoother_is_not_judged(width, grainy):
    clean, grain = grainy
    grain = ndimage.gaussian_filter(grain, width)
    y = clean + 12 * grain / grain.std()
    found = mfoe.minimize(y)
    assert found.fits is True
    assert mfoe.minimize(y, noise=float(found.noise)).fits is True
    assert mfoe.minimize(y, sigma=4 * found.sigma).fits is None
