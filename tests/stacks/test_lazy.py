import dask
import dask.array as da
import numpy as np
import pytest
import skimage.data

import mfoe
from mfoe.estimate.options import Options
from mfoe.operators import MRI, Blur, Mask, ParallelBeam
from mfoe.stacks import lazy, tiles
from tests.test_volumes import balls

TRUTH = skimage.data.camera()[120:144, 120:328] / np.float32(255)
PSF = np.array([[2, 1, 0], [0, 3, 1], [0, 0, 1]]) / 8
GIVEN = {"noise": 0.05, "lam": 1.0, "sigma": 0.05, "data_range": 1.0, "tol": 1e-2}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def psnr(x, where):
    return -10 * np.log10(np.mean((x - TRUTH)[where] ** 2))


@pytest.mark.parametrize(
    "op",
    [
        None,
        Blur(PSF, TRUTH.shape),
        Blur(PSF, TRUTH.shape, "mirror"),
        Mask(np.random.default_rng(1).random(TRUTH.shape) < 0.7),
    ],
    ids=["denoise", "unknown", "mirror", "inpaint"],
)
def test_tiles_match_the_whole_image_and_leave_no_seam(rng, op):
    y = (TRUTH if op is None else op.forward(TRUTH)) + rng.normal(0, 0.04, TRUTH.shape).astype("f4")
    # At the default tolerance, where each solve happens to stop is worth 0.02 dB by itself.
    whole, tiled = (mfoe.solve(array, op, tol=5e-6) for array in (y, da.from_array(y, (24, 104))))
    assert tiled.chunks == ((24,), (104, 104))
    tiled = tiled.compute()
    # The energy is not convex. In so small an image, one pixel in another minimum is 0.04 dB.
    alike = np.abs(tiled - whole) < 0.04
    assert np.count_nonzero(~alike) <= 10
    assert psnr(tiled, alike) == pytest.approx(psnr(whole, alike), abs=0.02)
    assert np.std((tiled - whole)[:, 102:106]) < 0.04 / 20


def test_tiles_in_both_directions_match_the_whole_image_at_each_cut(rng):
    clean = np.moveaxis(skimage.data.astronaut()[60:190, 160:300], -1, 0) / np.float32(255)
    y = clean + rng.normal(0, 0.05, clean.shape).astype("f4")
    options = {**GIVEN, "lam": None, "tol": 1e-3, "channel_axis": 0}
    whole, tiled = (mfoe.solve(array, **options) for array in (y, da.from_array(y, (1, 65, 70))))
    assert tiled.numblocks == (1, 2, 2)
    assert np.std(whole - clean) < 0.05 / 2
    error = tiled.compute() - whole
    for part in error, error[:, 64:66], error[:, :, 69:71], error[:, 63:67, 68:72]:
        assert np.sqrt(np.mean(part**2)) < 0.05 / 20


@pytest.mark.parametrize(
    "op",
    [
        None,
        Blur(PSF, (12, 14), "periodic"),
        ParallelBeam((12, 14), np.linspace(0, 3, 9)),
        MRI(np.ones((12, 14), bool), np.ones((2, 12, 14)) / 2),
    ],
    ids=["denoise", "periodic", "ct", "mri"],
)
def test_a_stack_goes_slice_by_slice(rng, op):
    x = rng.random((2, 2, 12, 14))
    y = x if op is None else op.forward(x)
    found, expected = mfoe.solve(da.from_array(y, 5), op, **GIVEN), mfoe.solve(y, op, **GIVEN)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found.compute(), expected, atol=1e-9)


def test_a_matrix_and_a_colour_axis_work_as_in_memory(rng):
    matrix, y = rng.standard_normal((30, 20)), rng.random((2, 30, 3))
    options = {"shape": (4, 5), "channel_axis": -1, **GIVEN}
    found = mfoe.solve(da.from_array(y, 7), matrix, **options)
    np.testing.assert_allclose(found.compute(), mfoe.solve(y, matrix, **options), atol=1e-9)


def test_nothing_is_computed_until_asked_and_parameters_are_settled_once(rng, monkeypatch):
    used = []
    monkeypatch.setattr(lazy, "_solve", lambda _, op, y, o: used.append(o.keywords()) or y)
    y = rng.standard_normal((3, 64, 128)) * np.array([1.7, 2, 2.3])[:, None, None]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        x = mfoe.solve(da.from_array(y, 64), per_slice=False)
    x.compute()
    assert len(used) == 6
    assert all(options == used[0] for options in used)
    assert used[0]["noise"] == pytest.approx(2, rel=0.1)


def test_a_huge_image_is_sampled_and_its_blank_part_ignored():
    y = da.random.default_rng(0).normal(0, 3, (10**5, 10**4), chunks=1000)
    y = da.concatenate([da.zeros((2 * 10**5, 10**4), chunks=1000), y])
    parameters = lazy.LazyStack(y, None, "bsd.npz", Options()).settled().compute().keywords()
    assert parameters["noise"] == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("chunks", [(10,) * 300, (5000,), (1000, 1000, 3), (40, 20), (7,)])
def test_any_chunks_give_tiles_that_can_overlap(chunks):
    sides = tiles.tile_sides(chunks, 32)
    assert sum(sides) == sum(chunks)
    assert max(sides) <= tiles.LARGEST_TILE
    assert len(sides) == 1 or min(sides) >= 32


def test_overlap_spans_the_largest_hole():
    mask = np.ones((400, 400), bool)
    mask[100:300, 100:300] = False
    assert min(tiles.overlap(Mask(mask), 2)) > 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -1}, "noise"),
        ({"callback": print}, "callback"),
        ({"weights": "none.npz"}, "no weights file"),
        ({"op": Blur(PSF, (9, 9))}, "shape"),
    ],
)
def test_bad_input_fails_before_anything_is_computed(options, message):
    with pytest.raises((ValueError, OSError), match=message):
        mfoe.solve(da.zeros((8, 8)), **options)


def test_tiles_of_a_volume_leave_no_seam_where_three_cuts_meet(rng, psnr, monkeypatch):
    # Half the overlap, so that a small volume's tiles see only a part of it.
    monkeypatch.setattr(tiles, "VOLUME_OVERLAP", 8)
    truth = balls((32, 32, 32))
    y = rng.normal(truth, 0.08).astype("f4")
    lazy = mfoe.solve(da.from_array(y, 16), noise=0.08, ndim=3)
    assert lazy.numblocks == (2, 2, 2)
    whole, tiled = mfoe.solve(y, noise=0.08, ndim=3), lazy.compute(scheduler="sync")
    assert psnr(whole, truth) > psnr(y, truth) + 6
    assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.02)
    assert np.std((tiled - whole)[14:18, 14:18, 14:18]) < 2e-3
