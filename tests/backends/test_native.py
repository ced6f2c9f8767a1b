import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mfoe
from mfoe import backends
from mfoe.backends.cpu.native import Native, instruction_sets
from mfoe.backends.planes import Planes
from mfoe.backends.portable import Portable

every_instruction_set = pytest.mark.parametrize("name", instruction_sets())
every_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def assert_agree(name, weights, shape, dtype, rng):
    x, v = 0.3 * rng.standard_normal((2, 3, weights.channels, *shape))
    model = weights, weights.mu([0.02, 0.1, 0.4]), np.array([1.0, 2.0, 0.5])
    native, tolerance = Native(name), 1e-5 if dtype == np.float32 else 1e-11
    values, gradient = native.value_and_grad(*model, x.astype(dtype))
    expected_values, expected = Portable().value_and_grad(*model, x)
    assert gradient.dtype == dtype
    np.testing.assert_allclose(values, expected_values, rtol=tolerance, atol=1e-20)
    np.testing.assert_allclose(gradient, expected, atol=tolerance * max(abs(expected).max(), 0.01))
    # The Hessian jumps at the potential's kinks, and rounding can put a response across one.
    error = native.hvp(*model, x.astype(dtype), v.astype(dtype)) - Portable().hvp(*model, x, v)
    assert np.quantile(abs(error), 0.9 if dtype == np.float32 else 1) < tolerance


@every_instruction_set
@every_precision
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 40), (3, 2), (21, 23), (22, 44), (45, 7), (67, 53), (28, 48)]
)
def test_kernel_matches_the_portable_path_on_odd_sizes(name, dtype, shape, random_weights, rng):
    assert_agree(name, random_weights(size=11), shape, dtype, rng)


@every_instruction_set
@every_precision
@pytest.mark.parametrize(
    "build",
    [
        *(("linf", 3, members, 1, 5) for members in (1, 2, 3, 5, 6, 7, 10, 15)),
        *(("l2", 2, members, 1, 7) for members in (1, 4, 9)),
        ("linf", 1, 60, 1, 3),
        ("linf", 2, 4, 3, 11),
        ("linf", 2, 3, 1, 25),
        ("spline", 5, 1, 1, 11),
    ],
    ids=str,
)
def test_kernel_matches_the_portable_path_on_every_build(name, dtype, build, random_weights, rng):
    assert_agree(name, random_weights(*build), (25, 31), dtype, rng)


@every_instruction_set
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (("linf", 3, 4, 1, 11), (45, 49)),
        (("linf", 2, 4, 3, 11), (1, 1)),
        (("linf", 3, 3, 1, 5), (30, 7)),
        (("l2", 2, 4, 1, 25), (9, 18)),
        (("spline", 3, 1, 1, 3), (8, 33)),
    ],
    ids=str,
)
def test_fields_and_what_a_guide_needs_match_the_portable_path(
    name, build, shape, random_weights, random_fields, rng
):
    weights = random_weights(*build)
    x, v = 0.3 * rng.standard_normal((2, 3, weights.channels, *shape))
    mu, fields = weights.mu([0.02, 0.1, 0.4]), random_fields(weights, 3, shape)
    model, planes = (weights, mu, np.array([1.0, 2.0, 0.5])), Planes(fields)

    def results(backend, x, v):
        return (
            *backend.value_and_grad(*model, x, None, planes),
            backend.energies(weights, x),
            backend.hvp(*model, x, v, planes),
            backend.field_derivatives(weights, mu, fields, x, v),
        )

    expected = results(Portable(), x, v)
    for found, truth in zip(results(Native(name), x, v), expected, strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-10)
    single = results(Native(name), x.astype(np.float32), v.astype(np.float32))
    for found, truth in zip(single[:3], expected[:3], strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-5 * max(abs(truth).max(), 0.1))


@every_instruction_set
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_planes_read_in_place_equal_their_copies(name, axis, random_weights, random_fields, rng):
    weights, native = random_weights(channels=2, size=11), Native(name)
    x, v, total = 0.3 * rng.standard_normal((3, 2, 2, 5, 27, 24), np.float32)
    x_copy, v_copy = (np.concatenate(np.moveaxis(a, 2 + axis, 1)) for a in (x, v))
    fields = random_fields(weights, len(x_copy), x_copy.shape[2:])
    model = weights, weights.mu(rng.uniform(0.02, 0.3, len(x_copy))), rng.random(len(x_copy))
    values, gradient = native.value_and_grad(*model, x, None, Planes(fields, axis))
    added = native.hvp(*model, x, v, Planes(fields, axis, total.copy())) - total
    expected = native.value_and_grad(*model, x_copy, None, Planes(fields))
    np.testing.assert_array_equal(values, expected[0])
    for found, truth in (
        (gradient, expected[1]),
        (added, native.hvp(*model, x_copy, v_copy, Planes(fields))),
    ):
        np.testing.assert_allclose(
            np.concatenate(np.moveaxis(found, 2 + axis, 1)), truth, atol=1e-6
        )


