"""The CUDA back end against the portable one: in the emulator, and on a GPU where there is one."""

import numpy as np
import pytest

import mfoe
from mfoe import backends
from mfoe.backends.cuda.fused import MAX_VECTORS, PIECE_SIZE, Fused
from mfoe.backends.planes import Planes
from mfoe.backends.portable import Portable

from .models import COLOUR, DEFAULT, DOUBLE, LARGEST, MODELS, SINGLE


def inputs(model, rng, batch, height, width):
    """Return the weights, mu, scales, x and v. The responses fall on both sides of mu."""
    weights = model.weights()
    x, v = rng.standard_normal((2, batch, model.channels, height, width))
    x *= np.geomspace(0.02, 2, width)
    mu, scales = weights.mu(rng.uniform(0.05, 0.2, batch)), rng.uniform(1, 2, batch)
    return weights, mu, scales, x.astype(model.dtype), v.astype(model.dtype)


def fused(cupy, weights, mu, scales, x, v):
    x, v = cupy.asarray(x), cupy.asarray(v)
    results = (
        *Fused().value_and_grad(weights, mu, scales, x),
        Fused().hvp(weights, mu, scales, x, v),
    )
    return [result.get() for result in results]


def portable(weights, mu, scales, x, v):
    x, v = x.astype(np.float64), v.astype(np.float64)
    value, gradient = Portable().value_and_grad(weights, mu, scales, x)
    return value, gradient, Portable().hvp(weights, mu, scales, x, v)


def assert_close(results, expected, dtype):
    tolerance = 1e-5 if dtype == SINGLE else 1e-12
    for result, truth in zip(results, expected, strict=True):
        assert result.shape == truth.shape
        assert np.abs(result - truth).max() <= tolerance * max(np.abs(truth).max(), 1e-3)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_every_kind_of_model_matches_the_portable_path(cupy, model, rng):
    shape = (1, 5, 7) if model.members == 64 else (2, model.plan()[0].tile_height + 3, 37)
    arguments = inputs(model, rng, *shape)
    results = fused(cupy, *arguments)
    assert [result.dtype for result in results] == [DOUBLE, model.dtype, model.dtype]
    assert_close(results, portable(*arguments), model.dtype)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 1, 7), (2, 3, 2), (1, 32, 32), (1, 31, 65), (1, 67, 33)], ids=str
)
def test_odd_sizes_and_batches_match_the_portable_path(cupy, shape, rng):
    arguments = inputs(DEFAULT, rng, *shape)
    assert_close(fused(cupy, *arguments), portable(*arguments), SINGLE)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_fields_on_the_planes_of_volumes_match_the_portable_path(cupy, axis, random_fields, rng):
    weights = COLOUR.weights()
    x, v, total = rng.standard_normal((3, 2, 3, 2, 3, 5), SINGLE)
    sides = [side for i, side in enumerate(x.shape[2:]) if i != axis]
    count = 2 * x.shape[2 + axis]
    fields = random_fields(weights, count, sides).astype(SINGLE)
    model = weights, weights.mu(rng.uniform(0.05, 0.2, count)), rng.uniform(1, 2, count)

    def results(backend, x, v, fields, total):
        gradient = backend.value_and_grad(*model, x, None, Planes(fields, axis))
        return *gradient, backend.hvp(*model, x, v, Planes(fields, axis, total))

    found = results(Fused(), *map(cupy.asarray, (x, v, fields, total)))
    expected = results(Portable(), *(a.astype(DOUBLE) for a in (x, v, fields, total)))
    assert_close([result.get() for result in found], expected, SINGLE)


def test_a_volume_s_own_guide_gives_what_it_does_on_the_host(gpu, random_weights, with_guide, rng):
    weights = with_guide(random_weights(groups=1, size=3), tasks=["volume"])
    pilot, x = rng.random((2, 3, 2, 5))
    host, device = (
        mfoe.Regularizer(weights, pilot=on(pilot), denoising=True, ndim=3).value_and_grad(on(x))[1]
        for on in (np.asarray, gpu.asarray)
    )
    np.testing.assert_allclose(device.get(), host, atol=1e-9)


def test_windows_that_overlap_many_tiles_add_up(cupy, rng):
    model = LARGEST._replace(members=2, channels=1)
    assert model.plan()[0].window[0] > 3 * model.plan()[0].tile_height
    arguments = inputs(model, rng, 1, 35, 9)
    assert_close(fused(cupy, *arguments), portable(*arguments), DOUBLE)


def test_the_largest_model_matches_the_portable_path(gpu, rng):
    arguments = inputs(LARGEST, rng, 2, 19, 37)
    assert_close(fused(gpu, *arguments), portable(*arguments), DOUBLE)


def test_an_offset_costs_no_precision(cupy, rng):
    *model, x, v = inputs(DEFAULT, rng, 1, 9, 11)
    assert_close(fused(cupy, *model, x + 4096, v), portable(*model, x + 4096, v), SINGLE)


