import numpy as np
import pytest
import scipy.ndimage

import mfoe
from mfoe.model.filters import mean_spectrum
from mfoe.operators import MRI, Blur, ParallelBeam, column_mask
from mfoe.solvers.precondition import Curvature, Preconditioner
from mfoe.solvers.prior import Prior

OPERATORS = {
    "blur": lambda shape: Blur(np.eye(5) / 5, shape, "periodic"),
    "mri": lambda shape: MRI(column_mask(shape, 3, 0.1), real=True),
    "ct": lambda shape: ParallelBeam(shape, np.arange(8) * np.pi / 8),
}


@pytest.mark.parametrize("shape", [(16, 13), (3, 1)])
def test_mean_spectrum_is_the_filters_power(shape, rng):
    filters, point = rng.standard_normal((4, 2, 5, 5)), np.zeros(shape)
    point[0, 0] = 1
    responses = [scipy.ndimage.correlate(point, f, mode="wrap") for f in filters.reshape(8, 5, 5)]
    expected = np.sum(np.abs(np.fft.fft2(responses)) ** 2, axis=0) / 2
    np.testing.assert_allclose(mean_spectrum(filters, shape), expected, atol=1e-9)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("shape", [(16, 18), (7, 97)])
def test_it_is_symmetric_and_positive_definite(name, shape, rng):
    op, size, sigma = OPERATORS[name](shape), shape[0] * shape[1], np.array([0.045])
    prior = Prior.at(mfoe.Weights.load("bsd.npz"), (1, *shape), sigma, 0.1)
    data = Curvature.of(op.normal_spectrum() / op.norm() ** 2, rng.uniform(0, 2, shape))
    metric = Preconditioner.of(data, prior, sigma).fitted(rng.random((1, size)) ** 9)
    matrix = metric(np.eye(size))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9)
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
@pytest.mark.parametrize(("name", "noise"), [("blur", 0.03), ("mri", 0.02), ("ct", 0.5)])
def test_it_descends_faster_under_a_strong_prior(name, noise, photo, rng, monkeypatch):
    op = OPERATORS[name](photo.shape)
    y = op.forward(photo) + noise * rng.standard_normal(op.measurement_shape, dtype=np.float32)
    with_it = mfoe.minimize(y, op, "bsd.npz", noise=noise, x0=op.start(y), max_iter=20).history[-1]
    monkeypatch.setattr(Preconditioner, "__call__", lambda _, gradient: gradient)
    assert (
        with_it
        < mfoe.minimize(y, op, "bsd.npz", noise=noise, x0=op.start(y), max_iter=24).history[-1]
    )
