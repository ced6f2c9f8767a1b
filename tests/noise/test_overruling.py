"""Where the data contradict the estimator: the differences of frames, and held-out pixels."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.estimate import film
from mfoe.estimate.analysis import _COLUMNS, NoiseAnalysis
from mfoe.estimate.overlooked import noise_from_held_out_lines

LAWN = skimage.data.camera()[388:452, 368:432].astype("f4")
PORTRAIT = skimage.data.camera()[80:160, 180:260].astype("f4")


def pulses(expected, rng, axis=-1):
    """An analogue multiplier's, with a tail along the scan and soft saturation."""
    light = rng.gamma(5 * rng.poisson(expected), 1 / 5)
    light = -np.expm1(-(light + 0.25 * np.roll(light, 1, axis)) / 3)
    return (3000 * light + rng.normal(60, 15, light.shape)).astype("f4")


def deaf(y):
    """Return the reading of an estimator that finds a tenth of the noise."""
    analysis = NoiseAnalysis.of(y)
    table = analysis.table.copy()
    table[:, _COLUMNS.index("variance")] /= 100
    return replace(analysis, table=table)


@pytest.mark.parametrize("axis", [-1, -2])
@pytest.mark.parametrize("photons", [0.5, 1.3, 4])
def test_a_multipliers_noise_is_found_whatever_the_estimator_says(photons, axis, rng):
    expected = photons * ndimage.gaussian_filter(PORTRAIT + 40, 2) / 150
    frames = pulses(np.broadcast_to(expected, (1, 6, 80, 80)), rng, axis)
    right, y = np.diff(frames, axis=1).std() / 2**0.5, frames[:, 0]
    assert noise_from_held_out_lines(deaf(y), y).typical == pytest.approx(right, rel=0.25)
    wrong = deaf(frames)
    assert film.refine_by_differences(wrong, frames, wrong).deviation == pytest.approx(
        right, rel=0.25
    )
    assert 0.75 < mfoe.estimate_noise(y[0]) / right < 1.5  # correlated noise counts for more


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "text", "lines"])
def test_held_out_pixels_take_no_texture_for_noise(name, rng):
    x = (
        rng.normal(0, 30, (128, 1))
        if name == "lines"
        else getattr(skimage.data, name)()[:128, :128]
    )
    y = x + rng.normal(0, 1, (1, 128, 128))
    assert noise_from_held_out_lines(NoiseAnalysis.of(y) if name == "lines" else deaf(y), y) is None


@pytest.mark.parametrize("period", [2.2, 2.7, 3.3, 4, 5])
def test_held_out_pixels_take_no_fine_stripes_for_noise(period, rng):
    phases = np.add.outer(np.arange(96), 0.9 * np.arange(96)) * 2 * np.pi / period
    y = rng.normal(20 * np.sin(phases), 2)[None]
    assert mfoe.estimate_noise(y[0]) < 4


@pytest.mark.parametrize("ndim", [2, 3])
def test_grain_that_stays_from_frame_to_frame_is_not_noise(ndim, rng):
    y = rng.normal(LAWN, 5, (6, 64, 64))
    np.testing.assert_allclose(mfoe.estimate_noise(y, ndim=ndim), 5, rtol=0.12)


def test_noise_that_frames_repeat_is_still_noise(rng):
    y = rng.normal(PORTRAIT, 20) + rng.normal(0, 1, (4, 80, 80))
    np.testing.assert_allclose(mfoe.estimate_noise(y), 20, rtol=0.12)


@pytest.mark.parametrize(("fixed", "changing"), [(10, 6), (6, 6), (4, 3)])
def test_fixed_pattern_noise_beside_changing_noise_is_removed(fixed, changing, rng):
    y = rng.normal(rng.normal(PORTRAIT, fixed), changing, (4, 80, 80))
    found = mfoe.minimize(y.astype("f4"))
    np.testing.assert_allclose(found.noise, np.hypot(fixed, changing), rtol=0.12)
    assert np.std(found.x - PORTRAIT) < 0.72 * np.hypot(fixed, changing)


def test_a_film_keeps_one_model_until_its_noise_changes(rng):
    y = rng.normal(PORTRAIT, np.reshape([8] * 9 + [20], (10, 1, 1))).astype("f4")
    found = mfoe.minimize(y, tol=0.01)
    assert len(set(found.noise[:9].tolist())) == 1
    np.testing.assert_allclose(found.noise[8:], [8, 20], rtol=0.12)
    lazy = mfoe.solve(da.from_array(y, (1, 80, 80)), tol=0.01)[0].compute(scheduler="sync")
    np.testing.assert_allclose(lazy, found.x[0], atol=0.01)
    assert len(set(mfoe.minimize(y[:3], per_slice=True, tol=1).noise.tolist())) == 3


def test_unrelated_pictures_are_each_judged_alone(rng):
    y = rng.normal([PORTRAIT, PORTRAIT.T, PORTRAIT[::-1]], 10)
    np.testing.assert_allclose(mfoe.estimate_noise(y), list(map(mfoe.estimate_noise, y)), rtol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_lines_that_change_over_a_still_scene_are_the_sensors(ndim, rng, psnr):
    y = rng.normal(PORTRAIT, 6, (4, 80, 80)) + rng.normal(0, 9, (4, 80, 1))
    found = mfoe.minimize(y, ndim=ndim, tol=2e-3)
    assert all("offsets of the rows" in str(model) for model in np.ravel(found.noise_model))
    assert psnr(found.x, PORTRAIT) > psnr(mfoe.solve(y, noise=6, tol=2e-3), PORTRAIT) + 2
    alone = mfoe.estimate_noise(y - PORTRAIT, ndim=ndim)  # which are four kymographs
    assert "offsets" not in str((alone if ndim == 3 else alone[0]).model)
