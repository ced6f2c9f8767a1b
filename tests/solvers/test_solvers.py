from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import mfoe
from mfoe.solvers import SOLVERS, HeavyBall
from mfoe.solvers.loop import descend
from mfoe.solvers.objective import Box, Energy
from mfoe.solvers.prior import Prior

every_solver = pytest.mark.parametrize("name", SOLVERS)


@dataclass(frozen=True)
class LeastSquares:
    matrix: np.ndarray
    y: np.ndarray
    bounds: Box | None
    pure = False

    def value_and_grad(self, x):
        residual = x @ self.matrix.T - self.y
        return np.sum(residual**2, axis=1) / 2, residual @ self.matrix

    def lipschitz(self):
        return np.full(len(self.y), np.linalg.norm(self.matrix, 2) ** 2)

    def first_step(self):
        return 1 / self.lipschitz()

    def take(self, rows):
        return replace(self, y=self.y[rows])


@every_solver
@pytest.mark.parametrize("limits", [None, (0, np.inf), (-0.1, 0.2)])
def test_solver_finds_scipys_least_squares_solution(name, limits, rng):
    matrix, y = rng.standard_normal((40, 25)), rng.standard_normal((3, 40))
    objective = LeastSquares(matrix, y, limits and Box(*limits))
    descent = descend(SOLVERS[name](objective, np.zeros((3, 25))), 1e-10, 5000)
    assert descent.converged.all()
    for x, row in zip(descent.x, y, strict=True):
        expected = lsq_linear(matrix, row, limits or (-np.inf, np.inf), "bvls").x
        np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.fixture
def energy(photo, rng):
    sigma = np.array([0.02, 0.1, 0.2])
    y = photo[:22, :30].ravel() + sigma[:, None] * rng.standard_normal((3, 660))
    return Energy(y, Prior.at(mfoe.Weights.load("bsd.npz"), (1, 22, 30), sigma))


@every_solver
@pytest.mark.parametrize("bounds", [None, Box(0.3, 0.8)])
def test_energy_descends_at_every_iteration_to_a_stationary_point(name, energy, bounds):
    energy = replace(energy, bounds=bounds)
    start = bounds.clip(energy.y) if bounds else energy.y
    descent = descend(SOLVERS[name](energy, start), 1e-7, 3000)
    assert descent.converged.all()
    for history in descent.history:
        assert np.all(np.diff(history) <= 0)
    gradient = energy.value_and_grad(descent.x)[1]
    assert np.std(bounds.free_part(descent.x, gradient) if bounds else gradient) < 1e-4


@every_solver
def test_a_row_does_not_depend_on_its_neighbours(name, energy):
    together = descend(SOLVERS[name](energy, energy.y), 1e-4, 500)
    assert len(set(together.evaluations)) > 1
    for row in range(3):
        alone = descend(SOLVERS[name](energy.take([row]), energy.y[[row]]), 1e-4, 500)
        np.testing.assert_array_equal(alone.x[0], together.x[row])


def test_lbfgs_stops_at_working_precision(energy):
    energy = replace(energy, y=energy.y.astype(np.float32))
    assert descend(SOLVERS["lbfgs"](energy, energy.y), 0, 1000).converged.all()


def test_heavy_ball_follows_algorithm_1_line_by_line(energy):
    energy = energy.take([1])
    lipschitz = energy.lipschitz()[0]
    alpha, beta, x, previous, restarts = 1.99 / lipschitz, 0.5, energy.y, energy.y, 0
    for _ in range(80):
        value, gradient = energy.value_and_grad(x)
        following, beta = x - alpha * gradient + beta * (x - previous), (beta + 1) / 2
        required = alpha * (1 - lipschitz * alpha / 2) * np.sum(gradient**2)
        if energy.value_and_grad(following)[0] > value - required:
            following, beta, restarts = x - alpha * gradient, 0.5, restarts + 1
        previous, x = x, following
    descent = descend(HeavyBall.at(energy, energy.y), 0, 80)
    assert restarts > 0
    assert descent.evaluations[0] == 81 + restarts
    np.testing.assert_allclose(descent.x, x, atol=1e-8)
