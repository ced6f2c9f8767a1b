import numpy as np
import pytest

from mfoe._util.linalg import conjugate_gradients, largest_eigenvalue
from mfoe._util.metrics import psnr


@pytest.fixture
def matrix(rng):
    root = rng.standard_normal((12, 8)) + 1j * rng.standard_normal((12, 8))
    return root.conj().T @ root


@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradients_solve_each_system_of_a_batch(matrix, rng, preconditioned):
    right = rng.standard_normal((3, 8)) * [[1], [0], [1e-9]] + 0j
    x = conjugate_gradients(
        lambda v: v @ matrix,
        right,
        30,
        1e-12,
        lambda a, b: np.sum(a.conj() * b, axis=1, keepdims=True).real,
        (lambda v: v / np.diag(matrix)) if preconditioned else None,
    )
    np.testing.assert_allclose((x @ matrix).real, right.real, rtol=1e-8)


def test_conjugate_gradients_stop_at_negative_curvature():
    assert not conjugate_gradients(lambda v: -v, np.ones(3), 5).any()


def test_lanczos_finds_the_largest_eigenvalue(matrix):
    found = largest_eigenvalue(lambda v: matrix @ v, np.ones(8, complex), 20, 1e-9)
    assert found == pytest.approx(np.linalg.eigvalsh(matrix)[-1])
    assert largest_eigenvalue(lambda v: 0 * v, np.ones(8), 20, 0) == 0


def test_psnr_counts_from_the_peak():
    assert psnr(np.full(4, 2.0), np.zeros(4), 20) == pytest.approx(20)
    assert psnr(np.ones(4), np.ones(4)) == np.inf
