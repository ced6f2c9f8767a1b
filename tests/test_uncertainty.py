import array_api_strict
import dask.array
import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe
from mfoe.operators import MRI, Blur, Mask, column_mask
from mfoe.solvers import passes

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
