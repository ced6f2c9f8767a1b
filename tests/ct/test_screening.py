"""What is not measured, or wild, has no say in a scan. What is real keeps its say."""

import dask.array
import numpy as np
import pytest

from mfoe.cli import main
from mfoe.ct import find_axis, line_integrals, problem, reconstruct
from mfoe.ct.gaps import filled
from mfoe.ct.readings import Readings
from mfoe.ct.setup import Setup
from mfoe.ct.trial import binned
from mfoe.operators import FanBeam, ParallelBeam
from mfoe.tasks.inputs import Named
from tests.operators.cases.mri import error
from tests.test_ct import body

SIDE, AIR, ANGLES = 64, 5000, np.arange(72) * np.pi / 72
FINE = np.roll(np.pad(body(88), 20), (5, -3), (0, 1))
FINE[50:78, 30:98] *= 1.5


def projected(fine, angles=ANGLES):
    return binned(ParallelBeam(fine.shape, angles, len(fine)).forward(fine), 2)


CLEAN, TRUTH = projected(FINE), 2 * binned(binned(FINE, 2), 2, 0)


@pytest.fixture
def scan(rng):
    """Counts and flats."""
    return rng.poisson(AIR * np.exp(-CLEAN)) * 1.0, rng.poisson(AIR, (10, SIDE)) * 1.0


@pytest.fixture
def unfitted(monkeypatch):
    """Spares a test the fits of tilt, hardening and drift, which take most of its time."""
    monkeypatch.setattr("mfoe.ct.trial.LEAST_VIEWS", 100)


def task_of(scan, **setup):
    """What the solve would be given. With `noise`, nothing is solved on the way."""
    setup = {"angles": ANGLES, "noise": 1, "keep_stripes": True} | setup
    return problem.task(Named.of(scan, "scan"), Setup(**setup))


def left_out(y):
    views = Readings.of(y.astype(np.float32)[:, None])
    return ~views.as_line_integrals(views.values).measured[:, 0]


def assert_only_gaps_differ(task, expected, gaps, most=0.0):
    missing = np.isnan(task.y)
    assert missing[gaps].all() and (missing & ~gaps).mean() <= most
    assert error(task.y[~missing], expected.y[~missing]) < 0.005
    assert task.chosen["center"] == pytest.approx(expected.chosen["center"], abs=0.1)
    assert task.op.shape == expected.op.shape


@pytest.mark.parametrize("flats", [True, False])
def test_wild_counts_steer_nothing(scan, rng, flats):
    counts, setup = scan[0], {"flats": scan[1]} if flats else {}
    wild = np.zeros(counts.shape, bool)
    wild.flat[rng.choice(counts.size, 8)] = wild[30, 20:22] = True
    values = np.zeros(counts.shape)
    values[wild] = np.resize([0, 65535, 1e30, -1e30, np.inf], wild.sum())
    found = task_of(np.where(wild, values, counts), **setup)
    assert_only_gaps_differ(found, task_of(counts, **setup), wild)


def test_wild_flats_and_darks_steer_nothing(scan):
    counts, flats, darks = *scan, np.random.default_rng(1).normal(0, 2, (5, SIDE))
    expected = line_integrals(counts, flats, darks, return_noise=True)
    flats[3, 30], darks[0, 11], flats[2, 40] = 65535, 1e30, np.nan
    y, noise = line_integrals(counts, flats, darks, return_noise=True)
    np.testing.assert_allclose(y, expected[0], atol=0.01)
    np.testing.assert_allclose(noise, expected[1], rtol=0.1)


def test_four_saturated_counts_cost_nothing(scan, rng, told):
    counts, flats = scan
    expected = error(reconstruct(counts, angles=ANGLES, flats=flats), TRUTH)
    counts[[5, 22, 40, 61], [30, 18, 33, 44]] = 65535
    assert error(reconstruct(counts, angles=ANGLES, flats=flats), TRUTH) < 1.03 * expected
    assert "corrected" not in told()


@pytest.mark.parametrize("flats", ["alike", "right", None])
@pytest.mark.parametrize("value", [0, 3000, 2**32 - 1])
@pytest.mark.usefixtures("unfitted")
def test_stuck_detectors_are_left_out(scan, value, flats):
    counts, setup = scan[0], {"flats": scan[1]} if flats else {}
    expected, gaps = task_of(counts, **setup), np.zeros(counts.shape, bool)
    gaps[:, 41:44], counts[:, 41:44] = True, value
    scan[1][:, 41:44] = value if flats == "alike" else AIR
    assert_only_gaps_differ(task_of(counts, **setup), expected, gaps)


