"""Fine-tuning on noisy images alone. The truth is known here, and training never sees it."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import mfoe
from training import fit
from training.noisy import frames, validation
from training.noisy.examples import NoisyExamples
from training.noisy.noise import Noise
from training.recipe import Recipe

GENERAL = mfoe.Weights.load("general.npz")
TINY = "patch=32", "batch=3", "max_iter=4", "backward_steps=2"


def scene(seed, side=208, fibres=None):
    """Return cells of a kind: smooth blobs with fibres on them."""
    rng = np.random.default_rng(seed)
    coarse, fine = (ndimage.gaussian_filter(rng.standard_normal((side, side)), s) for s in (9, 1.8))
    if fibres is not None:  # as in another slice of them
        fine = ndimage.gaussian_filter(np.random.default_rng(fibres).normal(size=fine.shape), 1.8)
    return 60 + 25 * (coarse / coarse.std()).clip(0) * (2 + 0.6 * fine / fine.std())


def streaky(rng, shape):
    """Return noise of deviation 12 with a correlation of 0.4 along the rows."""
    white = rng.standard_normal(shape)
    return 12 * (white + 0.5 * np.roll(white, 1, -1)) / np.hypot(1, 0.5)


def run(images, *arguments, steps=2, out="mine.npz"):
    Path("data").mkdir(exist_ok=True)
    for number, image in enumerate(images):
        np.save(f"data/{number}.npy", image)
    settings = [word for one in (*TINY, f"steps={steps}") for word in ("--set", one)]
    fit.main(["--noisy", "--data", "data", "--out", out, *settings, *arguments])
    return mfoe.Weights.load(out)


def prepared(*images):
    return frames.frames_of([image[None] for image in images], GENERAL, 0)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_drawn_noise_has_the_level_and_the_correlation_of_the_real(rng):
    clean = scene(0)[None] / 255
    y = (clean + np.sqrt(clean / 0.3) * streaky(rng, clean.shape) / 255).astype(np.float32)

    def denoise(image):
        return frames.guess(GENERAL, 0.07, image)

    drawn = Noise.measure(y, denoise(y), denoise, np.ones(y.shape[1:], bool), rng).draw(clean, rng)
    for part in clean < 0.25, clean > 0.4:
        assert drawn[part].std() == pytest.approx((y - clean)[part].std(), rel=0.08)
    assert correlation(drawn[..., 1:], drawn[..., :-1]) == pytest.approx(0.4, abs=0.04)
    assert correlation(drawn[:, 1:], drawn[:, :-1]) == pytest.approx(0, abs=0.04)


def test_drawn_noise_is_shared_among_colours_as_the_real_is(rng):
    clean = np.moveaxis(data.astronaut()[100:228, 150:278], -1, 0) / 255
    noise = rng.standard_normal(clean.shape)
    noise[1] = 0.6 * noise[0] + 0.8 * noise[1]
    y, weights = (clean + 0.06 * noise).astype(np.float32), mfoe.Weights.load("general-color.npz")

    def denoise(image):
        return frames.guess(weights, 0.07, image)

    drawn = Noise.measure(y, denoise(y), denoise, np.ones(y.shape[1:], bool), rng).draw(clean, rng)
    assert correlation(drawn[0], drawn[1]) == pytest.approx(0.6, abs=0.1)
    assert correlation(drawn[0], drawn[2]) == pytest.approx(0, abs=0.1)


def test_a_shot_that_drifted_and_bleached_is_a_target_but_where_something_moved(rng):
    clean = scene(1, 160)
    later = 0.9 * ndimage.shift(clean, (2.4, -1.3), mode="reflect")
    later[40:60, 100:120] += 50
    y = [x + 12 * rng.standard_normal(x.shape) for x in (clean, scene(2, 160), later)]
    first, other, _ = prepared(*y)
    assert not other.repeated.any()
    assert not first.repeated[38:58, 101:121].any()
    assert first.repeated.mean() > 0.6
    # The target is the same scene under other noise.
    unit = np.polyfit(first.y.ravel(), y[0].ravel(), 1)
    errors = (np.polyval(unit, first.target[0]) - clean)[first.repeated]
    assert errors.std() == pytest.approx(12 / 0.9, rel=0.04)
    assert abs(correlation(errors, (y[0] - clean)[first.repeated])) < 0.03


@pytest.mark.parametrize("other", ["a copy", "a steady pattern", "a like scene", "a sparse scene"])
def test_what_is_no_independent_shot_of_the_scene_is_no_target(other, rng):
    clean, (noise, new) = scene(3, 160), 20 * rng.standard_normal((2, 160, 160))
    if other == "a sparse scene":
        clean = 60 + (clean - 60) * (np.hypot(*(np.indices(clean.shape) - 80)) < 25)
    second = {
        "a copy": clean + noise,
        "a steady pattern": clean + 0.5 * noise + 0.87 * new,
        "a like scene": scene(3, 160, fibres=4) + new,
        "a sparse scene": clean.T + new,
    }[other]
    assert not any(frame.repeated.any() for frame in prepared(clean + noise, second))


@pytest.mark.parametrize("value", [0, 255, np.nan])
def test_a_mask_that_all_frames_share_neither_makes_them_one_scene_nor_hides_one(value, rng):
    y = np.array([scene(n) for n in (0, 1, 0)]) + 12 * rng.standard_normal((3, 208, 208))
    y[:, :, :70] = value
    found = prepared(*y)
    assert [frame.repeated.mean() > 0.5 for frame in found] == [True, False, True]
    assert not found[1].repeated.any()
    assert not found[1].measured[:, :70].any()


def test_shots_are_repeats_under_blotches_that_a_denoiser_keeps(rng):
    white, blotches = rng.standard_normal((2, 2, 208, 208))
    y = scene(6) + 15 * white + 20 * ndimage.gaussian_filter(blotches, (0, 2, 5))
    assert all(frame.repeated.mean() > 0.9 for frame in prepared(*y))


def test_a_camera_s_processed_noise_is_learned_from_repeated_shots_only(rng):
    clean, colour = np.moveaxis(data.astronaut()[:208, 150:358], -1, 0), "general-color.npz"
    clean = ndimage.gaussian_filter(1.0 * clean, (0, 1, 1))  # it smooths the scene too
    shots = clean + ndimage.gaussian_filter(
        rng.normal(0, 25, (2, *clean.shape)), (0, 0.7, 0.9, 0.9)
    )
    with pytest.raises(ValueError, match=r"1 processed by a camera.*two or more shots"):
        frames.frames_of(shots[:1], mfoe.Weights.load(colour), 0)
    assert len(frames.frames_of(shots, mfoe.Weights.load(colour), 0)) == 2


def test_one_stack_serves_in_place_of_a_folder(rng):
    np.save("film.npy", scene(0, 128) + streaky(rng, (5, 128, 128)))
    assert len(frames.read_images([Path("film.npy")])) == 5


@pytest.mark.parametrize("shots", [1, 2])
def test_training_sees_nothing_of_the_held_out_band_or_of_gaps(shots, rng):
    y = scene(5) + 12 * rng.standard_normal((shots, 208, 208))
    y[:, 20:40, 20:40] = np.nan
    found = prepared(*y)
    for frame in found:
        for array in frame.target, frame.denoised:
            array[:, :, frame.band.start + 2 : frame.band.stop - 2] = 100
            array[:, 22:38, 22:38] = 100
    examples = NoisyExamples(found, Recipe.load("noisy"), slice(None))
    _, target, weight, _ = map(np.concatenate, zip(*(examples[n] for n in range(8)), strict=True))
    assert (target > 50).any()
    assert not weight[target > 50].any()


@pytest.mark.parametrize("shots", [1, 2])
def test_validation_tells_a_change_of_the_true_error(shots, rng):
    clean = data.camera()[:, 130:370].astype(float)
    y = clean + 20 * rng.standard_normal((shots, *clean.shape))
    bands, worse = validation.bands_of(prepared(*y), GENERAL), mfoe.Weights.load("wcrr.npz")
    held = np.s_[:, bands[0].frame.band]
    errors = [np.mean((mfoe.solve(y[0], weights=w) - clean)[held] ** 2) for w in (GENERAL, worse)]
    told = validation.psnr(GENERAL, bands) - validation.psnr(worse, bands)
    assert 0.5 < told / (10 * np.log10(errors[1] / errors[0])) < 2  # from 25,000 pixels


@pytest.mark.parametrize("shots", [1, 3])
def test_a_short_run_lowers_the_true_error_on_another_image(shots, rng, capsys):
    images = [scene(n) + streaky(rng, (208, 208)) for n in range(3 // shots) for _ in range(shots)]
    tuned, clean = run(images, steps=50 if shots == 1 else 120), scene(9)
    y = clean + streaky(rng, clean.shape)
    before, after = (np.mean((mfoe.solve(y, weights=w) - clean) ** 2) for w in (None, tuned))
    assert after < 0.98 * before
    said = capsys.readouterr().out
    assert f"3 images, {3 * (shots > 1)} of them with repeated shots" in said
    assert "can be off" in said
    assert "step 0: validation" in said
    assert "gained" in said
    np.testing.assert_equal(tuned.guide.networks["inverse"], GENERAL.guide.networks["inverse"])


def test_a_run_that_goes_wrong_leaves_the_start(rng, capsys):
    y = scene(0) + streaky(rng, (208, 208))
    kept = run([y], "--set", "rate=0.3", steps=4)
    assert "holds the start" in capsys.readouterr().out
    np.testing.assert_array_equal(mfoe.solve(y, weights=kept), mfoe.solve(y))


def test_a_resumed_run_ends_as_an_unbroken_one(rng, monkeypatch):
    images = [scene(0) + streaky(rng, (208, 208))]
    run(images, "--every", "2", steps=4, out="whole.npz")
    step = fit.noisy.NoisyTrainer.step
    with monkeypatch.context() as patch:

        def interrupted(self):
            if self.steps == 3:
                raise KeyboardInterrupt
            return step(self)

        patch.setattr(fit.noisy.NoisyTrainer, "step", interrupted)
        with pytest.raises(SystemExit):
            run(images, "--every", "2", steps=4)
    fit.main(["--data", "data", "--out", "mine.npz", "--resume", "--every", "2"])
    whole, resumed = (
        np.loadtxt(f"{n}.log.csv", delimiter=",", skiprows=1) for n in ("whole", "mine")
    )
    np.testing.assert_array_equal(whole[:, [0, 2, 4]], resumed[:, [0, 2, 4]])


def test_photographs_get_colour_weights_and_stains_grey_ones(rng):
    photograph = np.moveaxis(data.astronaut()[:208, :208], -1, 0)
    for clean, channels in (photograph, 3), (np.array([scene(n) for n in range(3)]), 1):
        y = clean + 8 * rng.standard_normal(clean.shape)
        assert frames.default_weights([y]).channels == channels


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("few", (), "4,096 noisy pixels.*add more noisy images"),
        ("tiny", (), "under 32 pixels a side.*add more"),
        ("constant", (), "2 constant.*add more"),
        ("clean", (), "free of noise.*leave out --noisy"),
        ("complex", (), "--noisy mri"),
        ("fine", ("--init", "bsd.npz"), "leave out --init"),
        ("fine", ("--init", "general-color.npz"), "for colour"),
        ("fine", ("--validation", "data"), "leave out --validation"),
        ("fine", ("--recipe", "finetune"), "leave out --recipe"),
    ],
)
def test_unsuitable_data_get_a_message_and_no_file(kind, arguments, message, rng, capsys):
    images = {
        "few": [scene(0, 64) + streaky(rng, (64, 64))],
        "tiny": [rng.random((300, 20, 20))],
        "constant": [np.full((256, 256), 7.0), np.full((256, 256), np.nan)],
        "clean": [scene(0), data.camera()[:256, :256]],
        "complex": [scene(0) + 1j],
        "fine": [scene(0) + streaky(rng, (208, 208))],
    }[kind]
    with pytest.raises(SystemExit):
        run(images, *arguments)
    assert re.search(message, capsys.readouterr().err)
    assert not list(Path().glob("mine*"))
