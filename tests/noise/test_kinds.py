"""Each kind of noise, on scenes that the estimator was not trained on."""

import pickle

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw
from scipy import ndimage, stats
from scipy.special import digamma, polygamma
from skimage.transform import resize

import mfoe
from mfoe.noise import offsets, rician
from mfoe.noise.speckle import Speckle
from mfoe.operators import Blur

NAMES = "noise", "lam", "sigma", "data_range"


@pytest.fixture(scope="module")
def cells():
    """Textured discs on black, with a peak of 1."""
    rows, columns = np.indices((112, 112))
    discs = [(28, 70, 19, 0.6), (80, 34, 22, 1), (86, 90, 14, 0.3)]
    x = sum(light * (np.hypot(rows - i, columns - j) < r) for i, j, r, light in discs)
    x = ndimage.gaussian_filter(x * (0.5 + skimage.data.moon()[:448:4, :448:4] / 255), 1.5)
    return (x / x.max()).astype("f4")


@pytest.fixture(scope="module")
def portrait():
    return skimage.data.camera()[60:172, 170:282] + np.float32(10)


@pytest.mark.parametrize("looks", [1, 4, 16])
def test_speckle_is_removed_as_on_the_logarithm_at_its_true_level(looks, portrait, rng, psnr):
    y = (portrait * rng.gamma(looks, 1 / looks, portrait.shape)).astype("f4")
    logged = mfoe.solve(np.log(y), noise=float(np.sqrt(polygamma(1, looks))))
    right, found = looks * np.exp(logged - digamma(looks)), mfoe.minimize(y)
    assert psnr(found.x, portrait) > psnr(right, portrait) - 1
    assert found.x.mean() == pytest.approx(portrait.mean(), rel=0.07)
    named = mfoe.minimize(y, noise="speckle", tol=0.01).noise.model
    assert named.contrast == pytest.approx(looks**-0.5, rel=0.15)


@pytest.mark.parametrize("looks", [1, 3, 50])
def test_the_logarithm_evens_speckle_and_its_inverse_has_no_bias(looks, rng):
    y = 7 + 40 * rng.gamma(looks, 1 / looks, 100_000)
    treatment = Speckle(40 / looks**0.5, looks**-0.5, 7).treat(y, True)
    z = treatment.transform.forward(y)
    assert z.std() == pytest.approx(treatment.level, rel=0.03)
    assert treatment.transform.inverse(z.mean(keepdims=True)) == pytest.approx(47, rel=0.02)


def test_speckle_under_a_blur_beats_white_noise(portrait, rng, psnr):
    op = Blur(np.ones((3, 3)) / 9, portrait.shape, "periodic")
    y = (op.forward(portrait) * rng.gamma(30, 1 / 30, portrait.shape)).astype("f4")
    found, white = (mfoe.solve(y, op, noise=kind, tol=1e-3) for kind in ("speckle", "white"))
    assert psnr(found, portrait) > psnr(white, portrait) + 1


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_offsets_of_lines_are_taken_off_on_request(axes, cells, rng, psnr):
    truth = 100 + 200 * cells
    y = plain = (truth + rng.normal(0, 6, truth.shape)).astype("f4")
    for axis in axes:
        y = y + np.expand_dims(rng.normal(0, 8, len(truth)), 1 - axis).astype("f4")
    found = mfoe.minimize(y, noise="line-offsets")
    assert ("rows" in found.noise_model, "columns" in found.noise_model) == (0 in axes, 1 in axes)
    assert psnr(found.x, truth) > psnr(mfoe.solve(y, None, "bsd.npz", noise=10), truth) + 4
    assert "offsets" not in str(mfoe.estimate_noise(plain).model)


@pytest.mark.parametrize("frames", [(), (4,)])
@pytest.mark.parametrize("axis", [-1, -2])
def test_the_lines_of_a_spectrum_or_a_kymograph_are_kept(axis, frames, cells, rng):
    lines = np.expand_dims(rng.normal(0, 10, 64), axis)
    scene = 100 * cells[:64, :64]
    x = mfoe.solve(scene + lines + rng.normal(0, 5, (*frames, 64, 64)))
    assert np.mean((x - scene) * lines) > 0.9 * np.mean(lines**2)


def test_offsets_are_refused_where_there_are_no_lines_to_read(rng):
    with pytest.raises(ValueError, match="whole images of at least 16x16"):
        mfoe.solve(rng.random((9, 40)), noise="line-offsets")


def test_the_offsets_are_found_beside_a_slope_and_an_object(cells, rng):
    true = rng.normal(0, 5, (2, 112, 1))
    y = 300 * cells + np.arange(112)[:, None] / 4 + rng.normal(0, 2, (2, 112, 112)) + true
    assert np.std(np.diff(offsets.of_rows(y) - true, axis=1)) < 0.15 * np.std(np.diff(true, axis=1))


