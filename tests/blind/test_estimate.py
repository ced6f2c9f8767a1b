import io
import warnings

import numpy as np
import PIL.Image
import pytest
import skimage.data
from scipy import ndimage, signal

import mfoe
from benchmarks.real import at_best_shift
from mfoe.blind import focus, grid, kernels, lamps, rotation, search, trajectory
from mfoe.blind.picture import Picture, cell_centres, jpeg_block_noise
from mfoe.blind.verdict import beats_no_blur, confirm_blur, psfs_disagree, varies_across_frame
from mfoe.operators import Blur

HOOK = np.zeros((9, 9))
HOOK[1:8, 2], HOOK[7, 3:7], HOOK[5:7, 7] = 1, 1, 1
HOOK /= HOOK.sum()
SLANT = np.eye(5) / 5


def likeness(found, true):
    """The correlation of slightly smoothed PSFs at the best shift, to a quarter of a pixel."""
    fine = (np.kron(np.pad(psf, 2), np.ones((4, 4))) for psf in (found, true))
    a, b = (ndimage.gaussian_filter(psf, 2) for psf in fine)
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.fixture(scope="module")
def sharp():
    return skimage.data.camera()[90:218, 190:318] / 255


def blurred(image, psf, noise=0.004):
    y = ndimage.convolve(image, psf, axes=(0, 1))
    return y + np.random.default_rng(0).normal(0, noise, y.shape)


