import dask.array
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from mfoe.ct import find_axis, line_integrals
from mfoe.ct.axis import turns_backwards
from mfoe.ct.gaps import Views
from mfoe.ct.kind import pedestal
from mfoe.ct.scanner import Scanner, average_close_views, width_of_object
from mfoe.operators import FanBeam, ParallelBeam

HALF_TURN = np.arange(90) * np.pi / 90
FAN = {"source_to_axis": 150, "source_to_detector": 300}


def body(side):
    """A disc that fills the image, with holes and grains in it. A diameter integrates to 2."""
    v, u = (np.indices((side, side)) - (side - 1) / 2) / (side / 2)
    x = 1.0 * (np.hypot(u, v) < 0.95)
    for a, b, radius, density in np.random.default_rng(3).uniform(-1, 1, (14, 4)):
        x += 0.6 * density * (np.hypot(u - 0.55 * a, v - 0.55 * b) < 0.1 + 0.05 * radius)
    return 2 * x / side


@pytest.fixture(scope="module")
def clean():
    return ParallelBeam((100, 100), HALF_TURN, 128).forward(body(100))


@pytest.mark.parametrize(
    ("photons", "gain", "readout", "blur"),
    [(1e4, 1, 0, 0), (500, 0.03, 0, 0), (2e3, 7, 0, 0), (1e3, 2, 30, 0), (2e3, 3, 0, 1)],
)
def test_deviations_are_those_of_the_noise_whatever_the_detector(
    rng, clean, photons, gain, readout, blur
):
    def frames(expected):
        noise = rng.poisson(expected) - expected
        noise = gaussian_filter1d(noise, blur) if blur else noise
        return gain * (expected + noise) + rng.normal(100, readout, expected.shape)

    flats, darks = frames(np.full((400, 128), photons)), frames(np.zeros((400, 128)))
    y, noise = line_integrals(
        frames(photons * np.exp(-clean)), flats, darks, keep_stripes=True, return_noise=True
    )
    assert y.dtype == noise.dtype == np.float32
    for part in clean == 0, clean > 1.7:
        assert np.std(((y - clean) / noise)[part]) == pytest.approx(1, abs=0.15)


def test_rays_without_a_count_and_dead_detectors_are_no_outliers(rng, clean):
    flats = np.full(128, 300.0)
    flats[60] = 0
    counts = rng.poisson(flats * np.exp(-3 * clean))
    assert np.mean(counts == 0) > 0.05
    y, noise = line_integrals(counts, flats, keep_stripes=True, return_noise=True)
    assert np.abs((y - 3 * clean) / noise).max() < 6


def test_a_drifting_beam_is_followed_from_flats_before_and_after(clean):
    beam = np.linspace(1000, 700, 91)[:, None] * np.ones(128)
    counts = (beam[1:] + beam[:-1]) / 2 * np.exp(-clean)
    y = line_integrals(counts, beam[[0, 0, -1]], flat_positions=[0, 0, 90], keep_stripes=True)
    np.testing.assert_allclose(y, clean, atol=1e-5)


