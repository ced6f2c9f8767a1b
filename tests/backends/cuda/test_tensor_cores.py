"""The regularizer and the layers on tensor cores, against the portable path in float64."""

from dataclasses import replace

import numpy as np
import pytest

import mfoe
from mfoe.backends.cuda import tensor_regularizer
from mfoe.backends.cuda.fused import Fused
from mfoe.backends.planes import Planes
from mfoe.backends.portable import Portable
from mfoe.model import guide, starter

from .arrays import Device

GREY, COLOUR = "bsd.npz", "bsd-color.npz"


@pytest.fixture
def cupy(cupy):
    if int(cupy.cuda.Device().compute_capability) < 80:
        pytest.skip("this GPU is older than sm_80")
    return cupy


def off(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found.get() - expected) / np.linalg.norm(expected)


def problem(name, shape, rng, axis=None):
    """Return the weights, mu, scales and x. The responses fall on both sides of mu."""
    weights = mfoe.Weights.load(name)
    x = rng.standard_normal((shape[0], weights.channels, *shape[1:]), np.float32)
    x *= np.geomspace(0.002, 0.3, shape[-1])
    images = shape[0] * (1 if axis is None else shape[1 + axis])
    return weights, weights.mu(rng.uniform(0.02, 0.2, images)), rng.uniform(1, 2, images), x


def errors(cupy, weights, mu, scales, x, fields=None, axis=None, onto=None):
    def evaluate(backend, on):
        planes = Planes(fields, axis, onto)
        given = {k: on(v) for k, v in vars(planes).items() if isinstance(v, np.ndarray)}
        return backend.value_and_grad(
            weights, mu, scales, on(x), None, replace(planes, **given), exact=False
        )

    assert tensor_regularizer.serves(weights, cupy.asarray(x), Planes(fields, axis))
    found, expected = evaluate(Fused(), cupy.asarray), evaluate(Portable(), lambda a: a.astype("d"))
    return list(map(off, found, expected))


def assert_close(errors):
    assert errors[0] < 2e-6 and errors[1] < 3e-4


@pytest.mark.parametrize(
    ("name", "shape", "guided", "rows"),
    [
        (GREY, (2, 11, 67), False, 8),
        (GREY, (1, 35, 17), True, 32),
        (GREY, (2, 5, 5), True, 16),
        (COLOUR, (2, 7, 5), False, 8),
        (COLOUR, (1, 17, 21), True, 32),
    ],
    ids=str,
)
def test_the_regularizer_matches(cupy, name, shape, guided, rows, random_fields, rng, monkeypatch):
    weights, *rest = problem(name, shape, rng)
    fields = random_fields(weights, shape[0], shape[1:]) if guided else None
    monkeypatch.setattr(tensor_regularizer, "tile_height", lambda _: rows)
    assert_close(errors(cupy, weights, *rest, fields))


@pytest.mark.parametrize(
    ("name", "shape", "axis"),
    [(GREY, (2, 2, 5, 7), 0), (GREY, (2, 6, 2, 5), 1), (COLOUR, (1, 5, 6, 2), 2)],
    ids=str,
)
def test_planes_of_volumes_are_read_and_added_in_place(cupy, name, shape, axis, random_fields, rng):
    weights, mu, scales, x = problem(name, shape, rng, axis)
    fields = random_fields(weights, len(mu), np.delete(shape[1:], axis))
    assert_close(errors(cupy, weights, mu, scales, x, fields, axis, np.float32(1e-3) * x))


@pytest.mark.parametrize(
    ("gain", "mu_gain", "offset"),
    [(1e-8, 1e-8, 0), (1e9, 1e9, 0), (1e7, 1e6, 0), (1e-5, 1, 0), (1, 1, 4096)],
)
def test_the_range_of_half_precision_does_not_show(cupy, gain, mu_gain, offset, rng):
    weights, mu, scales, x = problem(GREY, (1, 8, 16), rng)
    assert_close(errors(cupy, weights, mu_gain * mu, scales, gain * x + offset))


def test_a_mu_beyond_the_reach_of_float32_overflows_nothing(cupy, rng):
    weights, mu, scales, x = problem(GREY, (1, 8, 16), rng)
    results = Fused().value_and_grad(weights, 1e-9 * mu, scales, cupy.asarray(x), exact=False)
    assert all(np.isfinite(result.get()).all() for result in results)


@pytest.mark.parametrize(("channels", "groups"), [(1, 2), (1, 16), (3, 1), (3, 13)])
def test_any_number_of_groups_matches(cupy, channels, groups, random_weights, random_fields, rng):
    weights, *rest = problem(random_weights("linf", groups, 4, channels, 11), (1, 5, 6), rng)
    assert_close(errors(cupy, weights, *rest, random_fields(weights, 1, (5, 6))))