def test_an_image_does_not_feel_its_neighbours(cupy, rng):
    weights, mu, scales, x, v = inputs(DEFAULT, rng, 3, 9, 35)
    x[0, 0, 4, 4] = x[2, 0, 4, 4] = np.nan
    together = fused(cupy, weights, mu, scales, x, v)
    alone = fused(cupy, weights, mu[1:2], scales[1:2], x[1:2], v[1:2])
    assert np.isnan(together[0][0])
    for batch, single in zip(together, alone, strict=True):
        np.testing.assert_array_equal(batch[1:2], single)


def test_views_are_read_through_their_strides(cupy, rng):
    *model, x, v = inputs(DEFAULT, rng, 2, 9, 22)
    view = np.s_[..., ::-1, 1::2]
    product = Fused().hvp(*model, cupy.asarray(x)[view], cupy.asarray(v.astype(DOUBLE))[view])
    assert_close([product.get()], portable(*model, x[view], v[view])[2:], SINGLE)


def test_arrays_of_unlike_shapes_are_refused(cupy):
    short, long = cupy.asarray(np.ones((1, 3))), cupy.asarray(np.ones((1, 4)))
    with pytest.raises(ValueError, match="one shape and one device"):
        Fused().inner_products([long], [short])


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("length", [1, 257, PIECE_SIZE + 3])
def test_vector_work_matches_numpy(cupy, dtype, length, rng):
    vectors, factors = rng.standard_normal((5, 2, length)).astype(dtype), rng.random((2, 5))
    on_device, exact = [cupy.asarray(vector) for vector in vectors], vectors.astype(np.float64)
    products = Fused().inner_products(on_device[:3], on_device[3:]).get()
    combined = Fused().combine(factors, on_device).get()
    assert (products.dtype, combined.dtype) == (DOUBLE, dtype)
    expected = (
        np.einsum("ibn,jbn->bij", exact[:3], exact[3:]),
        np.einsum("bi,ibn->bn", factors, exact),
    )
    assert_close([products, combined], expected, dtype)


def test_combine_ignores_a_vector_whose_factor_is_zero(cupy):
    vectors = [cupy.asarray(np.full((1, 3), value)) for value in (np.nan, 2.0)]
    assert Fused().combine(np.array([[0, 3.0]]), vectors).get().tolist() == [[6, 6, 6]]


def test_more_vectors_than_a_launch_holds_are_combined(gpu):
    vectors = [gpu.ones((1, 3))] * (MAX_VECTORS + 1)
    assert (Fused().combine(np.ones((1, len(vectors))), vectors) == len(vectors)).all()
    assert (Fused().inner_products(vectors, vectors[:1]) == 3).all()


def test_cupy_arrays_select_the_fused_kernels(cupy, monkeypatch):
    x = cupy.asarray(np.ones((1, 3)))
    monkeypatch.delenv("MFOE_BACKEND", raising=False)
    assert backends.select(x).name == "cuda"
    monkeypatch.setenv("MFOE_BACKEND", "portable")
    assert backends.select(x).name == "portable"


def test_kernels_run_on_the_device_of_their_array(emulated, rng):
    *model, x, v = inputs(DEFAULT, rng, 1, 5, 5)
    Fused().value_and_grad(*model, emulated.asarray(x))
    with emulated.cuda.Device(1):
        x, flat = emulated.asarray(x), emulated.asarray(v.reshape(1, -1))
    results = [*Fused().value_and_grad(*model, x), Fused().hvp(*model, x, x)]
    results += [Fused().combine(np.ones((1, 1)), [flat]), Fused().inner_products([flat], [flat])]
    assert {result.device.id for result in results} == {1}


def test_a_second_evaluation_neither_uploads_nor_waits(emulated, rng):
    weights, *numbers, _ = inputs(DEFAULT, rng, 1, 5, 5)
    *model, x = weights, *map(emulated.asarray, numbers)
    Fused().value_and_grad(*model, x)
    emulated.counts.clear()
    Fused().value_and_grad(*model, x)
    assert emulated.counts["uploads"] == emulated.counts["waits"] == 0


@pytest.mark.parametrize("model", [DEFAULT, COLOUR], ids=str)
def test_the_order_of_threads_and_blocks_changes_no_bit(emulated, model, rng):
    arguments = inputs(model, rng, 1, 35, 37)
    forwards = fused(emulated, *arguments)
    emulated.emulator.backwards = True
    for first, second in zip(forwards, fused(emulated, *arguments), strict=True):
        np.testing.assert_array_equal(first, second)


def barriers():
    lines = COLOUR.plan()[1].source().splitlines()
    return [number for number, line in enumerate(lines, 1) if "__syncthreads()" in line]


@pytest.mark.parametrize("line", barriers(), ids=range(len(barriers())))
def test_taking_out_any_barrier_spoils_the_result(emulated, line, rng):
    arguments = inputs(COLOUR, rng, 1, 16, 32)
    expected = portable(*arguments)
    assert_close(fused(emulated, *arguments), expected, SINGLE)
    emulated.emulator.ignored_barrier = line
    with pytest.raises(AssertionError):
        assert_close(fused(emulated, *arguments), expected, SINGLE)