def test_a_level_that_varies_across_the_frame_beats_any_one_level(portrait, rng, psnr):
    y = (portrait + np.geomspace(4, 30, 112)[:, None] * rng.normal(size=(112, 112))).astype("f4")
    found = mfoe.minimize(y)
    assert found.noise_model.startswith("varying")
    with pytest.warns(mfoe.FitWarning, match="still seems to hold noise"):
        one = max(psnr(mfoe.solve(y, noise=level), portrait) for level in (5, 17, 24))
    assert psnr(found.x, portrait) > one + 0.3


def test_rices_variance_and_mean_are_matched():
    signal = np.linspace(0, 12, 61)
    mean, variance = stats.rice.stats(signal)
    np.testing.assert_allclose(rician.variance(mean), variance, atol=0.02)
    np.testing.assert_allclose(rician.Magnitude(3).inverse(3 * mean), 3 * signal, atol=0.15)


@pytest.mark.parametrize("noise", [None, "rician"])
def test_the_rician_floor_is_taken_off(noise, rng):
    truth = 200 * resize(skimage.data.shepp_logan_phantom(), (128, 128)).clip(None, 0.4)
    y = np.hypot(truth + rng.normal(0, 20, truth.shape), rng.normal(0, 20, truth.shape))
    tissue, air = abs(truth - 40) < 1, ndimage.maximum_filter(truth, 7) == 0
    found = mfoe.minimize(y.astype("f4"), noise=noise)
    assert found.noise == pytest.approx(20, rel=0.1)
    assert found.x[tissue].mean() == pytest.approx(40, abs=2.5) and y[tissue].mean() > 44
    assert found.x[air].mean() < 0.3 * y[air].mean()


@pytest.mark.parametrize("kind", ["speckle", "rician"])
def test_a_named_kind_takes_any_real_image_and_refuses_a_complex_one(kind, rng):
    for y in np.full((20, 20), 3.0), np.zeros((9, 9)), 5 + rng.random((6, 40)):
        assert abs(mfoe.solve(y, noise=kind) - y).max() < 1
    with pytest.raises(ValueError, match="is for real measurements"):
        mfoe.solve(np.eye(20) + 1j, noise=kind)


def test_rician_noise_under_an_operator_is_refused(portrait):
    with pytest.raises(ValueError, match="pass the complex measurements"):
        mfoe.solve(portrait, Blur(np.ones((3, 3)) / 9, portrait.shape), noise="rician")


@pytest.mark.parametrize("peak", [0.3, 1])
def test_less_than_a_photon_a_pixel_is_cleaned_as_if_the_gain_were_told(peak, cells, rng, psnr):
    truth = 0.01 + peak * cells
    y = rng.poisson(truth).astype("u1")
    x, told = (mfoe.solve(y, noise=noise, outliers=False) for noise in (None, (1, 0)))
    assert psnr(x, truth) > psnr(told, truth) - 1.5
    assert x.mean() == pytest.approx(y.mean(), rel=0.1)


def test_few_clipped_pulses_are_cleaned_as_by_the_best_white_level(cells, rng, psnr):
    def shots(count):
        pulses = rng.gamma(3 * rng.poisson(0.03 + 2 * cells, (count, *cells.shape)), 1 / 3)
        return (80 * pulses).clip(0, 255).round().astype("f4")

    y, truth = shots(1)[0], shots(100).mean(axis=0)
    best = max(psnr(mfoe.solve(y, noise=level, tol=1e-3), truth) for level in (65, 85, 110))
    assert psnr(mfoe.solve(y), truth) > best - 1


def drawn(kind):
    page = Image.new("L", (128, 128), 255 * (kind == "text"))
    pen = ImageDraw.Draw(page)
    for line in range(11):
        if kind == "text":
            pen.text((2, 12 * line), f"Sphinx {41 * line} of black quartz, judge", fill=0)
        else:
            left, top = 37 * line % 100, 11 * line
            pen.ellipse((left, top, left + 25, top + 18), fill=line + 1)
    return np.array(page)


@pytest.mark.parametrize("kind", ["text", "labels"])
def test_a_drawing_is_left_as_it_is(kind):
    y = drawn(kind)
    np.testing.assert_allclose(mfoe.solve(y), y, atol=0.01)


@pytest.mark.parametrize("name", ["coins", "grass", "gravel", "text"])
def test_faint_noise_on_a_grainy_scene_is_not_made_worse(name, rng, psnr):
    truth = getattr(skimage.data, name)()[:160, -160:].astype("f4")
    y = truth + 3 * rng.standard_normal(truth.shape, np.float32)
    assert psnr(mfoe.solve(y), truth) > psnr(y, truth) - 0.2


@pytest.mark.parametrize(("count", "brightest", "width"), [(300, 3e3, 0.6), (300, 1e5, 1.2)])
def test_a_crowd_of_stars_is_not_taken_for_noise(count, brightest, width, rng):
    stars = np.zeros((128, 128))
    stars[*rng.integers(10, 118, (2, count))] = brightest * rng.uniform(0.07, 1, count)
    expected = 30 + ndimage.gaussian_filter(stars, width)
    assert 0.4 < mfoe.estimate_noise(rng.poisson(expected)) / expected.mean() ** 0.5 < 1.5


