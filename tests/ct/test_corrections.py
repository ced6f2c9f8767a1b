"""`mfoe.ct.reconstruct` on scans that are wrong in one way each."""

import re

import dask.array
import numpy as np
import pytest
from scipy import ndimage

import mfoe
from benchmarks import ellipsoids
from mfoe.cli import main
from mfoe.ct import reconstruct, surround
from mfoe.ct.corrections import ScanCorrections, axis_is_horizontal
from mfoe.ct.gaps import Views
from mfoe.ct.scanner import widened
from mfoe.ct.stripes import without_stripes
from mfoe.ct.trial import binned
from mfoe.operators import ConeBeam, ParallelBeam
from tests.operators.cases.mri import error
from tests.test_ct import body

SIDE, ANGLES = 48, np.arange(60) * np.pi / 60
FINE = np.pad(body(80), 8)
TRUTH = 2 * binned(binned(FINE, 2), 2, 0)
PLANE = ParallelBeam((SIDE, SIDE), ANGLES, SIDE)


def projected(fine, detectors=SIDE):
    return binned(ParallelBeam(fine.shape, ANGLES, 2 * detectors).forward(fine), 2)


CLEAN = projected(FINE)


@pytest.fixture
def noisy(rng):
    return lambda y: (y + rng.normal(0, 0.004, y.shape)).astype(np.float32)


def test_a_right_scan_is_left_as_it_is(noisy, told):
    y = noisy(CLEAN)
    x = reconstruct(y, angles=ANGLES)
    assert not re.search("corrected|metal", told())
    np.testing.assert_array_equal(x, reconstruct(y, angles=ANGLES, as_is=True))
    assert error(x, TRUTH) < 0.05