def test_an_image_does_not_feel_its_neighbours(cupy, rng):
    weights, mu, scales, x = problem(GREY, (3, 8, 9), rng)
    x[0, 0, 4, 4], x[2] = np.nan, 1
    together, alone = (
        Fused().value_and_grad(weights, mu[part], scales[part], cupy.asarray(x[part]), exact=False)
        for part in (slice(3), slice(1, 2))
    )
    assert np.isnan(together[0].get()[0])
    for batch, single in zip(together, alone, strict=True):
        np.testing.assert_array_equal(batch.get()[1:], [single.get()[0], 0 * single.get()[0]])


def test_an_evaluation_is_two_launches(emulated, rng):
    weights, *arrays = problem(GREY, (1, 5, 5), rng)
    arrays = list(map(emulated.asarray, arrays))
    Fused().value_and_grad(weights, *arrays, exact=False)
    emulated.counts.clear()
    Fused().value_and_grad(weights, *arrays, exact=False)
    assert +emulated.counts == {"launches": 2}


def test_what_does_not_fit_keeps_the_plain_kernels(counted, random_weights, monkeypatch):
    def serves(weights, shape=(1, 1, 5, 5), dtype="f"):
        x = counted.zeros(shape, dtype)
        return tensor_regularizer.serves(mfoe.Weights.load(weights), x, Planes())

    assert serves(GREY) and Fused().captures_layers(counted.zeros(1, "f"))
    assert not serves(GREY, dtype="d") and not Fused().captures_layers(counted.zeros(1, "d"))
    assert not serves(GREY, (1, 1, 4, 9))
    others = "bsd-large.npz", "wcrr.npz", random_weights(), random_weights("l2", size=11)
    assert not any(map(serves, others))
    monkeypatch.setattr(Device, "compute_capability", "75")
    assert not serves(GREY) and not Fused().captures_layers(counted.zeros(1, "f"))


def barriers(channels):
    lines = tensor_regularizer.program(channels, False).source().splitlines()
    first = next(i for i, line in enumerate(lines) if "float fill_window" in line)
    return [i + 1 for i, line in enumerate(lines) if i > first and "__sync" in line]


@pytest.mark.parametrize("line", barriers(3), ids=range(len(barriers(3))))
def test_taking_out_any_barrier_spoils_the_result(emulated, line, rng):
    given = problem(COLOUR, (1, 8, 32), rng)
    given[3][0, 0, 2, 20] = 9  # which the first warp does not read
    assert tensor_regularizer.serves(given[0], emulated.asarray(given[3]), Planes())
    emulated.emulator.ignored_barrier = line
    assert not errors(emulated, *given)[1] < 1e-2


@pytest.mark.parametrize("name", [GREY, COLOUR])
def test_the_order_of_threads_changes_no_bit(emulated, name, rng):
    *model, x = problem(name, (1, 8, 19), rng)
    forwards = Fused().value_and_grad(*model, emulated.asarray(x), exact=False)
    emulated.emulator.backwards = True
    backwards = Fused().value_and_grad(*model, emulated.asarray(x), exact=False)
    for first, second in zip(forwards, backwards, strict=True):
        np.testing.assert_array_equal(first.get(), second.get())


@pytest.mark.parametrize(
    ("name", "task", "shape", "blocks"),
    [
        ("general-color.npz", "inverse", (1, 4, 8), (3, 8)),
        ("bsd-volume.npz", "volume", (3, 8, 4), (8, 1)),
    ],
)
def test_a_shipped_guide_matches(cupy, name, task, shape, blocks, rng):
    network = mfoe.Weights.load(name).guide.networks[task]
    first = [n for n in ("picture", "energies0", "energies1", "across") if n in network]
    inputs = [(n, rng.normal(size=(shape[0], network[n].shape[1], *shape[1:]))) for n in first]
    sent = [(n, cupy.asarray(planes, np.float32)) for n, planes in inputs]
    found = guide.logits(Fused().layers(network), sent, blocks)
    assert found.dtype == np.float32 and found.flags.c_contiguous
    assert off(found, guide.logits(guide.banded(network), inputs, blocks)) < 3e-3


def test_the_starter_replays_from_a_graph(emulated, photo):
    y, sigma, guess = photo[None, None, :19, :35], np.array([0.1]), starter.shipped(1)
    given = emulated.asarray(y[..., ::-1].copy()), emulated.asarray(sigma), Fused().layers
    guess(*given)
    with emulated.cuda.Stream() as stream:
        stream.begin_capture()
        found = guess(*given)
        graph = stream.end_capture()
    given[0][...] = emulated.asarray(y)
    graph.launch()
    assert np.abs(found.get() - guess(y, sigma)).max() < 5e-4


def test_a_layer_saturates_and_silu_takes_any_number(cupy):
    bias = np.array([-1e6, -200, 0, 200, 1e6])
    network = {"head": np.zeros((5, 1, 1, 1)), "head_bias": bias}
    network |= {"fields": np.eye(5)[..., None, None], "fields_bias": np.zeros(5)}
    found = Fused().layers(network)(cupy.full((1, 1, 1, 1), 1e9, np.float32), "head", "fields")
    assert found.get().ravel().tolist() == [0, 0, 0, 200, 65504]