@every_instruction_set
@pytest.mark.parametrize("shape", [(7, 9), (35, 30), (29, 21)], ids=str)
def test_the_last_tiles_of_many_images_give_what_those_of_one_do(
    name, shape, random_weights, random_fields, rng
):
    weights, native = random_weights(size=11), Native(name)
    x, v = 0.3 * rng.standard_normal((2, 33, 1, *shape), np.float32)
    arrays = weights.mu(np.full(33, 0.1)), np.ones(33), x, v, random_fields(weights, 33, shape)

    def results(mu, scales, x, v, fields):
        gradient = native.value_and_grad(weights, mu, scales, x, None, Planes(fields))
        return *gradient, native.hvp(weights, mu, scales, x, v, Planes(fields))

    for many, one in zip(results(*arrays), results(*(a[-1:] for a in arrays)), strict=True):
        np.testing.assert_array_equal(many[-1:], one)


@every_instruction_set
@every_precision
@pytest.mark.parametrize("length", [1, 37, 2048, 70_001])
def test_vector_work_matches_numpy(name, dtype, length, rng):
    vectors, factors = rng.standard_normal((3, 2, length)).astype(dtype), rng.random((2, 3))
    exact, eps = vectors.astype(np.float64), np.finfo(dtype).eps
    for backend in Native(name), Portable():
        products = backend.inner_products(list(vectors), list(vectors[:2]))
        expected = np.einsum("ibn,jbn->bij", exact, exact[:2])
        np.testing.assert_allclose(products, expected, atol=20 * eps * length)
        combined = backend.combine(factors, list(vectors))
        np.testing.assert_allclose(combined, np.einsum("bi,ibn->bn", factors, exact), atol=20 * eps)


@every_instruction_set
@every_precision
@pytest.mark.parametrize("grid", [(1, 1), (2, 3), (45, 16), (8, 75), (100, 486), (640, 30)])
def test_transforms_match_numpy(name, dtype, grid, rng):
    native, shape = Native(name), tuple(side - side // 7 for side in grid)
    images, tolerance = rng.standard_normal((2, 1, *shape)).astype(dtype), 30 * np.finfo(dtype).eps
    spectra, expected = native.rfft2(images, grid), np.fft.rfft2(images.astype(np.float64), grid)
    np.testing.assert_allclose(spectra, expected, atol=tolerance * abs(expected).max())
    spectra *= np.exp(1j * rng.random(spectra.shape))
    expected = np.fft.irfft2(spectra.astype(complex), grid)[..., : shape[0], : shape[1]]
    np.testing.assert_allclose(native.irfft2(spectra, grid, shape), expected, atol=tolerance)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_beside_the_kernel_reaches_the_caller(error, random_weights, threads):
    def fail():
        raise error("from the operator")

    threads(3)
    weights = random_weights()
    model = weights, weights.mu([0.1]), np.ones(1)
    with pytest.raises(error, match="from the operator"):
        Native(instruction_sets()[0]).value_and_grad(*model, np.zeros((1, 1, 150, 150)), fail)


def denoised(seed):
    return mfoe.solve(np.random.default_rng(seed).random((70, 90), np.float32), tol=3e-3)


@pytest.fixture
def threads():
    yield mfoe.set_num_threads
    mfoe.set_num_threads(None)


def test_results_repeat_bit_for_bit_at_any_thread_count(threads):
    y, results = np.random.default_rng(0).random((300, 500), np.float32), []
    for count in 1, 2, 5:
        threads(count)
        results.append(mfoe.solve(y, tol=0.05))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_python_threads_can_solve_at_once(threads):
    threads(2)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            list(pool.map(denoised, range(4))), list(map(denoised, range(4)))
        )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
@pytest.mark.filterwarnings("ignore:.*fork")  # about other libraries' threads
def test_kernel_survives_fork(threads):
    threads(2)
    before = denoised(0)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(denoised(0), before), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_thread_count_respects_affinity_and_the_environment(threads, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 2, 5}, raising=False)
    for value, expected in ("", 3), ("2", 2), ("1,4", 1), ("64", 3), ("0", 3), ("many", 3):
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert mfoe.get_num_threads() == expected
    threads(7)
    assert mfoe.get_num_threads() == 7
    with pytest.raises(ValueError, match="at least 1"):
        threads(0)


def test_numpy_arrays_get_the_fastest_kernel_by_default(monkeypatch):
    monkeypatch.delenv("MFOE_BACKEND", raising=False)
    assert backends.select(np.zeros(1)) == Native(instruction_sets()[0])
    monkeypatch.setenv("MFOE_BACKEND", "mmx")
    with pytest.raises(ValueError, match="baseline"):
        backends.select(np.zeros(1))


def test_a_missing_kernel_is_reported_once():
    code = (
        "import sys; sys.modules['mfoe.backends.cpu._native'] = None\n"
        "import mfoe, numpy\n"
        "for _ in range(2): mfoe.solve(numpy.eye(6), tol=1)"
    )
    command = [sys.executable, "-W", "always", "-c", code]
    messages = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert messages.count("slow portable path") == 1