def test_dask_arrays_stay_lazy_and_agree(rng, clean):
    flats = rng.uniform(900, 1100, (2, 3, 128))
    flats[:, 1, 7] = 0
    counts = rng.poisson(flats[0] * np.exp(-clean[:, None]))
    options = {"flat_positions": [0, 90], "return_noise": True}
    lazy = line_integrals(dask.array.from_array(counts, (45, 2, 128)), flats, **options)
    for found, expected in zip(lazy, line_integrals(counts, flats, **options), strict=True):
        assert isinstance(found, dask.array.Array) and found.dtype == np.float32
        np.testing.assert_allclose(found.compute(), expected, atol=1e-6)
    assert find_axis(lazy[0], HALF_TURN) == pytest.approx(63.5, abs=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: line_integrals(np.ones(8), np.ones(8)), "angles, detectors"),
        (lambda: line_integrals(np.ones((4, 8)), np.ones(7)), "flats are 7, but a view is 8"),
        (lambda: line_integrals(np.ones((4, 8)), np.ones(8), np.full(8, 2)), "swapped"),
        (lambda: line_integrals(np.full((4, 8), np.nan), np.ones(8)), "NaN"),
        (lambda: line_integrals(np.ones((4, 8)), np.ones(8), flat_positions=[0, 4]), "1 flats"),
        (lambda: find_axis(np.ones((8, 90)), HALF_TURN), "put the views first"),
        (lambda: find_axis(np.ones((90, 8)), 2 * np.arange(90)), "looks like degrees"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("side", [80, 100, 130])
@pytest.mark.parametrize(
    ("views", "turns", "fan"), [(30, 1, 0), (60, 1, 0), (91, 2, 0), (60, 2, 1)]
)
def test_axis_and_width_of_an_overhanging_object_are_found(rng, side, views, turns, fan):
    angles = 1 + np.arange(views) * turns * np.pi / views
    op = (FanBeam if fan else ParallelBeam)(
        (side, side), angles, 64, offset=3.3, **FAN if fan else {}
    )
    y = op.forward(body(side)) + rng.normal(0, 0.005, op.measurement_shape)
    assert find_axis(y, angles, fan=bool(fan)) == pytest.approx(34.8, abs=0.4)
    assert width_of_object(op, y[:, None]) == pytest.approx(side, rel=0.15)
    assert pedestal(y[:, None]) == 0


def test_an_object_in_view_is_not_taken_for_a_wider_one(rng, clean):
    op = ParallelBeam((128, 128), HALF_TURN, 128)
    for y in clean, clean + 0.03, clean + rng.normal(0, 0.5, clean.shape):
        assert width_of_object(op, np.stack([y, rng.normal(0, 0.01, y.shape)], axis=1)) is None
    assert pedestal(clean[:, None]) == 0


def test_an_even_ground_is_told_from_an_object(rng, clean):
    y = np.pad(clean, ((0, 0), (20, 20)))[:, None] + rng.normal(0.3, 0.01, (90, 1, 168))
    assert pedestal(y) == pytest.approx(0.3, abs=0.002)


@pytest.mark.parametrize("views", [90, 60], ids=["noise", "overhang in a short scan"])
def test_an_axis_that_the_data_do_not_tell_is_reported(rng, clean, views):
    y = rng.normal(0.2, 0.1, (90, 40)) if views == 90 else clean[:views, 50:90]
    with pytest.warns(RuntimeWarning, match="axis cannot be found"):
        assert find_axis(y, HALF_TURN[:views]) == 19.5


@pytest.mark.parametrize("angles", [4 * HALF_TURN[:45], 1.4 * HALF_TURN], ids=["full", "short"])
def test_the_way_that_a_fan_turns_is_found(rng, angles):
    forwards, backwards = (FanBeam((64, 64), s * angles, offset=2, **FAN) for s in (1, -1))
    y = forwards.forward(body(64)) + rng.normal(0, 0.005, forwards.measurement_shape)
    assert turns_backwards(backwards, y) and not turns_backwards(forwards, y)
    assert not turns_backwards(backwards, np.broadcast_to(y.mean(axis=0), y.shape))


@pytest.mark.parametrize("rows", [range(40), range(3, 4), range(25, 33)], ids=str)
@pytest.mark.parametrize("size", [24, 12])
def test_a_cones_volume_holds_all_that_its_rays_cross(rows, size):
    scanner = Scanner(40, 24, 2.0, (60, 120), 17.0)
    fan, used = scanner.slice(HALF_TURN[::15], 11.5, size), scanner.rows_that_see(rows)
    op, kept = scanner.cone(fan, rows, used, (True, True))
    # A long rod is as thick in every row, but for the rays' slant.
    rod = np.hypot(*(np.indices(fan.shape) - (size - 1) / 2)) < size / 2 - 1
    y = op.forward(np.broadcast_to(rod, op.shape).astype(float))[..., 11]
    slant = np.hypot(1, (np.array(used) - 17.0) / 60)
    np.testing.assert_allclose(y / slant / fan.forward(1.0 * rod)[:, 11:12], 1, atol=0.01)
    heights = (np.array(kept) - (op.shape[0] - 1) / 2 - op.slice_offset) * op.pixel_size
    assert heights.mean() + 17 == pytest.approx(np.mean(rows))


def test_only_views_that_the_grid_cannot_tell_apart_are_averaged(rng):
    op, x = ParallelBeam((24, 24), (5 + np.arange(1001) * np.pi / 1000) % (2 * np.pi)), body(24)
    noise = np.full(op.measurement_shape, 0.1)
    y = op.forward(x) + rng.normal(0, noise)
    noise[rng.random(y.shape) < 0.2] = np.inf
    fewer, views = average_close_views(
        op, Views(np.where(noise < np.inf, y, 9), noise, counted=True)
    )
    y, noise = views.y, views.deviations
    assert len(y) < 100
    assert np.std((y - fewer.forward(x)) / noise) == pytest.approx(1, abs=0.05)
    assert average_close_views(fewer, views)[0] is fewer
