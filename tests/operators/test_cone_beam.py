from dataclasses import replace

import numpy as np
import pytest

import mfoe
from benchmarks.ellipsoids import ELLIPSOIDS, line_integrals, voxels
from mfoe.operators import FanBeam
from mfoe.operators.ct import ConeBeam

TURN = np.linspace(0, 2 * np.pi, 72, endpoint=False)
DISTANCES = {"source_to_axis": 60, "source_to_detector": 150}
SKEWED = ConeBeam(
    (64, 72, 68),
    TURN[::9] + 0.1,
    (70, 81),
    spacing=(1.4, 1.1),
    pixel_size=0.4,
    offset=(-6.5, 3.3),
    slice_offset=-4.2,
    **DISTANCES,
)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_projection_is_the_line_integral_of_ellipsoids():
    # What is left is at the rims, and falls with the voxels' size: 1.1% at 0.22.
    op, phantom = replace(SKEWED, shape=(124, 142, 128), pixel_size=0.16), 11 * ELLIPSOIDS
    assert error(op.forward(voxels(op, phantom, 2)), line_integrals(op, phantom)) < 0.01


def test_middle_plane_is_the_fan_beam(rng):
    op = ConeBeam((5, 20, 23), TURN, (7, 31), offset=(1, 2.5), **DISTANCES)
    fan = FanBeam((20, 23), TURN, 31, offset=2.5, **DISTANCES)
    x, y = rng.random(op.shape), rng.random(op.measurement_shape)
    np.testing.assert_allclose(op.forward(x)[:, 4], fan.forward(x[2]), atol=1e-12)
    np.testing.assert_allclose(op.fbp(y)[2], fan.fbp(y[:, 4]), atol=1e-12)


@pytest.mark.parametrize("angles", [TURN, 3 - 0.7 * TURN], ids=["full-turn", "short-scan"])
def test_fdk_recovers_ellipsoids(angles):
    op = replace(SKEWED, angles=angles)
    x, truth = op.fbp(line_integrals(op, 11 * ELLIPSOIDS)), voxels(op, 11 * ELLIPSOIDS, 2)
    assert error(x, truth) < 0.15
    assert np.median(x[truth == 1]) == pytest.approx(1, abs=0.02)


def test_fdk_is_exact_for_an_object_that_does_not_change_along_the_axis():
    op = ConeBeam((40, 32, 32), TURN, (30, 60), **DISTANCES)
    blob = np.exp(-np.sum((np.indices((32, 32)).T - [13, 17]) ** 2, axis=-1) / 30)
    x = op.fbp(op.forward(np.broadcast_to(blob, op.shape)))
    assert error(x, np.broadcast_to(x[20], op.shape)) < 1e-6
    assert error(x[0], blob) < 0.02


def test_default_detector_sees_the_whole_volume():
    op = ConeBeam((12, 20, 16), TURN, slice_offset=2, **DISTANCES)
    wider = replace(op, detectors=np.add(op.detectors, 6)).forward(np.ones(op.shape))
    assert not wider[:, [0, 1, -2, -1]].any() and not wider[..., [0, 1, -2, -1]].any()
    assert wider[:, 4].any() and wider[..., 4].any()


def test_noise_is_estimated(rng):
    y = line_integrals(SKEWED, 11 * ELLIPSOIDS) + 0.3 * rng.normal(size=SKEWED.measurement_shape)
    assert SKEWED.estimate_noise(y) == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (64, 64)}, "three integers"),
        ({"detectors": 64}, "for rows and for columns"),
        ({"detectors": (0, 5)}, "positive integer"),
        ({"offset": 3}, "for rows and for columns"),
        ({"offset": (200, 0)}, "no ray meets the volume"),
        ({"slice_offset": 200}, "no ray meets the volume"),
        ({"spacing": (0, 1)}, "spacing is 0"),
        ({"pixel_size": 2}, "inside the image"),
        ({"angles": np.arange(360)}, "looks like degrees"),
    ],
)
def test_bad_geometry_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        replace(SKEWED, **options)


@pytest.mark.parametrize("views", [20, 21])
def test_error_that_no_volume_explains_counts_as_noise_but_a_wrong_axis_is_reported(views):
    op = ConeBeam((24, 32, 32), np.arange(views) * 2 * np.pi / views, (24, 32), **DISTANCES)
    exact, modelled = line_integrals(op, 13 * ELLIPSOIDS), op.forward(voxels(op, 13 * ELLIPSOIDS))
    missed = np.std(exact - modelled)
    assert 0.3 * missed < mfoe.estimate_noise(exact.astype("f4"), op)
    assert mfoe.estimate_noise(modelled.astype("f4"), op) < 0.2 * missed
    with pytest.warns(mfoe.FitWarning, match="axis"):
        mfoe.solve(np.roll(modelled, 2, axis=-1).astype("f4"), op)


@pytest.mark.parametrize("rows", [slice(2, 10), slice(20, 28), slice(38, 46)])
def test_the_sample_of_a_cone_measures_its_slices_as_the_whole_does(rows, rng):
    geometry = {"source_to_axis": 150, "source_to_detector": 300, "offset": (1.5, -1)}
    op = ConeBeam((56, 24, 24), np.arange(7.0), (48, 24), slice_offset=2, **geometry)
    x = rng.random(op.shape) * (np.hypot(*np.mgrid[-11.5:12, -11.5:12]) < 11)
    marked = np.zeros(op.measurement_shape)
    marked[:, rows, ::2] = 1
    index, part = op._sample(marked)
    first = round((56 - part.shape[0]) / 2 + 2 - part.slice_offset)
    assert index[1] == rows and part.shape[0] < 16
    seen = part.forward(x[first : first + part.shape[0]])
    np.testing.assert_allclose(seen, op.forward(x)[index], atol=1e-9)
