"""The baseline must be a fair one."""

import numpy as np
from skimage.restoration import denoise_tv_chambolle

from benchmarks.tv import solve_tv
from mfoe.operators import MRI, Blur


def test_denoising_matches_scikit_image(rng, photograph):
    y = photograph[40:72, 90:122] + 0.1 * rng.normal(size=(32, 32))
    expected = denoise_tv_chambolle(y, 0.08, eps=1e-10, max_num_iter=5000)
    np.testing.assert_allclose(solve_tv(y, None, 0.08, tol=1e-7), expected, atol=1e-3)


def test_unitary_operator_gives_the_denoiser_at_any_phase(rng):
    y, op = rng.random((12, 15)), MRI(np.ones((12, 15)))
    found = solve_tv(op.forward(np.exp(1j) * y), op, 0.1, tol=1e-8)
    np.testing.assert_allclose(found, np.exp(1j) * solve_tv(y, None, 0.1, tol=1e-8), atol=1e-3)


def test_nonnegative_solve_recovers_a_blurred_square():
    x = np.pad(np.ones((8, 8)), 8)
    op = Blur(np.ones((5, 5)), x.shape)
    found = solve_tv(op.forward(x), op, 0.01, nonnegative=True)
    assert found.min() >= 0
    np.testing.assert_allclose(found, x, atol=0.01)