@pytest.mark.parametrize("flats", ["alike", "right", None])
@pytest.mark.parametrize("where", [np.s_[44:49], np.r_[:3, -3:0]], ids=["band", "collimator"])
@pytest.mark.usefixtures("unfitted")
def test_blocked_detectors_are_left_out(scan, rng, where, flats):
    counts, setup = scan[0], {"flats": scan[1]} if flats else {}
    expected, gaps = task_of(counts, **setup), np.zeros(counts.shape, bool)
    gaps[:, where] = True
    for frames in scan[: 1 + (flats == "alike")]:
        frames[:, where] = rng.poisson(0.002 * frames[:, where])
    assert_only_gaps_differ(task_of(counts, **setup), expected, gaps, most=2 / SIDE)


@pytest.mark.parametrize("given", ["counts", "air", "line integrals"])
@pytest.mark.parametrize("fault", ["post", "half", "blank", "flat"])
@pytest.mark.usefixtures("unfitted")
def test_blocked_and_blank_views_are_dropped(scan, rng, fault, given):
    counts, views = scan[0], np.r_[20:27, 50]
    if fault in ("post", "half"):
        part = np.s_[views, : SIDE // (1 + (fault == "half"))]
        counts[part] = rng.poisson(0.002 * counts[part])
    else:
        counts[views] = 0 if fault == "blank" else scan[1][:8]
    y = -np.log(np.maximum(counts, 0.5) / AIR) if given == "line integrals" else counts
    task = task_of(y, flats=scan[1] if given == "counts" else None)
    np.testing.assert_allclose(task.op.angles, np.delete(ANGLES, views))
    assert error(task.y, np.delete(CLEAN, views, 0)) < 0.03


@pytest.mark.usefixtures("unfitted")
def test_a_grid_of_gaps_is_found_beside_blank_views(scan):
    counts, gaps = np.repeat(scan[0][:, None], 5, axis=1), np.zeros((72, 5, SIDE), bool)
    gaps[:, 2] = gaps[..., 30] = True
    counts[gaps], counts[21:24], gaps[21:24] = 3000, 0, True
    noise = line_integrals(counts, np.full((5, SIDE), AIR), return_noise=True)[1]
    assert (np.isinf(noise) == gaps).all()


@pytest.mark.usefixtures("unfitted")
def test_a_jump_of_the_beam_loses_no_view(rng):
    y = 0.05 * CLEAN + rng.normal(0, 0.001, CLEAN.shape)
    task = task_of(y + 0.1 * (np.arange(len(y)) > 50)[:, None])
    assert error(task.y, y) < 0.03


def shapes():
    down, across = np.indices(FINE.shape) - 63.5
    radius = np.hypot(down, across)
    yield "wire", 1.0 * (np.hypot(down - 30, across + 20) < 1)
    yield "wire in tissue", FINE + (np.hypot(down - 20, across + 20) < 1)
    yield "wire on the axis", 0.5 * (radius < 1)
    yield "plate", 0.03 * (abs(down - 10) < 1) * (abs(across) < 50)
    yield "tube", 0.1 * (abs(radius - 50) < 1)
    yield "opaque pin", FINE + (radius < 8)


@pytest.mark.parametrize("photons", [None, 20, 1e5])
@pytest.mark.parametrize("order", ["few", "many", "golden"])
@pytest.mark.parametrize(
    ("name", "fine"), [*shapes()], ids=lambda v: v if isinstance(v, str) else ""
)
def test_nothing_real_is_left_out(rng, name, fine, order, photons):
    steps = {"few": [1 / 16] * 16, "many": [1 / 90] * 90, "golden": [0.618034] * 50}[order]
    expected = np.exp(-projected(fine, np.pi * (np.cumsum(steps) % 2)))
    counts = rng.poisson(photons * expected) if photons else expected
    noise = line_integrals(counts, np.full(SIDE, photons or 1), return_noise=True)[1]
    assert np.isfinite(noise).all()


@pytest.mark.parametrize("case", ["tilt series", "board", "fan"])
def test_views_whose_mass_changes_by_right_are_kept(rng, case):
    slab = np.zeros((200, 200))
    slab[95:105] = 0.02
    if case == "fan":
        op = FanBeam(FINE.shape, 2 * ANGLES, source_to_axis=100, source_to_detector=200)
        y = op.forward(np.roll(FINE, 15, 0))
    else:
        angles = np.deg2rad(np.arange(-76, 77, 2)) if case == "tilt series" else ANGLES
        y = ParallelBeam(slab.shape, angles, 40).forward(slab)
    assert left_out(y + rng.normal(0, 0.002, y.shape)).mean(axis=1).max() <= 0.1


@pytest.mark.usefixtures("unfitted")
def test_what_lies_under_a_mask_changes_nothing(scan, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts, gaps = scan[0], rng.random(CLEAN.shape) < 0.01
    gaps[:, 20] = gaps[33] = True
    np.save("y.npy", np.where(gaps, 1e30, counts))
    np.save("mask.npy", ~gaps)
    assert main(["ct", "y.npy", "x.npy", "--angle-step", "2.5", "--mask", "mask.npy"]) == 0
    masked = np.ma.masked_array(counts.astype(np.uint16), gaps)
    np.testing.assert_array_equal(*(task_of(y).y for y in (masked, np.where(gaps, np.nan, counts))))
    x = reconstruct(masked, angle_step=2.5)
    np.testing.assert_allclose(x, np.load("x.npy"), atol=2e-3 * x.max())
    assert error(x, TRUTH) < 1.06 * error(reconstruct(counts, angle_step=2.5), TRUTH)


@pytest.mark.usefixtures("unfitted")
def test_line_integrals_with_gaps_are_solved_without_them(rng):
    y, gaps = CLEAN + rng.normal(0, 0.01, CLEAN.shape), np.arange(SIDE) // 2 == 10
    found = reconstruct(np.where(gaps, 7, y), angles=ANGLES, mask=~gaps)
    assert error(found, TRUTH) < 1.12 * error(reconstruct(y, angles=ANGLES), TRUTH)


def test_the_calibrations_take_gaps(scan, rng):
    counts, gaps = scan[0], rng.random(CLEAN.shape) < 0.2
    gaps[:, 10:16] = gaps[0] = True
    y, noise = line_integrals(np.ma.masked_array(counts, gaps), scan[1], return_noise=True)
    assert (y.mask == gaps).all() and (np.isinf(noise) == gaps).all()
    assert np.std((y - CLEAN) / noise) == pytest.approx(1, abs=0.15)
    assert find_axis(y, ANGLES) == pytest.approx(31.5, abs=0.15)


def test_lazy_counts_are_screened_alike(scan):
    counts, flats = (np.repeat(a[:, None], 3, axis=1) for a in scan)
    counts[10, 1, 30], counts[40:44], counts[:, 2], counts[3, 0, :9] = 1e9, 0, 77, np.nan
    lazy = line_integrals(dask.array.from_array(counts, (30, 2, 40)), flats, return_noise=True)
    y, noise = line_integrals(counts, flats, return_noise=True)
    assert np.isinf(noise[10, 1, 30]) and np.isinf(noise[40:44]).all()
    for found, expected in zip(lazy, (y, noise), strict=True):
        np.testing.assert_allclose(found.compute(), expected, atol=1e-5)


@pytest.mark.usefixtures("unfitted")
def test_a_row_that_measures_nothing_repeats_its_neighbour(scan):
    counts = np.repeat(scan[0][:, None], 3, axis=1)
    counts[:, 0] = np.nan
    with pytest.warns(RuntimeWarning, match="1 rows measure nothing"):
        assert error(task_of(counts).y[0], CLEAN) < 0.03


def test_gaps_are_filled_exactly_in_a_plane(rng):
    plane = np.add.outer(np.arange(20.0), 3 * np.arange(30))[:, None]
    gaps = np.pad(rng.random((18, 1, 28)) < 0.3, ((1, 1), (0, 0), (1, 1)))
    np.testing.assert_allclose(filled(np.where(gaps, np.nan, plane)), plane)


@pytest.mark.parametrize(
    ("reading", "scale"),
    [
        (lambda y: np.exp(-y), 1),
        (lambda y: 1e-9 * np.exp(-y), 1),
        (lambda y: 100 * np.exp(-y) + 30, 1),
        (lambda y: 20_000 * np.exp(-y) - 32_768, 1),
        (lambda y: -y, 1),
        (lambda y: 3000 - 1000 * y, 1000),
        (lambda y: 1000 * y, 1000),
        (lambda y: 1000 * y + 31_000, 1000),
        (lambda y: 1000 * y - 31_000, 1000),
        (lambda y: y - 0.5, 1),
    ],
)
@pytest.mark.usefixtures("unfitted")
def test_the_kind_of_a_scan_is_told_at_any_scale_and_sign(rng, reading, scale):
    y = -np.log(rng.poisson(1e5 * np.exp(-CLEAN)) / 1e5)
    values = reading(y)
    values[7, 30] = 1e30
    found = task_of(values).y / scale
    assert error(found[~np.isnan(found)], y[~np.isnan(found)]) < 0.03


@pytest.mark.usefixtures("unfitted")
def test_the_inside_of_a_tube_is_not_taken_for_transmission(rng):
    tube = 0.05 * (abs(np.hypot(*np.indices((100, 100)) - 49.5) - 42) < 6)
    y = ParallelBeam(tube.shape, ANGLES, SIDE).forward(tube) + rng.normal(0, 0.01, CLEAN.shape)
    with pytest.warns(RuntimeWarning, match="if it is, give `flats` or `air`"):
        assert error(task_of(y, center=31.5, width=100).y, y) < 0.01


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ({"mask": np.ones((3, 5))}, "3x5, but the scan is 72x64"),
        ({"mask": [0]}, "nothing is"),
        ({"mask": np.arange(SIDE) == 5}, "fewer than 3"),
    ],
)
def test_a_mask_that_cannot_be_used_is_named(setup, message):
    with pytest.raises(ValueError, match=message):
        task_of(CLEAN, **setup)
