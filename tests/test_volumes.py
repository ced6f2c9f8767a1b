"""`ndim=3` and `spacing`, from the user's side."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage, signal

import mfoe
from mfoe.noise.correlated import Correlated
from mfoe.noise.level import Level
from mfoe.operators import MRI, Blur, Downsample, Mask, ParallelBeam, column_mask, microscope_psf

# Solves are kept short, since only comparisons count.
QUICK = {"tol": 6e-4}


def balls(shape, seed=0):
    """Return overlapping balls of random brightness, on the unit scale."""
    rng, grid, volume = np.random.default_rng(seed), np.indices(shape), np.zeros(shape, "f4")
    for centre in rng.random((np.prod(shape) // 500 + 2, 3)) * shape:
        inside = np.linalg.norm(grid - centre[:, None, None, None], axis=0) < rng.uniform(3, 7)
        volume[inside] = rng.uniform(0.3, 1)
    return ndimage.gaussian_filter(volume, 0.6)


@pytest.fixture(scope="module")
def truth():
    return balls((12, 24, 24))


@pytest.fixture(scope="module")
def noisy(truth):
    return truth + np.random.default_rng(1).normal(0, 0.08, truth.shape).astype("f4")


def test_a_stack_goes_slice_by_slice_unless_it_is_called_a_volume(truth, noisy, psnr):
    slices = mfoe.minimize(noisy, noise=0.08, **QUICK)
    np.testing.assert_allclose(slices.x[5], mfoe.solve(noisy[5], noise=0.08, **QUICK), atol=1e-5)
    volume = mfoe.minimize(noisy, ndim=3, **QUICK)
    assert slices.spacing[0] is None
    assert volume.noise == pytest.approx(0.08, rel=0.15)
    assert psnr(volume.x, truth) > psnr(slices.x, truth) + 0.5


def test_the_result_is_stationary_for_the_mean_over_three_families_of_planes(rng):
    y = rng.normal(balls((28, 28, 28)), 0.1)
    x = mfoe.solve(
        y, None, "bsd.npz", ndim=3, spacing=(2, 2, 2), noise=0.1, data_range=1, keep_flux=False
    )
    gradient = mfoe.Regularizer("bsd.npz", 0.1).value_and_grad
    pull = sum(np.moveaxis(gradient(np.moveaxis(x, a, 0))[1], 0, a) for a in range(3)) / 3
    assert np.linalg.norm(x - y + pull) < 0.03 * np.linalg.norm(x - y)


def test_the_default_guide_gains_and_is_left_out_where_it_was_not_trained(truth, noisy, psnr):
    plain = mfoe.Weights.load("bsd-volume.npz")._unguided
    guided, unguided = (mfoe.solve(noisy, None, w, ndim=3, noise=0.08) for w in (None, plain))
    assert psnr(guided, truth) > psnr(unguided, truth) + 0.3
    y, given = noisy[:8, :12, :12], {"ndim": 3, "spacing": (1, 1, 1), **QUICK}
    for op, noise in (None, Level(Correlated(0.08))), (Mask(y > 0.1), 0.08):
        assert np.array_equal(*(mfoe.solve(y, op, w, noise=noise, **given) for w in (None, plain)))


@pytest.mark.parametrize("kind", ["photons", "mask"])
def test_a_guide_removes_the_noise_beside_a_background_that_has_none(kind, rng, psnr):
    z, rows, columns = np.ogrid[-4:4, -16:16, -16:16]
    inside = z**2 + rows**2 + columns**2 < 100
    truth = ndimage.gaussian_filter(inside * (0.6 + 0.02 * rows), 0.5)
    if kind == "photons":
        y, noise = rng.poisson(12 * truth) / 12, (1 / 12, 0)
    else:
        y, noise = inside * rng.normal(truth, 0.1), 0.1
    weights, given = mfoe.Weights.load("bsd-volume.npz"), {"ndim": 3, "noise": noise}
    guided, plain = (
        mfoe.solve(y.astype("f4"), None, w, **given) for w in (weights, weights._unguided)
    )
    core = ndimage.binary_erosion(inside, iterations=2)
    assert psnr(guided[core], truth[core]) > psnr(plain[core], truth[core]) - 0.5


@pytest.mark.parametrize("weights", [None, "bsd-volume.npz"])
@pytest.mark.parametrize(("count", "step"), [(2, 1), (3, 1), (6, 2), (6, 3)])
def test_a_few_slices_of_a_pan_lose_nothing(count, step, weights, rng, psnr):
    photograph = skimage.data.camera()[::2, ::2] / np.float32(255)
    frames = [ndimage.shift(photograph[40:90, 90:140], 0.7 * step * i) for i in range(count)]
    truth = np.stack(frames)[:, 18:, 18:]
    y, given = rng.normal(truth, 0.08).astype("f4"), {"noise": 0.08, "data_range": 1}
    volume = mfoe.solve(y, None, weights, ndim=3, **given)
    assert psnr(volume, truth) > psnr(mfoe.solve(y, None, weights, **given), truth)


@pytest.mark.parametrize(("count", "step"), [(5, 1), (6, 3.5)])
def test_a_thin_or_coarse_volume_has_no_guide_even_if_its_weights_are_named(count, step, noisy):
    weights, y = mfoe.Weights.load("bsd-volume.npz"), noisy[:count, :12, :12]
    given = {"ndim": 3, "spacing": (step, 1, 1), "noise": 0.08, **QUICK}
    assert np.array_equal(*(mfoe.solve(y, None, w, **given) for w in (weights, weights._unguided)))


def test_unrelated_slices_lose_nothing(rng, psnr):
    photograph = skimage.data.camera()[::3, ::3] / np.float32(255)
    truth = np.stack([photograph[i : i + 32, j : j + 32] for i, j in rng.integers(0, 130, (6, 2))])
    y, given = rng.normal(truth, 0.05), {"noise": 0.05, "data_range": 1}
    assert psnr(mfoe.solve(y, ndim=3, **given), truth) > psnr(mfoe.solve(y, **given), truth) - 0.01


def test_one_slice_is_an_image(noisy):
    given = {"noise": 0.08, "data_range": 1}
    found = mfoe.solve(noisy[:1], ndim=3, **given)
    np.testing.assert_allclose(found[0], mfoe.solve(noisy[0], **given), atol=5e-3)


def test_photon_noise_is_found_and_the_parameters_repeat_the_solve(rng, psnr):
    truth = balls((18, 32, 32))[::3] + 0.05
    y = rng.poisson(40 * truth).astype("f4")
    first = mfoe.minimize(y, ndim=3, noise="poisson-gaussian", **QUICK)
    assert first.spacing[0] > 1.5
    assert psnr(first.x / 40, truth) > psnr(y / 40, truth) + 5
    found = {name: getattr(first, name) for name in ("noise", "lam", "sigma", "data_range")}
    for spacing in None, first.spacing:
        assert np.array_equal(mfoe.solve(y, ndim=3, spacing=spacing, **found, **QUICK), first.x)


def test_volumes_of_a_batch_each_get_their_own_spacing(noisy):
    y = np.stack([noisy[:4, :16, :16], noisy[::3, :16, :16]])
    found = mfoe.minimize(y, ndim=3, **QUICK)
    assert found.spacing[0] != found.spacing[1]
    assert np.array_equal(found.x[1], mfoe.solve(y[1], ndim=3, **QUICK))


def test_a_colour_video_keeps_its_axes(rng, psnr):
    frame = skimage.data.astronaut()[100:120, 200:224] / np.float32(255)
    y = rng.normal([frame] * 4, 0.08).astype("f4")
    video = mfoe.solve(y, ndim=3, channel_axis=-1, **QUICK)
    assert psnr(video, frame) > psnr(mfoe.solve(y, channel_axis=-1, **QUICK), frame) + 0.5


PLANE = 24, 24
ON_EACH_SLICE = {
    "blur": Blur(np.ones((3, 3)) / 9, PLANE),
    "downsample": Downsample(2, PLANE),
    "mri": MRI(column_mask(PLANE, 2, 0.25)),
    "ct": ParallelBeam(PLANE, np.arange(10) * np.pi / 10, pixel_size=0.1),
}


@pytest.mark.parametrize("name", ON_EACH_SLICE)
def test_slices_help_one_another_under_a_2d_operator(name, truth, rng, psnr):
    op, truth = ON_EACH_SLICE[name], truth[3:9]
    y = op.forward(truth)
    y = y + rng.normal(0, 0.06, y.shape).astype("f4")
    slices, volume = (mfoe.solve(y, op, ndim=n, noise=0.06, tol=1e-3) for n in (2, 3))
    assert psnr(volume, truth) > psnr(slices, truth) + 0.2


def test_a_lost_slice_is_filled_in_from_its_neighbours(truth, psnr):
    y = truth[3:10].copy()
    y[3] = np.nan
    x = mfoe.solve(np.ma.masked_invalid(y), ndim=3, noise=0.01, **QUICK)
    assert psnr(x[3], truth[6]) > psnr(truth[5], truth[6]) + 5


def test_a_foreign_operator_on_volumes_does_as_our_own(truth, rng, psnr):
    known = rng.random((6, 16, 16)) < 0.5
    y, given = truth[:6, :16, :16] * known, {"noise": 0.02, "data_range": 1, "spacing": (1, 1, 1)}
    foreign = mfoe.solve(y, (known.__mul__, known.__mul__), ndim=3, **given)
    assert psnr(foreign, mfoe.solve(y, Mask(known), **given)) > 40


def test_deconvolution_beats_richardson_lucy(rng, psnr):
    psf = np.zeros((7, 5, 5))
    psf[3, 2, 2] = 1
    psf = ndimage.gaussian_filter(psf, (1.5, 1, 1))
    truth = balls((14, 20, 20), 3)
    y = rng.poisson(10 + 100 * ndimage.convolve(truth, psf)).astype("f4")
    x = mfoe.solve(y, Blur(psf, y.shape), noise=(1, 0), bounds=(10, None))
    assert x.min() >= 10
    iterate, scores = np.full(y.shape, 30.0), []
    for _ in range(20):
        iterate *= ndimage.correlate(y / (ndimage.convolve(iterate, psf) + 10), psf)
        scores.append(psnr(iterate / 100, truth))
    assert psnr((x - 10) / 100, truth) > max(scores) + 1


def test_wide_haze_leaves_no_patches_in_the_first_and_last_slices(rng, monkeypatch):
    spacing, shape = (900, 600, 600), (12, 24, 22)
    optics = {"wavelength": 461, "index": 1.512, "slices": shape[0]}
    op = Blur(microscope_psf(spacing, na=1.45, **optics), shape)
    monkeypatch.setattr("mfoe.operators.optics.ACROSS", 200)
    z, rows, columns = np.ogrid[-5.5:6, -11.5:12, -10.5:11]
    nucleus = 1.0 * ((z / 3) ** 2 + (rows / 9) ** 2 + (columns / 6) ** 2 < 1)
    light = signal.fftconvolve(nucleus, microscope_psf(spacing, na=1.3, **optics), "same")
    y = rng.poisson(200 + 3e4 * light).astype("f4")
    x = mfoe.solve(y, op, noise=(1, 0), bounds=(200, None), spacing=spacing, tol=2e-3) - 200
    assert x[[0, -1]].max() < 0.08 * x[6].max()


def test_tuning_takes_volumes(truth, noisy, psnr):
    y, truth = noisy[4:7, :12, :12], truth[4:7, :12, :12]
    given = {"ndim": 3, "spacing": (2, 1, 1), "tol": 2e-3}
    found = mfoe.tune(y, truth, lam=0.1, **given)
    before, after = (mfoe.solve(y, **given, **chosen) for chosen in ({"lam": 0.1}, found))
    assert psnr(after, truth) > psnr(before, truth) + 2


@pytest.mark.parametrize(
    ("shape", "op", "options", "message"),
    [
        ((8, 8, 8), None, {"ndim": 4}, "pass 2 for images or 3"),
        ((8, 8), None, {"ndim": 3}, "at least 3 axes"),
        ((8, 8, 8), None, {"spacing": (2, 1, 1)}, "pass ndim=3"),
        ((8, 8, 8), None, {"ndim": 3, "spacing": (1, 1)}, "three positive numbers"),
        ((8, 8, 8), None, {"ndim": 3, "spacing": (0, 1, 1)}, "three positive numbers"),
        ((8, 8, 8, 3), None, {"ndim": 3}, "channel_axis=-1"),
        ((8, 8, 8), Downsample(1, (8, 8, 8)), {"ndim": 2}, "leave ndim out"),
        ((8, 8), Downsample(1, (8, 8)), {"ndim": 3}, "each slice along a first axis"),
    ],
)
def test_mistakes_name_their_remedy(shape, op, options, message):
    with pytest.raises(ValueError, match=message):
        mfoe.solve(np.zeros(shape), op, **options)


@pytest.mark.parametrize("shape", [(8, 16, 18), (8, 24, 24), (5, 20, 32)])
def test_the_edges_in_a_small_volume_do_not_hide_its_noise(shape, rng):
    y = rng.normal(balls(shape), 0.05)
    assert mfoe.estimate_noise(y, ndim=3) == pytest.approx(0.05, rel=0.25)
