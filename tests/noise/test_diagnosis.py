import pickle

import numpy as np
import pytest
import skimage.data
from scipy import ndimage
from skimage.transform import resize

import mfoe
import mfoe.files
from mfoe.noise.camera import Camera
from mfoe.operators import Blur, Mask, ParallelBeam

NAMES = "noise", "lam", "sigma", "data_range"


def shared_noise(rng, shape, deviation):
    noise = ndimage.convolve(rng.standard_normal(shape), np.outer([1, 2, 1], [1, 2, 1]))
    return deviation * noise / noise.std()


@pytest.fixture(scope="module")
def shot():
    scene = ndimage.zoom(skimage.data.astronaut()[80:128, 200:248] / 255, (2, 2, 1), order=2)
    return Camera(photons=200, softness=0.8).shoot(scene, np.random.default_rng(0))


@pytest.mark.parametrize("name", ["camera", "coins", "brick", "grass", "gravel"])
@pytest.mark.parametrize("level", [0, 1, 5, 25])
def test_texture_is_not_taken_for_correlated_or_growing_noise(name, level, rng):
    image = getattr(skimage.data, name)()[:300, :300]
    y = image + level * rng.standard_normal(image.shape, dtype=np.float32)
    found = mfoe.estimate_noise(y)
    # These pictures have faint noise of their own, of no known kind.
    finest = mfoe.minimize(y, noise="white", tol=1).noise
    assert str(found.model).startswith("white") if level >= 5 else found < max(finest, 5)


@pytest.mark.parametrize("name", ["camera", "coins", "brick"])
def test_noise_that_neighbours_share_is_measured_at_low_frequencies(name, rng):
    image = getattr(skimage.data, name)()
    level = mfoe.estimate_noise(image + shared_noise(rng, image.shape, 15))
    assert str(level.model).startswith("correlated")
    assert 0.6 * 40 < level < 1.1 * 40  # the power at frequency 0 is that of white noise of 40


def test_a_scanners_slice_is_cleaned_as_by_the_best_level(rng, psnr):
    truth = 300 * resize(skimage.data.shepp_logan_phantom(), (96, 96), anti_aliasing=True)
    op = ParallelBeam(truth.shape, np.arange(120) * np.pi / 120)
    grain = op.fbp(rng.normal(size=op.measurement_shape), window="hann")
    y = (truth + 15 * grain / grain.std()).astype("f4")
    best = max(psnr(mfoe.solve(y, noise=level), truth) for level in (15, 22, 33))
    assert psnr(mfoe.solve(y), truth) > best - 0.5


def test_a_photograph_is_cleaned_with_the_cameras_weights_unless_others_are_named(shot, psnr):
    y, truth = shot
    found = mfoe.minimize(y, channel_axis=-1)
    assert psnr(found.x, truth) > psnr(y, truth) + 3
    with pytest.warns(mfoe.FitWarning, match="still seems to hold noise"):
        assert psnr(mfoe.solve(y, noise="white", channel_axis=-1), truth) < psnr(y, truth) + 1
    for weights, same in ("bsd-camera.npz", True), ("bsd-color.npz", False):
        x = mfoe.solve(y, None, weights, noise=found.noise, channel_axis=-1)
        assert np.array_equal(x, found.x) == same


def test_correlated_noise_is_not_sharpened_along_with_the_image(rng, psnr):
    truth = skimage.data.camera()[60:188, 140:268].astype("f4")
    op = Blur(np.ones((1, 5)) / 5, truth.shape, "periodic")
    y = (op.forward(truth) + shared_noise(rng, truth.shape, 6)).astype("f4")
    found, white = (mfoe.solve(y, op, noise=noise, tol=3e-4) for noise in (None, "white"))
    assert psnr(found, truth) > max(psnr(white, truth), psnr(y, truth)) + 1


@pytest.mark.parametrize("kind", ["white", "correlated", "photons", "channels"])
def test_the_reported_noise_is_a_number_that_repeats_the_solve(kind, rng):
    clean = ndimage.gaussian_filter(skimage.data.camera()[60:156, 140:236].astype("f4"), 1)
    y = {
        "white": clean + rng.normal(0, 9, clean.shape),
        "correlated": clean + shared_noise(rng, clean.shape, 9),
        "photons": 4.0 * rng.poisson(clean / 4),
        "channels": clean + rng.normal(0, [[[2]], [[20]]], (2, *clean.shape)),
    }[kind].astype("f4")
    options = {"channel_axis": -3 if y.ndim == 3 else None, "tol": 1e-3}
    first = mfoe.minimize(y, **options)
    assert isinstance(first.noise, float) and 5 < first.noise < 30
    assert first.noise == mfoe.estimate_noise(y, channel_axis=options["channel_axis"])
    batch = mfoe.minimize(np.stack([y, y[..., ::-1]]), **options)
    assert batch.noise.dtype == float and type(2 * batch.noise) is np.ndarray
    for chosen in (
        {name: pickle.loads(pickle.dumps(getattr(first, name))) for name in NAMES},
        {name: getattr(batch, name)[0] for name in NAMES},
    ):
        np.testing.assert_allclose(mfoe.solve(y, **chosen, **options), first.x, atol=1e-2)


@pytest.mark.parametrize("share", [0.5, 0.8, 0.98])
def test_holes_are_not_taken_for_dark_photons(share, photo, rng):
    op = Mask(rng.random(photo.shape) < share)
    level = mfoe.estimate_noise(op.forward(photo) + rng.normal(0, 0.04, photo.shape), op)
    assert str(level.model).startswith("white") and level == pytest.approx(0.04, rel=0.3)


def test_textured_training_images_with_faint_noise_are_white(data, rng):
    for path in sorted((data / "natural/bsd400").iterdir())[::10]:
        image = mfoe.files.read(path).pixels
        y = image + 5 * rng.standard_normal(image.shape, dtype=np.float32)
        assert str(mfoe.estimate_noise(y).model).startswith("white"), path.name


@pytest.mark.parametrize("width", [0.7, 1.2])
def test_even_noise_is_found_where_the_scene_hides_its_plateau(width, rng):
    scene, grain = (ndimage.gaussian_filter(rng.standard_normal((256, 256)), w) for w in (3, width))
    y = 30 * scene / scene.std() + 12 * grain / grain.std() + rng.normal(0, 2, scene.shape)
    assert mfoe.estimate_noise(y) > 8  # the finest detail shows 2 or 4