def test_a_shake_is_found_and_not_its_mirror_image(sharp):
    psf = mfoe.estimate_psf(1000 * blurred(sharp, HOOK) + 300)
    assert psf.min() >= 0 and psf.sum() == pytest.approx(1) and all(n % 2 for n in psf.shape)
    assert likeness(psf, HOOK) > 0.93 and likeness(psf, HOOK[::-1, ::-1]) < 0.8
    assert np.abs(ndimage.center_of_mass(psf) - np.array(psf.shape) // 2).max() <= 0.6


def test_missed_focus_in_colour_is_undone():
    sharp = skimage.data.astronaut()[60:188, 160:288] / 255
    disc = np.hypot(*np.mgrid[-3:4, -3:4]) < 3.2
    y = blurred(sharp, disc / disc.sum())
    psf = mfoe.estimate_psf(np.moveaxis(y, -1, 0), channel_axis=0, size=11)
    assert max(psf.shape) <= 11 and likeness(psf, disc / disc.sum()) > 0.95
    x = mfoe.solve(y[..., 1], Blur(psf, y.shape[:2]))
    assert np.std(x - sharp[..., 1]) < 0.75 * np.std((y - sharp)[..., 1])


def test_a_start_that_is_nearly_right_is_mended(sharp):
    drawn = np.zeros((9, 9))
    drawn[1:8, 2] = drawn[7, 2:5] = 1
    psf = mfoe.estimate_psf(blurred(sharp, HOOK), start=drawn)
    assert likeness(drawn, HOOK) < 0.88 and likeness(psf, HOOK) > 0.93


@pytest.fixture(scope="module")
def small(sharp):
    y = blurred(sharp[10:74, 10:90], SLANT)
    return y, likeness(mfoe.estimate_psf(y, size=9), SLANT)


@pytest.mark.parametrize("kind", ["scattered", "hole", "pervasive"])
def test_gaps_hide_no_blur_and_what_lies_under_them_changes_nothing(small, kind, rng):
    y, whole = small
    gaps = rng.random(y.shape) < {"scattered": 0.01, "hole": 0, "pervasive": 0.2}[kind]
    gaps[44:, :20] |= kind == "hole"
    psf = mfoe.estimate_psf(np.where(gaps, np.nan, y), size=9)
    assert likeness(psf, SLANT) > whole - 0.04 > 0.85
    junk = np.ma.array(np.where(gaps, rng.normal(0, 1e30, y.shape), y), mask=gaps)
    np.testing.assert_array_equal(mfoe.estimate_psf(junk, size=9), psf)


@pytest.mark.parametrize("value", [1, -40, 1e30])
def test_wild_values_hide_no_blur(small, value, rng):
    y, whole = small
    wild = np.where(rng.random(y.shape) < 0.001, value, y)
    assert likeness(mfoe.estimate_psf(wild, size=9), SLANT) > whole - 0.02


def test_sharp_and_blank_pictures_get_a_point(sharp):
    for y in blurred(sharp, np.ones((1, 1)), 0.01), np.full((64, 64), 7):
        assert mfoe.estimate_psf(y).tolist() == [[1.0]]


def test_a_picture_that_no_psf_explains_gets_a_warning_and_a_point(sharp):
    drowned = blurred(sharp[:96, :96], np.eye(9) / 9, 0.1)
    with pytest.warns(mfoe.FitWarning, match="no PSF explains"):
        assert mfoe.estimate_psf(drowned).tolist() == [[1.0]]


def test_a_blur_is_not_confirmed_where_a_part_is_sharp_and_is_seen_to_vary(sharp):
    def picture(right):
        y = np.hstack([blurred(sharp, HOOK), blurred(sharp, right)])
        return Picture.of(y[None])

    assert confirm_blur(picture(HOOK), HOOK) is not None and not varies_across_frame(
        picture(HOOK), HOOK
    )
    assert confirm_blur(picture(np.ones((1, 1))), HOOK) is None
    assert varies_across_frame(picture(HOOK[::-1]), (HOOK + HOOK[::-1]) / 2)


def test_the_search_does_not_see_the_band_that_judges_it(sharp, monkeypatch):
    seen, y = [], blurred(sharp, HOOK)
    monkeypatch.setattr(search, "search", lambda part, *_: seen.append(part) or [HOOK, HOOK])
    mfoe.estimate_psf(y)
    first, band = Picture.of(y[None]).split()
    np.testing.assert_array_equal(seen[0].values, first.values)
    assert first.values.size + band.values.size == y.size and band.values.size >= 0.19 * y.size
    assert beats_no_blur(band, HOOK) and not beats_no_blur(band, np.eye(15) / 15)


@pytest.mark.parametrize("turns", range(4))
def test_the_band_that_is_held_out_has_edges(sharp, turns):
    y = np.pad(blurred(sharp[:80, :80] - 0.5, HOOK) * np.outer(*[np.hanning(80)] * 2), (0, 48))
    parts = Picture.of(blurred(np.rot90(y, turns), [[1]], 1e-4)[None]).split()
    first, band = (np.sum(np.square(np.gradient(part.values))) for part in parts)
    assert 0.1 < band / (first + band) < 0.3


@pytest.mark.parametrize("scene", [skimage.data.cell()[300:428, 340:468], np.zeros((96, 96))])
def test_a_scene_that_is_soft_or_blank_by_itself_is_left_alone(scene):
    with warnings.catch_warnings(action="ignore", category=mfoe.FitWarning):
        psf = mfoe.estimate_psf(blurred(scene / 255, [[1]]))
    assert psf.shape == (1, 1)


@pytest.mark.parametrize("radius", [3.2, 4.5, 6])
def test_a_code_s_bars_do_not_enter_its_disc(radius, rng):
    bars = np.repeat(np.arange(60) % 2, 2 * rng.integers(1, 4, 60))[:170]
    code, disc = np.pad(np.tile(bars / 1, (80, 1)), 20), kernels.disc(radius)
    found = focus.disc(Picture.of(blurred(code, disc, 0.01)[None]), 40, [np.eye(5) / 5])
    assert found.max() ** -0.5 == pytest.approx(disc.max() ** -0.5, rel=0.015)
    for psf in HOOK, [[1]], ndimage.gaussian_filter(np.pad([[1.0]], 8), radius / 2):
        assert focus.disc(Picture.of(blurred(code, psf, 0.01)[None]), 40, [np.array(psf)]) is None


@pytest.mark.filterwarnings("ignore:two searches", "ignore:the blur varies")
@pytest.mark.parametrize("shaken", [True, False])
def test_lamps_draw_a_shake_only_if_the_scene_behind_them_has_it(sharp, shaken, rng):
    psf, lights = ndimage.gaussian_filter(np.pad(np.kron(HOOK, np.eye(2)), 2), 0.7), 0 * sharp
    lights[[20, 25, 64, 70, 105, 108], [20, 100, 55, 108, 22, 80]] = rng.uniform(10, 20, 6)
    psf, scene = psf / psf.sum(), 0.05 * sharp**2.2 + 0.004
    light = blurred(lights, psf, 0) + (blurred(scene, psf, 0) if shaken else scene)
    y = blurred(light.clip(0, 1) ** (1 / 2.2), [[1]])
    assert likeness(lamps.shared_trail(Picture.of(y[None]), 42), psf) > 0.9
    if shaken:
        assert likeness(mfoe.estimate_psf(y), psf) > 0.9
    else:
        assert mfoe.estimate_psf(y).shape == (1, 1)


def test_psfs_are_disputed_by_their_shape_and_not_by_their_place(sharp):
    picture = Picture.of(blurred(sharp, HOOK)[None])
    moved = ndimage.shift(np.pad(HOOK, 5), (-3.25, 2), order=1)
    assert not psfs_disagree(picture, HOOK, HOOK) and not psfs_disagree(picture, HOOK, moved)
    assert psfs_disagree(picture, HOOK, HOOK[::-1, ::-1]) and psfs_disagree(
        picture, HOOK, np.eye(15) / 15
    )


def test_searches_that_disagree_give_a_warning_and_the_better_psf(sharp, monkeypatch):
    monkeypatch.setattr(search, "search", lambda *_: [HOOK, np.eye(15) / 15])
    monkeypatch.setattr(search, "final_fit", lambda _, psf, *rest: psf)
    with pytest.warns(mfoe.FitWarning, match="very different PSFs"):
        np.testing.assert_allclose(mfoe.estimate_psf(blurred(sharp, HOOK)), HOOK)


@pytest.mark.parametrize("softness", [0, 0.7])
def test_the_last_fits_shed_a_streak_and_a_halo(sharp, softness):
    picture = Picture.of(blurred(ndimage.gaussian_filter(sharp, softness), HOOK)[None])
    psf = ndimage.gaussian_filter(np.pad(HOOK, 4), 1)
    psf[10] += 0.015
    assert likeness(psf, HOOK) < 0.88
    for fit in search.FINISH:
        psf = search.refine(picture, psf, fit, 21)
    assert likeness(psf, HOOK) > 0.95


@pytest.mark.parametrize("scene", [skimage.data.grass, skimage.data.gravel, skimage.data.camera])
@pytest.mark.parametrize("psf", [np.eye(3) / 3, np.ones((1, 3)) / 3])
def test_a_cell_s_small_blur_has_better_evidence_than_a_point(scene, psf):
    cell = Picture.of(blurred(scene()[130:194, 220:284] / 255, psf)[None])
    assert search.rank_by_evidence(cell, [kernels.point(), psf], grid.SCORING)[0] is psf


def test_small_and_large_psfs_take_the_same_step(monkeypatch, rng):
    psf, gradient, scene = rng.random((5, 7)), rng.normal(size=(5, 7)), rng.normal(size=(5, 7))
    dense = kernels.newton_step(psf, gradient, hessian := signal.correlate(scene, scene))
    monkeypatch.setattr(kernels, "MOST_DENSE", 0)
    np.testing.assert_allclose(dense, kernels.newton_step(psf, gradient, hessian), atol=1e-5)
    assert np.abs(dense - psf).max() > 0.01


def test_the_rounding_of_jpeg_counts_as_noise(sharp):
    y, file = (255 * blurred(sharp, HOOK, 0)).round().astype(np.uint8), io.BytesIO()
    PIL.Image.fromarray(y).save(file, "JPEG", quality=50)
    saved = np.asarray(PIL.Image.open(file), float)[3:, 5:]
    error = np.std(saved - y[3:, 5:])
    assert (
        jpeg_block_noise(y / 1) < 0.3 * error
        and 0.6 * error < jpeg_block_noise(saved) < 1.6 * error
    )


@pytest.mark.parametrize("width", [0.6, 0.8])
def test_a_camera_s_grain_neither_hides_a_shake_nor_makes_one(width):
    sharp = skimage.data.astronaut()[30:222, 130:322, 1] / 255
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=sharp.shape), width)
    grain *= 0.02 / grain.std()
    assert likeness(mfoe.estimate_psf(blurred(sharp, HOOK, 0) + grain), HOOK) > 0.9
    assert mfoe.estimate_psf(sharp + grain).shape == (1, 1)