@pytest.mark.parametrize("noise", [0.02, 0.1])
def test_small_crops_are_not_made_worse(noise, rng, psnr):
    crops = (skimage.data.camera() / np.float32(255)).reshape(16, 32, 16, 32)[2::4, :, 2::4]
    truth = crops.transpose(0, 2, 1, 3).reshape(-1, 32, 32)
    y = truth + noise * rng.standard_normal(truth.shape, np.float32)
    for x, before, clean in zip(mfoe.solve(y), y, truth, strict=True):
        assert psnr(x, clean) > psnr(before, clean)


def test_three_stains_are_each_cleaned_as_they_are_alone(cells, rng, psnr):
    truth = 1 + np.stack([20 * cells, 3000 * cells[::-1], 200 * cells.T[::-1]], axis=-1)
    y = (2 * rng.poisson(truth) + rng.normal(100, 2, truth.shape)).astype("f4")
    found = mfoe.minimize(y, channel_axis=-1)
    assert found.noise_model.startswith("in unrelated channels")
    for c in range(3):
        clean = 2 * truth[..., c] + 100
        for alone in mfoe.solve(y[..., c]), mfoe.solve(y[..., c], None, "bsd.npz", noise=(2, -196)):
            assert psnr(found.x[..., c], clean) > psnr(alone, clean) - 1


@pytest.mark.parametrize("noise", [2, 50])
@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
def test_a_colour_photograph_is_not_taken_for_stains(name, noise, rng):
    y = getattr(skimage.data, name)()[100:228, 150:278] + rng.normal(0, noise, (128, 128, 3))
    assert "unrelated" not in str(mfoe.estimate_noise(y, channel_axis=-1).model)


def spoiled(kind, clean, rng):
    noise = rng.standard_normal(clean.shape)
    return {
        "speckle": lambda: clean * rng.gamma(4, 1 / 4, clean.shape),
        "varying": lambda: clean + np.geomspace(3, 30, len(clean))[:, None] * noise,
        "offsets": lambda: clean + 6 * noise + rng.normal(0, 9, (len(clean), 1)),
        "growing": lambda: 9.0 * rng.poisson(clean / 9),
    }[kind]()


@pytest.mark.parametrize("kind", ["speckle", "varying", "offsets", "growing"])
def test_each_kind_is_repeated_by_its_result_and_is_the_same_in_any_units(kind, portrait, rng):
    y = spoiled(kind, portrait[:80, :80], rng)
    asked = "line-offsets" if kind == "offsets" else None
    first = mfoe.minimize(y, noise=asked, tol=2e-3)
    assert kind in first.noise_model
    chosen = {name: pickle.loads(pickle.dumps(getattr(first, name))) for name in NAMES}
    np.testing.assert_allclose(mfoe.solve(y, tol=2e-3, **chosen), first.x, atol=1e-6)
    for scale in 1e-20, 1e20:
        level = mfoe.minimize((scale * (y - 40)).astype("f4"), noise=asked, tol=1).noise
        assert type(level.model) is type(first.noise.model)
        assert level / scale == pytest.approx(first.noise, rel=1e-3)


@pytest.mark.parametrize("kind", ["speckle", "varying", "offsets", "growing"])
def test_each_kind_is_found_in_a_volume_and_on_another_device(kind, portrait, rng, random_weights):
    strict = pytest.importorskip("array_api_strict")
    y = np.stack([spoiled(kind, portrait[:64, :64], rng) for _ in range(3)])
    options = {"weights": random_weights(groups=2, members=2, size=3), "ndim": 3, "tol": 0.05}
    here = mfoe.minimize(y, **options)
    there = mfoe.minimize(strict.asarray(y, device=strict.Device("device1")), **options)
    assert kind in here.noise_model and there.noise_model == here.noise_model
    np.testing.assert_allclose(there.x.to_device(strict.Device("CPU_DEVICE")), here.x, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("noise", [None, "speckle"])
def test_a_line_through_a_few_cells_gives_no_wild_speckle(photo, rng, noise):
    x = np.stack([photo[i : i + 16, j : j + 20] for i in range(0, 48, 4) for j in (0, 30)])
    y = x + rng.normal(0, 0.03, x.shape)
    found = mfoe.solve(y, noise=noise)
    assert np.abs(found.mean(axis=(1, 2)) - y.mean(axis=(1, 2))).max() < 0.1


@pytest.mark.parametrize("counted", [False, True])
def test_photons_are_told_by_the_steps_in_brightness_between_even_slices(rng, counted):
    x = np.multiply.outer([5, 20, 60, 60, 20, 5], np.ones((32, 40)))
    y = rng.poisson(x) if counted else x + rng.normal(0, 5, x.shape)
    assert str(mfoe.estimate_noise(y, ndim=3).model).startswith("growing" if counted else "white")
