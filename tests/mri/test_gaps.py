"""Samples that are masked, or wild, have no say in the coil maps or in the image."""

import numpy as np
import pytest

from mfoe.mri import estimate_maps, gaps, reconstruct, whiten
from mfoe.mri.centring import is_in_corners
from mfoe.operators import NonCartesianMRI
from tests.operators.cases.mri import centred_fft, coil_maps, complex_noise, error, head, spokes

SIDE = 48
X, MAPS, POINTS = head(SIDE), coil_maps(4, SIDE, SIDE), spokes(40, 2 * SIDE)
LINES = (np.arange(SIDE) % 2 == 0) | (abs(np.arange(SIDE) - SIDE // 2) < 12)
SCANS = {"grid": {}, "radial": {"trajectory": POINTS, "shape": X.shape}}


def scan(kind):
    y = NonCartesianMRI(POINTS, X.shape, MAPS).forward(X) if SCANS[kind] else centred_fft(MAPS * X)
    y = (y + 0.01 * complex_noise(np.random.default_rng(1), y.shape)).astype(np.complex64)
    return y if SCANS[kind] else y * LINES


def likeness(maps):
    return np.abs(np.sum(maps.conj() * MAPS, axis=0))[abs(X) > 0.1].mean()


@pytest.fixture(scope="module", params=SCANS)
def case(request):
    y, setup = scan(request.param), SCANS[request.param]
    return y, setup, error(reconstruct(y, **setup), abs(X))


def test_what_lies_under_a_mask_changes_nothing(case, rng):
    y, setup, usual = case
    bad = rng.random(y.shape) < 0.01
    x = reconstruct(np.ma.masked_array(np.where(bad, 1e30, y), bad), **setup)
    np.testing.assert_array_equal(x, reconstruct(np.where(bad, np.nan, y), **setup))
    assert error(x, abs(X)) < 1.12 * usual  # a decibel


def test_spikes_cost_little(case, rng):
    y, setup, usual = case
    y = y.copy()
    y.flat[rng.choice(np.flatnonzero(y), 8)] = np.geomspace(30, 1e30, 8)
    assert error(reconstruct(y, **setup), abs(X)) < 1.06 * usual


@pytest.mark.parametrize("fault", ["line", "samples", "spike", "middle"])
def test_holes_in_the_centre_leave_the_maps_as_they_were(rng, fault):
    y = scan("grid")
    usual = likeness(estimate_maps(y))
    where = {"line": np.s_[..., 25], "spike": np.s_[2, 20, 27], "middle": np.s_[:, 24, 24]}
    y[where.get(fault, rng.random(y.shape) < 0.05)] = 1e4 if fault == "spike" else np.nan
    assert 1 - likeness(estimate_maps(y)) < 1.5 * (1 - usual) < 0.01


@pytest.mark.parametrize("maps", [None, MAPS], ids=["estimated", "given"])
def test_a_masked_coil_leaves_the_others(maps):
    y = scan("grid")
    y[1] = np.nan
    seen = 1 if maps is not None else np.linalg.norm(MAPS[[0, 2, 3]], axis=0)
    assert error(reconstruct(y, maps=maps), abs(X) * seen) < 0.06


@pytest.mark.parametrize("shape", ["square", "flat", "stripes", "point", "off centre"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_nothing_real_is_taken_for_a_spike(rng, shape, noise):
    down, across = np.indices(X.shape)
    x = {
        "square": np.pad(np.ones((24, 24)), 12),
        "flat": np.ones(X.shape),
        "stripes": 1 + np.cos(2 * np.pi * (9 * down + 5 * across) / SIDE),
        "point": (down == 10) & (across == 30),
        "off centre": X * np.exp(2j * np.pi * (7 * down - 3 * across) / SIDE),
    }[shape]
    y = centred_fft(MAPS * x) + noise * complex_noise(rng, MAPS.shape)
    assert not gaps.spikes(y * LINES, None).any()
    assert not gaps.spikes(NonCartesianMRI(POINTS, X.shape, MAPS).forward(x + 0j), POINTS).any()


def test_a_spike_does_not_hide_where_the_centre_is():
    for y, spike, corners in (scan("grid"), 0, False), (np.fft.ifftshift(scan("grid")), 24, True):
        y[0, spike, spike] = 1e30
        assert is_in_corners(y) == corners


def test_whitening_keeps_gaps_and_ignores_them(rng):
    y, noise = scan("grid"), complex_noise(rng, (4, 4000)) * [[1], [2], [3], [1]]
    expected, bad = whiten(y, noise), rng.random(y.shape) < 0.01
    noise[1, 7], noise[2, 100:110] = 1e30, np.nan
    found = whiten(np.ma.masked_array(np.where(bad, 1e30, y), bad), noise)
    assert (found.mask == bad.any(axis=0)).all()
    assert error(found.compressed(), expected[~found.mask]) < 0.01