def test_poses_follow_a_shake_that_turns():
    sharp, times = skimage.data.camera()[80:320, 160:400] / 255, np.linspace(-1, 1, 13)
    frames = [
        ndimage.shift(
            ndimage.rotate(sharp, 1.5 * t, reshape=False, mode="mirror"), (4 * t, 0), mode="mirror"
        )
        for t in times
    ]
    y = blurred(np.mean(frames, axis=0), np.ones((1, 1)))
    poses = rotation.poses(Picture.of(y[None]), 21)
    psfs = rotation.psfs_at(poses, cell_centres((5, 5), y.shape), y.shape)
    # The turn adds to the fall on the left, by 5 pixels, and takes as much from it on the right.
    assert (
        likeness(psfs[10], np.ones((13, 1))) > 0.85 and likeness(psfs[14], np.ones((3, 1))) > 0.85
    )
    path = trajectory.best_path(Picture.of(y[None]), [poses])
    assert path.std(axis=0) == pytest.approx(times.std() * np.array([4.44, 4, 0]), abs=0.5)
    psfs = trajectory.psfs_at(path, cell_centres((5, 5), y.shape), y.shape)
    x = mfoe.solve(y, Blur(psfs.reshape(5, 5, *psfs.shape[1:]), y.shape))
    assert at_best_shift(x, sharp) > at_best_shift(y, sharp) + 2


