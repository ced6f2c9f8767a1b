"""A volume's fields in bytes, and a prior that covers only a window."""

from dataclasses import replace

import array_api_strict
import numpy as np
import pytest

import mfoe
from mfoe.model.guide import ceilings
from mfoe.solvers import pairs
from mfoe.solvers.prior import Prior

SIGMA = np.array([0.05, 0.2])


@pytest.fixture(params=[pairs.PIECE, 50, 1])
def piece(request, monkeypatch):
    monkeypatch.setattr(pairs, "PIECE", request.param)


@pytest.mark.parametrize("shape", [(1, 5, 6, 7), (2, 1, 4, 3)], ids=str)
def test_paired_fields_act_as_floats_for_each_plane_do(shape, piece, random_weights, rng):
    plain, paired, floats = Prior.at(random_weights(), shape, SIGMA), [], []
    for axis, side in enumerate(shape[1:]):
        count, *blocks = ((n + 1) // 2 for n in (side, *np.delete(shape[1:], axis)))
        codes = rng.integers(1, 256, (2 * shape[0], count, 3, 5, *blocks), np.uint8)
        fields = (codes * ceilings(4) / 255).repeat(2, axis=1)[:, :side]
        paired.append(pairs.PairFields(codes))
        floats.append(fields.reshape(-1, *fields.shape[2:]))
    x, v = rng.random((2, 2, np.prod(shape)))
    ours, expected = (replace(plain, fields=tuple(fields)) for fields in (paired, floats))
    for found, right in zip(ours.value_and_grad(x), expected.value_and_grad(x), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)
    np.testing.assert_allclose(ours.hvp(x, v), expected.hvp(x, v), atol=1e-12)
    second = ours.take(np.array([1])).value_and_grad(x[1:])[1]
    np.testing.assert_allclose(second, expected.value_and_grad(x)[1][1:], atol=1e-12)


def test_codes_are_the_nearest_and_never_zero():
    fields = np.array([0, 0.2, 0.503, 1]) * ceilings(4)
    assert np.all(pairs.encoded(fields) == [1, 51, 128, 255])


@pytest.mark.parametrize("xp", [np, array_api_strict], ids=lambda xp: xp.__name__)
def test_neither_pieces_nor_the_kind_of_array_change_a_guided_regularizer(
    xp, random_weights, with_guide, rng, monkeypatch
):
    weights = with_guide(random_weights(), tasks=["volume"])
    pilot, x = rng.random((2, 2, 5, 6, 3))

    def gradient(convert):
        options = {"pilot": convert(pilot), "denoising": True, "ndim": 3}
        return mfoe.Regularizer(weights, SIGMA, **options).value_and_grad(convert(x))[1]

    whole = gradient(np.asarray)
    for name in "PIECE", "DEVICE_PIECE":
        monkeypatch.setattr(pairs, name, 50)
    assert abs(whole - mfoe.Regularizer(weights, SIGMA, ndim=3).value_and_grad(x)[1]).max() > 1e-3
    np.testing.assert_allclose(np.from_dlpack(gradient(xp.asarray)), whole, atol=1e-10)


def test_a_guided_volume_is_stationary_for_the_regularizer_of_its_pilot(
    random_weights, with_guide, rng
):
    weights, y = with_guide(random_weights(), 0.3, ["volume"]), rng.normal(0, 0.1, (7, 7, 7))
    cubic = {"ndim": 3, "spacing": (1, 1, 1)}
    given = {"noise": 0.06, "data_range": 1, "tol": 1e-10, **cubic}
    pilot, x = (mfoe.solve(y, None, w, **given) for w in (weights._unguided, weights))
    regularizer = mfoe.Regularizer(weights, 0.06, pilot=pilot, denoising=True, **cubic)
    assert abs(x - pilot).max() > 1e-3
    assert abs(x - y + regularizer.value_and_grad(x)[1]).max() < 1e-5


def test_a_guide_for_volumes_takes_complex_ones_and_leaves_images_alone(
    random_weights, with_guide, rng
):
    weights, y = with_guide(random_weights(), tasks=["volume"]), rng.random((2, 6, 8, 8))
    both = weights, weights._unguided
    assert np.array_equal(*(mfoe.solve(y[0, 0], None, w, noise=0.1) for w in both))
    guided, plain = (mfoe.solve(y[0] + 1j * y[1], None, w, ndim=3, noise=0.1) for w in both)
    assert 1e-4 < abs(guided - plain).mean() < abs(y[0] + 1j * y[1] - plain).mean()
    with pytest.raises(ValueError, match=r"no guide .* ndim=2"):
        mfoe.Regularizer(weights, pilot=y[0, 0], denoising=True)


def test_a_window_s_prior_is_that_of_the_part_inside(random_weights, rng):
    weights, window = random_weights(), np.s_[1:4, 2:7, 0:6]
    x, v = rng.random((2, 2, 2, 5, 8, 7))
    prior = replace(Prior.at(weights, x.shape[1:], SIGMA), window=window)
    part = Prior.at(weights, (2, 3, 5, 6), SIGMA)
    inside = [u[..., *window].reshape(2, -1) for u in (x, v)]
    value, gradient = prior.value_and_grad(x.reshape(2, -1))
    np.testing.assert_allclose(value, part.value_and_grad(inside[0])[0])
    for found, right in (
        (gradient, part.value_and_grad(inside[0])[1]),
        (prior.hvp(x.reshape(2, -1), v.reshape(2, -1)), part.hvp(*inside)),
    ):
        padded = np.pad(right.reshape(2, 2, 3, 5, 6), ((0, 0), (0, 0), (1, 1), (2, 1), (0, 1)))
        np.testing.assert_allclose(found, padded.reshape(2, -1))
