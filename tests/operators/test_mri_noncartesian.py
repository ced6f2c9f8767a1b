from concurrent.futures import ThreadPoolExecutor

import array_api_strict as strict
import numpy as np
import pytest

import mfoe
from mfoe.mri.coils import balanced
from mfoe.operators import MRI, NonCartesianMRI
from tests.operators.cases.mri import coil_maps, complex_noise, error, explicit_dft, head, spokes


@pytest.mark.parametrize("shape", [(24, 31), (7, 10, 9), (3, 1200)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-4), (np.complex128, 1e-8)])
def test_forward_is_the_explicit_sum(rng, shape, dtype, tolerance):
    points = rng.uniform(-0.5, 0.5, (5, 40, len(shape)))
    x, maps = complex_noise(rng, shape).astype(dtype), complex_noise(rng, (2, *shape))
    found = NonCartesianMRI(points, shape, maps).forward(x)
    assert error(found, explicit_dft(maps * x, points)) < tolerance


@pytest.mark.parametrize("shape", [(8, 9), (5, 6, 4)])
def test_on_the_grid_it_is_cartesian_mri(rng, shape):
    points = (np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) / shape
    x, op = complex_noise(rng, shape), NonCartesianMRI(points, shape)
    assert error(op.forward(x), MRI(np.ones(shape)).forward(x)) < 1e-8
    assert error(op.start(op.forward(x)), x) < 1e-3
    np.testing.assert_allclose(op.normal_spectrum(), 1, atol=1e-3)


@pytest.mark.parametrize("shape", [(13, 20), (6, 7, 9)])
@pytest.mark.parametrize("count", [20, 400])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-4), (np.complex128, 1e-8)])
def test_normal_is_the_adjoint_after_the_forward(rng, shape, count, dtype, tolerance):
    points = rng.uniform(-0.8, 0.8, (count, len(shape))) ** 3
    plain = NonCartesianMRI(points, shape, complex_noise(rng, (3, *shape)))
    x = complex_noise(rng, (2, *shape)).astype(dtype)
    for op in plain, plain._balanced()[1]:
        assert op._normal(x).dtype == dtype
        assert error(op._normal(x), op.adjoint(op.forward(x))) < tolerance


def test_start_undoes_the_density_with_or_without_weights():
    x, op = head(32), NonCartesianMRI(spokes(56, 64), (32, 32), 50 * coil_maps(3, 32, 32))
    y = op.forward(x)
    assert error(op.start(y), x) < 0.12
    weighted, other = balanced(y, op)
    assert error(other.forward(x), weighted) < 1e-6
    assert error(other.start(weighted), op.start(y)) < 1e-6


@pytest.mark.parametrize(("samples", "noise"), [(128, 0.001), (128, 0.05), (64, 0.05)])
def test_noise_is_estimated(rng, samples, noise):
    op = NonCartesianMRI(spokes(30, samples), (64, 64), coil_maps(4, 64, 64))
    y = op.forward(head(64))
    y += noise * complex_noise(rng, y.shape)
    assert op.estimate_noise(y) == pytest.approx(noise, rel=0.15)


def test_weights_keep_errors_in_the_centre_out_of_the_image(rng):
    x, op = head(32), NonCartesianMRI(spokes(16, 64), (32, 32), coil_maps(4, 32, 32))
    y = op.forward(x) * (1 + 0.04 * complex_noise(rng, (16, 1)))  # each spoke has its own gain
    y = (y + 0.01 * complex_noise(rng, y.shape)).astype(np.complex64)
    assert error(abs(mfoe.solve(*balanced(y, op), tol=3e-4)), x) < 0.7 * error(abs(op.start(y)), x)
    weights = op._balanced()[0]
    assert weights[:, 32].max() < 0.2
    assert weights[:, :12].min() > 0.8


def test_threads_can_share_an_operator(rng):
    op, images = NonCartesianMRI(spokes(20, 64), (40, 40)), complex_noise(rng, (16, 40, 40))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(op.forward, images)), op.forward(images))


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        (2 * np.pi, "radians a pixel, so divide them by 6.28319"),
        (2, "half cycles a pixel, so divide them by 2"),
        ((32, 48), r"cycles a field of view, so divide them by np.array\(\(32, 48\)\)"),
        (1000, "pixel's size in metres"),
    ],
)
def test_other_units_are_named(scale, message):
    with pytest.raises(ValueError, match=message):
        NonCartesianMRI(spokes(8, 16) * scale, (32, 48))


def test_samples_that_do_not_go_with_the_points_are_reported():
    points, shape = spokes(24, 64), (32, 32)
    y = NonCartesianMRI(points, shape).forward(head(32))
    NonCartesianMRI(points, shape).check(y)
    with pytest.warns(UserWarning, match="put the two in the same order"):
        NonCartesianMRI(points.reshape(-1, 2), shape).check(y.T.ravel())
    with pytest.warns(UserWarning, match="reach only 0.05"):
        NonCartesianMRI(points / 10, shape).check(y)


def test_bad_arguments_are_named():
    points = spokes(4, 8)
    with pytest.raises(TypeError, match=r"k\.real, k\.imag"):
        NonCartesianMRI(points @ [1, 1j], (8, 8))
    with pytest.raises(ValueError, match="moveaxis"):
        NonCartesianMRI(points.T, (8, 8))
    with pytest.raises(ValueError, match=r"pass maps as \(coils, height, width\)"):
        NonCartesianMRI(points, (8, 8), np.ones((8, 8, 2)))
    with pytest.raises(TypeError, match="pass a NumPy or a CuPy array"):
        NonCartesianMRI(points, (8, 8)).forward(strict.ones((8, 8)))
