"""Gaps and wild values cost little away from them, under each operator and each kind of noise."""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from benchmarks.inverse.cases import _ring_of_coils
from mfoe import operators

pytestmark = pytest.mark.filterwarnings("ignore:.*(stand far out|lie far beyond)")

SCENE = skimage.data.camera()[70:230:2, 160:320:2] / np.float32(255)
SHAPE, ANGLES = SCENE.shape, np.arange(40) * np.pi / 40
GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5)
LINES = operators.column_mask(SHAPE, 2, 0.2)


def white(level):
    def add(y, rng):
        real, imaginary = rng.normal(0, level, (2, *y.shape))
        return y + real + (1j * imaginary if np.iscomplexobj(y) else 0)

    return add


def photons(y, rng):
    return rng.poisson(40 * y.clip(0)) / 40


def grain(y, rng):
    return y + ndimage.gaussian_filter(rng.normal(0, 0.12, y.shape), 0.8)


def fan():
    return operators.FanBeam(SHAPE, 2 * ANGLES, source_to_axis=200, source_to_detector=300)


CASES = {
    "white": (lambda: None, white(0.05)),
    "photons": (lambda: None, photons),
    "speckle": (lambda: None, lambda y, rng: y * rng.gamma(6, 1 / 6, y.shape)),
    "grain": (lambda: None, grain),
    "rician": (lambda: None, lambda y, rng: abs(white(0.05)(y + 0j, rng))),
    "blur": (lambda: operators.Blur(GAUSSIAN, SHAPE), white(0.01)),
    "blurred photons": (lambda: operators.Blur(GAUSSIAN, SHAPE), photons),
    "line": (lambda: operators.Blur(np.ones((1, 9)) / 9, SHAPE), white(0.005)),
    "downsample": (lambda: operators.Downsample(2, SHAPE), white(0.01)),
    "holes": (lambda: operators.Mask(np.random.default_rng(1).random(SHAPE) < 0.6), white(0.02)),
    "mri": (lambda: operators.MRI(LINES), white(0.01)),
    "coils": (lambda: operators.MRI(LINES, _ring_of_coils(SHAPE, 3)), white(0.01)),
    "parallel": (lambda: operators.ParallelBeam(SHAPE, ANGLES), white(0.1)),
    "fan": (fan, white(0.1)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_hundredth_masked_or_a_thousandth_wild_costs_half_a_decibel_at_most(name, rng):
    op = CASES[name][0]()
    sampled = True if op is None or op.measured_entries() is None else op.measured_entries()
    y = CASES[name][1](SCENE if op is None else op.forward(SCENE), rng) * sampled
    y, places = y.astype("F" if np.iscomplexobj(y) else "f"), np.flatnonzero(y)
    plain = mfoe.solve(y, op)
    for share in 0.01, 0.001:
        bad, picks = y.copy(), rng.choice(places, int(np.ceil(share * len(places))), False)
        wild = rng.choice([-1, 1], len(picks)) * 10 ** rng.uniform(-1, 30, len(picks))
        bad.flat[picks] = np.nan if share == 0.01 else wild
        away = np.ones(SHAPE, bool)
        if op is None or op.measurement_kind() == "image":
            zoom = np.ones((SHAPE[0] // len(y),) * 2)
            away = ~ndimage.maximum_filter(np.kron(bad != y, zoom) > 0, 3)
        errors = [np.mean(abs(x - SCENE)[away] ** 2) for x in (mfoe.solve(bad, op), plain)]
        assert 10 * np.log10(errors[0] / errors[1]) < 0.5, share


@pytest.mark.parametrize("name", ["photons", "line", "holes", "mri", "parallel"])
@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
def test_what_lies_under_a_mask_changes_nothing(name, rng):
    op = CASES[name][0]()
    y = CASES[name][1](SCENE if op is None else op.forward(SCENE), rng)
    mask = rng.random(y.shape) < 0.01
    mask[10:20, 12:24] = True
    first, second = (
        mfoe.solve(np.ma.array(np.where(mask, value, y), mask=mask), op, max_iter=6)
        for value in (y, 1e30)
    )
    assert np.isfinite(first).all()
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("value", [-9999, 9.97e36, -3.4e38])
@pytest.mark.parametrize("name", ["white", "blur"])
def test_a_patch_of_a_fill_value_does_no_harm_beyond_itself(name, value, psnr, rng):
    op = CASES[name][0]()
    y = 255 * CASES[name][1](SCENE if op is None else op.forward(SCENE), rng).astype("f4")
    plain = mfoe.solve(y, op, "bsd.npz") / 255
    y[10:14, 10:14] = value
    x = mfoe.solve(y, op, "bsd.npz")
    assert psnr(x[20:] / 255, SCENE[20:]) > psnr(plain[20:], SCENE[20:]) - 0.2
    assert (x[11, 11] == np.float32(value)) == (op is None)


def test_a_wide_gap_in_a_denoising_is_inpainted(rng, psnr):
    y = white(0.05)(SCENE, rng)
    known = np.ones(SHAPE, bool)
    known[30:40, 20:60] = False
    x, inpainted = (
        mfoe.solve(np.where(known, y, np.nan)),
        mfoe.solve(y * known, operators.Mask(known)),
    )
    assert psnr(x[known], SCENE[known]) > psnr(inpainted[known], SCENE[known])
    assert psnr(x[~known], SCENE[~known]) > psnr(inpainted[~known], SCENE[~known]) - 1


def test_a_frame_that_is_all_gaps_stays_so(rng):
    y = np.stack([white(0.05)(SCENE, rng), np.full(SHAPE, np.nan)])
    x = mfoe.solve(y)
    assert np.isnan(x[1]).all() and np.std(x[0] - SCENE) < 0.035
