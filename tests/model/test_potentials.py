import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from mfoe.model.potentials import MoreauDifference

MU = 0.3
BUILDS = [("linf", 1), ("linf", 2), ("linf", 4), ("linf", 9), ("l2", 1), ("l2", 4), ("spline", 1)]


@pytest.fixture(params=BUILDS, ids=str)
def case(request, random_weights, rng):
    """A potential, its mu, and responses from deep inside its ball to far outside."""
    kind, members = request.param
    z = rng.standard_normal((3, members, 2000)) * np.geomspace(1e-3, 30, 2000)
    return random_weights(kind, members=members).potential, np.full((3, 1, 1), MU), z


def test_potential_is_zero_at_the_origin_and_positive_elsewhere(case):
    potential, mu, z = case
    assert np.all(potential.value_and_gradient(0 * z, mu)[0] == 0)
    assert np.all(potential.value_and_gradient(z, mu)[0] > 0)


@pytest.mark.parametrize("distance", [1e-3, 0.1, 10])
def test_gradient_is_nonexpansive(case, rng, distance):
    potential, mu, z = case
    step = distance * rng.standard_normal(z.shape)
    change = potential.value_and_gradient(z + step, mu)[1] - potential.value_and_gradient(z, mu)[1]
    assert potential.lipschitz <= 1
    assert np.all(np.linalg.norm(change, axis=1) <= np.linalg.norm(step, axis=1) * (1 + 1e-9))


def test_derivatives_match_finite_differences(case, rng):
    potential, mu, z = case
    u, h = rng.standard_normal(z.shape), 1e-7
    ahead, behind = (potential.value_and_gradient(z + step * u, mu) for step in (h, -h))
    slope = np.sum(potential.value_and_gradient(z, mu)[1] * u, axis=1, keepdims=True)
    np.testing.assert_allclose((ahead[0] - behind[0]) / (2 * h), slope, atol=1e-6)
    product = potential.hessian_product(z, u, mu)
    np.testing.assert_allclose((ahead[1] - behind[1]) / (2 * h), product, atol=1e-6)


def moreau_envelope(kind, z, mu):
    """By its definition, minimising over the norm t of the auxiliary point."""
    sizes = np.abs(z) if kind == "linf" else np.linalg.norm(z, keepdims=True)

    def cost(t):
        return t + np.sum(np.maximum(sizes - t, 0) ** 2) / (2 * mu)

    search = minimize_scalar(cost, bounds=(0, sizes.max()), options={"xatol": 1e-12})
    return min(search.fun, cost(0))


@pytest.mark.parametrize("kind", ["linf", "l2"])
def test_potential_is_the_difference_of_moreau_envelopes(kind, rng):
    Q, tau = rng.uniform(-0.2, 0.2, (5, 5)), 3.0
    potential = MoreauDifference(kind, Q[None], np.array([tau]))
    for z in rng.standard_normal((20, 5)) * np.geomspace(0.01, 20, 20)[:, None]:
        expected = MU * (moreau_envelope(kind, z, MU) - moreau_envelope(kind, Q @ z, tau * MU))
        value = potential.value_and_gradient(z[None, :, None], np.full((1, 1, 1), MU))[0]
        assert value.item() == pytest.approx(expected, abs=1e-8)