def test_a_path_s_psfs_blur_as_the_moving_camera_does():
    sharp = ndimage.gaussian_filter(skimage.data.camera()[80:200, 160:320] / 255, 1)
    times = np.linspace(-1, 1, trajectory.TIMES)
    path = np.column_stack([3 * times, 2 * times**2, -times])  # a corner is 100 pixels out
    frames = [
        ndimage.shift(ndimage.rotate(sharp, -np.degrees(turn / 100), reshape=False), shift)
        for turn, *shift in path
    ]
    psfs = trajectory.psfs_at(path, cell_centres((8, 8), sharp.shape), sharp.shape)
    y = Blur(psfs.reshape(8, 8, *psfs.shape[1:]), sharp.shape).forward(sharp)
    errors = [(image - np.mean(frames, axis=0))[12:-12, 12:-12].std() for image in (y, sharp)]
    assert errors[0] < 0.1 * errors[1]


def test_a_grid_has_each_side_s_own_blur(sharp):
    y = np.hstack([blurred(sharp[:96], psf) for psf in (HOOK, HOOK[::-1])])
    psfs = mfoe.estimate_psf(y, grid=(1, 2), size=13)
    assert psfs.shape[:2] == (1, 2) and np.allclose(psfs.sum(axis=(2, 3)), 1)
    assert likeness(psfs[0, 0], HOOK) > 0.85 and likeness(psfs[0, 1], HOOK[::-1]) > 0.85


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones((64, 64, 3)), {}, "channel_axis=-1"),
        (np.ones((64, 64)), {"channel_axis": 2}, "name one of its axes"),
        (np.ones((20, 640)), {}, "too small"),
        (np.full((64, 64), np.nan), {}, "NaN"),
        (np.ones((64, 64)), {"size": 0}, "positive integer"),
        (np.ones((64, 64)), {"start": np.zeros((3, 3))}, "bright point"),
        (np.ones((128, 128)), {"grid": 9}, "too fine"),
        (np.ones((128, 128)), {"grid": (2, 2.5)}, "positive integer"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(y, options, message):
    with pytest.raises(ValueError, match=message):
        mfoe.estimate_psf(y, **options)


@pytest.mark.parametrize("psf", [[[1.0]], np.pad([[2.0]], 2)])
def test_under_a_point_the_noise_is_that_of_denoising(psf, rng):
    y = rng.normal(skimage.data.camera()[330:426, 300:396] / 255, 0.02)
    level = mfoe.estimate_noise(y, Blur(psf, y.shape))
    assert level == pytest.approx(mfoe.estimate_noise(y), rel=1e-3)
