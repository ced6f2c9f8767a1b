import pickle

import array_api_strict
import dask.array
import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe
from mfoe.operators import MRI, Blur, Mask, column_mask
from mfoe.solvers import passes
from mfoe.stacks import large
from tests.test_flux import PLACES, RADII

CLEAN = skimage.data.camera()[100:228:2, 180:340:2] / np.float32(255)


def problem(kind, rng):
    noise = rng.normal(size=(2, *CLEAN.shape))
    if kind == "white":
        return CLEAN + 0.08 * noise[0], None, {}
    if kind == "photons":
        return rng.poisson(60 * CLEAN) / 60, None, {"noise": (1 / 60, 0)}
    if kind == "uneven":
        deviations = np.where(np.arange(80) < 40, 0.02, 0.1)
        return CLEAN + deviations * noise[0], None, {"noise": deviations}
    if kind == "blur":
        y = scipy.ndimage.uniform_filter(CLEAN, 3) + 0.01 * noise[0]
        return y, Blur(np.ones((3, 3)) / 9, y.shape), {}
    op = MRI(column_mask(CLEAN.shape, 2, 0.2))
    return op.mask * (op.forward(CLEAN) + 0.02 * (noise[0] + 1j * noise[1])), op, {}


@pytest.mark.parametrize("kind", ["white", "photons", "uneven", "blur", "complex"])
def test_intervals_hold_the_truth_where_errors_are_large_and_where_small(kind, rng):
    y, op, options = problem(kind, rng)
    error = np.abs((mfoe.solve(y, op, **options) - CLEAN).real)
    deviation = mfoe.uncertainty(y, op, **options)
    assert deviation.shape == CLEAN.shape and deviation.dtype.kind == "f"
    wide = deviation > np.median(deviation)
    for half in wide, ~wide:  # one small image strays further than a mean over many
        assert 0.8 < np.mean((error < 1.645 * deviation)[half]) < 0.98
    assert error[wide].mean() > 1.5 * error[~wide].mean()


def test_a_volumes_intervals_hold_the_truth(rng):
    clean = np.stack([CLEAN[i : i + 32, 20:52] for i in range(8)])
    y = rng.normal(clean, 0.08)
    error = np.abs(mfoe.solve(y, ndim=3) - clean)
    assert 0.8 < np.mean(error < 1.645 * mfoe.uncertainty(y, ndim=3)) < 0.98


def test_holes_are_less_certain_and_it_takes_three_solves(rng, monkeypatch):
    kept, solves, solve = rng.random(CLEAN.shape) < 0.4, [], passes._solve
    monkeypatch.setattr(passes, "_solve", lambda jobs: solves.extend(jobs) or solve(jobs))
    deviation = mfoe.uncertainty(kept * rng.normal(CLEAN, 0.01), Mask(kept), noise=0.01)
    assert deviation[~kept].mean() > 2 * deviation[kept].mean()
    assert len(solves) == 3


@pytest.mark.parametrize("photons", [150, 1000])
def test_intervals_hold_the_peaks_of_stars(photons, rng):
    clean = 50 + photons * np.exp(-(RADII**2) / 3.38).sum(axis=0) / (3.38 * np.pi)
    result = mfoe.minimize(rng.poisson(clean))
    covered = abs(result.x - clean) < 1.645 * mfoe.uncertainty(result)
    assert covered[*PLACES.T].mean() > 0.72 and 0.85 < covered.mean() < 0.99


UNSEEN = pytest.mark.xfail(strict=True, reason="a known limit: this noise is taken for the scene")


@pytest.mark.parametrize("factor", [2, pytest.param(3, marks=UNSEEN)])
def test_intervals_hold_the_truth_where_the_noise_was_enlarged_with_it(factor, rng):
    clean, y = (scipy.ndimage.zoom(a, factor) for a in (CLEAN, rng.normal(CLEAN, 0.06)))
    result = mfoe.minimize(y)
    assert 0.8 < np.mean(abs(result.x - clean) < 1.645 * mfoe.uncertainty(result)) < 0.98


def test_a_gap_has_no_say_and_gets_a_wide_bar(rng):
    y, gap = rng.normal(CLEAN, 0.02), np.pad(np.ones((24, 24), bool), ((20, 20), (28, 28)))
    result = mfoe.minimize(np.ma.array(y, mask=gap), noise=0.02)
    deviation = np.asarray(mfoe.uncertainty(result))
    assert deviation[gap].mean() > 4 * deviation[~gap].mean()
    assert np.mean((abs(np.asarray(result.x) - CLEAN) < 1.645 * deviation)[gap]) > 0.75
    wild = mfoe.uncertainty(np.ma.array(y + 100 * gap, mask=gap), noise=0.02)
    np.testing.assert_allclose(wild, deviation, rtol=1e-3)


def test_a_result_is_not_solved_again_and_outlives_changes_to_its_arrays(rng, monkeypatch):
    y = rng.normal(np.stack([CLEAN[:24, :24], CLEAN[24:48, :24]]), 0.05)
    expected, result = mfoe.uncertainty(y, noise=0.05), mfoe.minimize(y, noise=0.05)
    y[:], result.x[:] = 0, 0
    solves, solve = [], passes._solve
    monkeypatch.setattr(passes, "_solve", lambda jobs: solves.extend(jobs) or solve(jobs))
    np.testing.assert_allclose(mfoe.uncertainty(result), expected)
    assert len(solves) == 2 * len(y)
    with pytest.raises(TypeError, match="pass it alone"):
        mfoe.uncertainty(result, noise=0.1)
    with pytest.raises(ValueError, match="copied or loaded"):
        mfoe.uncertainty(pickle.loads(pickle.dumps(result)))


def test_a_result_that_needed_tiles_has_an_uncertainty(rng, monkeypatch):
    monkeypatch.setattr(large, "tile_side", lambda problem: 40)
    y = rng.normal(CLEAN[:32], 0.05)
    expected = mfoe.uncertainty(y, noise=0.05)
    np.testing.assert_allclose(mfoe.uncertainty(mfoe.minimize(y, noise=0.05)), expected)


def test_it_follows_the_units_and_the_kind_of_array(rng):
    y = rng.normal(CLEAN[:18, :20], 0.05).astype(np.float32)
    plain = mfoe.uncertainty(y, noise=0.05)
    assert plain.dtype == np.float32
    np.testing.assert_allclose(
        mfoe.uncertainty(1e20 * (y + 3), noise=5e18), 1e20 * plain, rtol=0.05
    )
    lazy = mfoe.uncertainty(dask.array.from_array(np.stack([y, y])), noise=0.05)
    np.testing.assert_allclose(lazy.compute()[1], plain, rtol=0.05)
    strict = mfoe.uncertainty(array_api_strict.asarray(y), noise=0.05)
    np.testing.assert_allclose(np.from_dlpack(strict), plain, rtol=0.05)


def test_what_is_not_solved_for_has_no_error(rng):
    y = rng.normal(skimage.data.astronaut()[100:132, 200:240], 10)
    y[:, :8] = -1000
    deviation = mfoe.uncertainty(y, channel_axis=-1, keep_flux=True)
    assert deviation[:, 8:].min() > 1 and not deviation[:, :8].any()
    assert mfoe.uncertainty(np.ones((9, 9))).max() < 1e-4


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match=r"level is no option of mfoe\.solve"):
        mfoe.uncertainty(CLEAN, level=0.9)