def test_the_command_gives_what_the_function_does(noisy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", noisy(CLEAN))
    assert main(["ct", "y.npy", "x.npy", "--angle-step", "3"]) == 0
    x = reconstruct(tmp_path / "y.npy", angle_step=3)
    np.testing.assert_allclose(x, np.load("x.npy"), atol=2e-3 * x.max())


@pytest.mark.parametrize("air", [None, 30_000])
def test_counts_without_flats_get_the_level_of_air(rng, told, air):
    counts = rng.poisson(30_000 * np.exp(-CLEAN))
    x = reconstruct(counts, angles=ANGLES, air=air, keep_stripes=True)
    assert ("looks like counts" in told()) == (air is None)
    flats = np.full(SIDE, 30_000)
    assert error(x, reconstruct(counts, angles=ANGLES, flats=flats, keep_stripes=True)) < 0.005


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
def test_a_drifting_source_is_taken_off(noisy, rng, told):
    y = noisy(CLEAN + rng.normal(0, 0.04, (60, 1)))
    x = reconstruct(y, angles=ANGLES)
    assert "a source that varies" in told()
    assert error(x, TRUTH) < min(0.06, error(reconstruct(y, angles=ANGLES, as_is=True), TRUTH))


@pytest.mark.parametrize("side", [24, 48, 96])
def test_a_centred_object_on_few_detectors_is_not_taken_for_stripes(rng, side):
    clean = projected(np.pad(body(side * 5 // 3), side // 6), side)
    y = clean + rng.normal(0, 0.01, clean.shape)
    assert error(without_stripes(y), clean) < 2 * error(y, clean)


def test_beam_hardening_is_undone(noisy):
    fine = np.zeros((96, 96))
    fine[36:60, 12:84], fine[16:30, 30:50] = 0.035, 0.02
    clean = projected(fine)
    hard = noisy(-np.log(0.5 * np.exp(-1.4 * clean) + 0.5 * np.exp(-0.6 * clean)))[:, None]
    found = ScanCorrections.fitted(PLANE, Views.of(hard), np.zeros(1))

    def bend(y):
        return error(y * np.vdot(y, clean) / np.vdot(y, y), clean)

    assert bend(found.applied(Views.of(hard), 23.5).y[:, 0]) < bend(hard[:, 0]) / 3
    assert (
        ScanCorrections.fitted(PLANE, Views.of(noisy(clean)[:, None]), np.zeros(1)).hardening == 0
    )


@pytest.fixture(scope="module")
def cone():
    distances = {"source_to_axis": 8, "source_to_detector": 16}
    op = ConeBeam((SIDE,) * 3, 2 * ANGLES, (SIDE, SIDE), pixel_size=0.05, **distances)
    tall = ellipsoids.ELLIPSOIDS * [1, 1, 4]  # a ball looks the same however it is tilted
    return op, ellipsoids.line_integrals(op, tall)


@pytest.mark.parametrize("degrees", [0, 1.5, -3])
def test_a_tilted_axis_is_set_upright(cone, noisy, degrees):
    op, clean = cone
    y, rows = (
        noisy(ndimage.rotate(clean, degrees, (1, 2), reshape=False, mode="nearest")),
        np.arange(12, 37, 3),
    )
    found = ScanCorrections.fitted(op._fan, Views.of(y[:, rows]), rows - 23.5)
    assert abs(np.degrees(found.tilt)) == pytest.approx(abs(degrees), rel=0.2)
    upright = found.applied(Views.of(y), 23.5).y
    assert error(upright, clean) <= error(y, clean) / (1.5 if degrees else 1)
    lazy = found.applied(Views.of(dask.array.from_array(y, (7, 20, 20))), 23.5).y
    np.testing.assert_allclose(lazy.compute(), upright, atol=1e-6)


def test_a_horizontal_axis_is_told_from_an_upright_one(cone, noisy):
    y = noisy(cone[1])
    assert not axis_is_horizontal(y)
    assert axis_is_horizontal(y.swapaxes(1, 2))


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
def test_tissue_beside_metal_is_better_than_by_fbp(rng, told):
    down, across = np.indices(FINE.shape)
    pins = (np.hypot(down - 48, across - 30) < 4) | (np.hypot(down - 50, across - 68) < 4)
    counts = rng.poisson(2e4 * np.exp(-projected(np.where(pins, 1.5, FINE))))
    x = reconstruct(counts, angles=ANGLES, flats=np.full(SIDE, 2e4))
    assert "meet metal" in told()
    tissue = ~ndimage.binary_dilation(binned(binned(pins, 2), 2, 0) > 0, iterations=2)
    direct = PLANE.fbp(-np.log(np.maximum(counts, 0.5) / 2e4))
    assert error(x[tissue], TRUTH[tissue]) < min(0.1, error(direct[tissue], TRUTH[tissue]) / 2)
    assert x[24, 15] > 10 * TRUTH.max()


def test_a_coarse_surround_stands_for_the_object_beyond_the_detector():
    field, x = ParallelBeam((40, 40), ANGLES, 40), body(120)
    wide, near = widened(field, 130), widened(field, surround.MARGIN * 40)
    y = ParallelBeam(x.shape, ANGLES, 40).forward(x).astype(np.float32)[:, None]
    beside = surround.outer_integrals_of_slices(y, wide, near)
    lazy = surround.outer_integrals_of_slices(dask.array.from_array(y, (20, 1, 20)), wide, near)
    np.testing.assert_allclose(lazy.compute(), beside, atol=1e-5)

    def detail(views):
        found = mfoe.solve(views[:, 0], near, noise=0.005)[4:-4, 4:-4]
        inside = np.hypot(*np.indices(found.shape) - 19.5) < 17
        return np.std((found - x[40:80, 40:80])[inside])

    with pytest.warns(mfoe.FitWarning):
        alone = detail(y)
    assert detail(y - beside) < alone / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle_step": 3, "angles": ANGLES}, "one or the other"),
        ({"angle_unit": "turns"}, "'degrees' or 'radians'"),
        ({"rows": 3}, "slice"),
        ({"source_to_axis": 10}, "`source_to_detector`"),
        ({"air": 100, "flats": np.ones(SIDE)}, "`air` is for counts without flats"),
        ({"colour": True}, "no option of a scan"),
    ],
)
def test_bad_options_are_named_as_python_spells_them(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        reconstruct(CLEAN, **{"angles": ANGLES} | options)
