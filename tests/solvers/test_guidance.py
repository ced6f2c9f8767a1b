"""The second pass, with fields that are random or come from an untrained guide."""

from dataclasses import replace

import numpy as np
import pytest

import mfoe
from mfoe.backends import threads
from mfoe.model import guide, starter
from mfoe.model.filters import squared_norm
from mfoe.noise.correlated import Correlated
from mfoe.noise.level import Level
from mfoe.noise.models import White
from mfoe.operators import MRI, Blur, column_mask
from mfoe.solvers import SOLVERS, pairs
from mfoe.solvers.guidance import guided_prior, predict
from mfoe.solvers.loop import descend
from mfoe.solvers.objective import Energy
from mfoe.solvers.prior import Prior

SHAPE = (13, 18)
KINDS = [("linf", 3, 4), ("l2", 2, 3), ("spline", 3, 1)]


@pytest.fixture
def prior(request, random_weights, random_fields):
    weights = random_weights(*getattr(request, "param", ()))
    plain = Prior.at(weights, (1, *SHAPE), np.linspace(0.03, 0.3, 6))
    return replace(plain, fields=tuple(random_fields(weights, 6, s) for s in (SHAPE, SHAPE[::-1])))


def vectors(rng):
    return rng.standard_normal((6, np.prod(SHAPE))) * np.geomspace(0.01, 3, 6)[:, None]


@pytest.mark.parametrize("prior", KINDS[:2], indirect=True, ids=str)
def test_theorem_1_holds_with_any_fields(prior, rng):
    x, other = vectors(rng), vectors(rng)
    (value, gradient), (_, near) = map(prior.value_and_grad, (x, x + 0.1 * other))
    assert np.all(value > 0)
    assert not prior.value_and_grad(np.ones_like(x))[0].any()
    change, distance = (np.linalg.norm(d, axis=1) for d in (near - gradient, 0.1 * other))
    assert np.all(change <= prior.lipschitz() * distance)


def test_the_lipschitz_constant_covers_the_largest_fields(prior, rng):
    largest = np.broadcast_to(guide.ceilings(4), prior.fields[0].shape)
    prior, v = replace(prior, fields=(largest,)), vectors(rng)
    for _ in range(30):
        v = prior.hvp(np.zeros_like(v), v / np.linalg.norm(v, axis=1, keepdims=True))
    curvature = np.linalg.norm(v, axis=1)
    assert np.all(curvature > replace(prior, fields=None).lipschitz())
    assert np.all(curvature < prior.lipschitz())


@pytest.mark.parametrize("prior", KINDS, indirect=True, ids=str)
def test_derivatives_with_fields_match_finite_differences(prior, rng):
    x, v, h = vectors(rng), vectors(rng), 1e-7
    ahead, behind = (prior.value_and_grad(x + step * v) for step in (h, -h))
    slope = np.vecdot(prior.value_and_grad(x)[1], v)
    np.testing.assert_allclose((ahead[0] - behind[0]) / (2 * h), slope, rtol=1e-5)
    np.testing.assert_allclose((ahead[1] - behind[1]) / (2 * h), prior.hvp(x, v), atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_descent_is_monotone_with_random_fields(prior, solver, rng):
    y = vectors(rng)
    descent = descend(SOLVERS[solver](Energy(y, prior), y), 1e-6, np.arange(6) + 5)
    assert len(set(descent.evaluations)) > 1  # so rows, and their fields, have been dropped
    for row, history in enumerate(descent.history):
        assert np.all(np.diff(history) <= 0)
        alone = Energy(y, prior).take(np.array([row])).value_and_grad(descent.x[[row]])[0]
        assert history[-1] == pytest.approx(alone[0])


def test_fields_of_1_give_the_unguided_regularizer(prior, backend, rng):
    x, plain = vectors(rng), replace(prior, fields=None)
    neutral = replace(prior, fields=(np.ones_like(prior.fields[0]),))
    for found, expected in zip(neutral.value_and_grad(x), plain.value_and_grad(x), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_neutral_guide_gives_the_unguided_result(random_weights, with_guide, photo):
    """The second pass also sees the transpose, which changes nothing for symmetric filters."""
    filters = random_weights().filters + random_weights().filters.mT
    filters /= np.sqrt(squared_norm(filters.reshape(-1, 1, 5, 5)))
    weights, y = replace(random_weights(), filters=filters), photo[:14, :17].astype(float)
    images = (
        mfoe.solve(y, None, w, noise=0.05, tol=1e-8) for w in (weights, with_guide(weights, 0))
    )
    np.testing.assert_allclose(*images, atol=1e-6)


@pytest.mark.parametrize("blurred", [False, True])
def test_a_guided_solve_is_stationary_for_the_regularizer_of_its_pilot(
    blurred, random_weights, with_guide, photo
):
    weights, y = with_guide(random_weights()), photo[:15, :21].astype(float)
    op = Blur(np.array([[0.2, 0.6, 0.2]]), y.shape, "periodic") if blurred else None
    given = {"noise": 0.05, "lam": 0.7, "sigma": 0.06, "data_range": 1, "tol": 1e-9}
    given["bounds"] = None, None  # or a blur has a floor, at which the gradient is not zero
    pilot = mfoe.solve(y, op, replace(weights, guide=None), **given)
    result = mfoe.minimize(y, op, weights, **given)
    regularizer = mfoe.Regularizer(weights, 0.06, pilot=pilot, denoising=not blurred)
    value, gradient = regularizer.value_and_grad(result.x)
    residual = op.forward(result.x) - y if blurred else result.x - y
    assert abs(result.x - pilot).max() > 1e-3
    assert abs((op.adjoint(residual) if blurred else residual) + 0.7 * gradient).max() < 1e-5
    assert result.history[-1] == pytest.approx(np.sum(residual**2) / 2 + 0.7 * value, rel=1e-5)
    assert np.all(np.diff(result.history) <= 0)


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 2, 3, 9])
def test_both_passes_share_max_iter_and_report_each_step(max_iter, random_weights, with_guide, rng):
    seen, weights = [], with_guide(random_weights())
    result = mfoe.minimize(
        rng.random(SHAPE), None, weights, max_iter=max_iter, callback=seen.append
    )
    assert len(seen) == max_iter
    assert result.iterations == len(result.history) - 1 == max(max_iter // 2, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0.3, 0.6)},
        {"solver": "heavy-ball"},
        {"noise": (0.01, 0.001)},
        {"ndim": 3},
        {"op": MRI(column_mask((16, 20), 2, 0.2)), "noise": 0.02},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_guide_acts_whatever_the_options(options, random_weights, with_guide, photo, rng):
    weights, x = random_weights(), np.stack([photo[i : i + 16, :20] for i in range(3)])
    y = (options["op"].forward(x) if "op" in options else x) + rng.normal(0, 0.03, x.shape)
    plain, result = (mfoe.minimize(y, weights=w, **options) for w in (weights, with_guide(weights)))
    assert np.all(result.converged)
    assert 1e-4 < abs(result.x - plain.x).mean() < 0.03
    low, high = options.get("bounds", (0, np.inf))
    assert low <= abs(result.x).min() <= abs(result.x).max() <= high


def test_each_image_of_a_stack_ends_as_it_would_alone(random_weights, with_guide, rng):
    weights, y = with_guide(random_weights()), rng.random((3, *SHAPE)) * [[[1]], [[5]], [[40]]]
    alone = [mfoe.solve(image, None, weights) for image in y]
    np.testing.assert_allclose(mfoe.solve(y, None, weights), alone, rtol=1e-8)


def test_bands_do_not_change_the_fields(random_weights, with_guide, rng, monkeypatch):
    weights = with_guide(random_weights(channels=3))
    arguments = weights, "inverse", *rng.random((2, 3, 3, 19, 27)), np.array([0.02, 0.1, 0.2])
    monkeypatch.setenv("MFOE_BACKEND", "portable")
    whole = predict(*arguments)
    monkeypatch.setattr(guide, "BAND", 1)
    assert whole.shape == (3, 3, 5, 10, 14)
    np.testing.assert_allclose(predict(*arguments), whole, rtol=1e-10)


def test_threads_do_not_change_the_fields(random_weights, with_guide, rng, monkeypatch):
    arguments = with_guide(random_weights()), "inverse", *rng.random((2, 1, 1, 19, 27)), np.ones(1)
    alone = predict(*arguments)
    monkeypatch.setattr(threads, "LEAST_SHARED", 1)
    monkeypatch.setattr(threads, "_chosen", 3)
    np.testing.assert_array_equal(predict(*arguments), alone)


@pytest.mark.parametrize("task", [*guide.TASKS, "starter"])
def test_networks_on_a_device_neither_upload_nor_wait_again(
    task, counted, random_weights, with_guide, rng, monkeypatch
):
    monkeypatch.setattr(pairs, "DEVICE_PIECE", 1)
    shape, sigma = (1, 19, 4, 5) if task == "volume" else (2, *SHAPE), np.array([0.05, 0.2])
    prior = Prior.at(with_guide(random_weights(), tasks=guide.TASKS), shape, sigma)
    arguments = *(0.1 * rng.random((2, 2, np.prod(shape)))), sigma

    def run(pilot, gradient, sigma):
        if task == "starter":
            return starter.shipped(1)(pilot.reshape(2, 1, -1, SHAPE[1]), sigma)
        fields = guided_prior(prior, task, pilot, gradient, sigma).fields[0]
        return getattr(fields, "codes", fields)

    on_device = list(map(counted.asarray, arguments))
    run(*on_device)
    counted.counts.clear()
    found = run(*on_device)
    assert counted.counts["uploads"] == counted.counts["waits"] == 0
    np.testing.assert_allclose(found.get(), run(*arguments), atol=1e-9)


def test_a_misplaced_pilot_is_named(random_weights, with_guide):
    with pytest.raises(ValueError, match="no guide"):
        mfoe.Regularizer("bsd.npz", pilot=np.ones(SHAPE))
    regularizer = mfoe.Regularizer(with_guide(random_weights()), pilot=np.ones(SHAPE))
    with pytest.raises(ValueError, match=r"the pilot's, \(13, 18\)"):
        regularizer.value_and_grad(np.ones((14, 18)))


def test_the_shipped_guide_gains_in_denoising(photo, psnr, rng):
    y = photo + rng.normal(0, 0.1, photo.shape).astype("f")
    plain, second = (mfoe.solve(y, None, w, noise=0.1) for w in ("bsd.npz", "general.npz"))
    # Over three seeds, this small photograph gains 0.22 to 0.24 dB.
    assert psnr(second, photo) > psnr(plain, photo) + 0.2


def test_tune_and_the_noise_of_a_foreign_operator_work_with_a_guide(
    random_weights, with_guide, photo, psnr, rng
):
    weights, x = with_guide(random_weights(groups=2, members=2, size=3)), photo[:12, 20:32]
    y, pair = x + rng.normal(0, 0.05, x.shape), (lambda x: 1 * x,) * 2
    found = mfoe.tune(y, x, None, weights, noise=0.05, tol=0.003)
    tuned, automatic = (mfoe.solve(y, None, weights, **given) for given in (found, {"noise": 0.05}))
    assert psnr(tuned, x) > psnr(automatic, x) - 0.02
    levels = (mfoe.minimize(y, pair, w).noise for w in (weights, replace(weights, guide=None)))
    assert next(levels) == next(levels)


def test_a_grey_guide_is_left_out_where_the_noise_is_correlated(random_weights, with_guide, rng):
    weights, y = random_weights(), rng.random(SHAPE)
    for model, same in (Correlated(0.1), True), (White(0.1), False):
        images = (
            mfoe.solve(y, None, w, noise=Level(model)) for w in (weights, with_guide(weights))
        )
        assert np.array_equal(*images) == same
