from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

import mfoe
from mfoe.operators import Blur, Mask, ParallelBeam, as_operator
from mfoe.solvers.precondition import Preconditioner
from mfoe.solvers.probe import curvature
from mfoe.solvers.problem import Parameters, Problem
from mfoe.solvers.scaled import Scaled

PSF = np.tril(np.ones((5, 5))) / 15


def probed(op):
    problem = Problem(np.zeros((1, *op.measurement_shape)), op, mfoe.Weights.load("bsd.npz"))
    energy = Scaled(problem, Parameters(0.01, 0.05, 0.045, 1.0)).energy()
    return curvature(problem, energy), energy.prior


def foreign(op):
    return as_operator((op.forward, op.adjoint), np.zeros(op.measurement_shape))


def test_the_spectrum_of_a_foreign_circular_convolution_is_exact():
    op = foreign(Blur(PSF, (24, 30), "periodic"))
    expected = np.abs(np.fft.rfft2(PSF, op.shape) / op.norm()) ** 2
    np.testing.assert_allclose(probed(op)[0].spectrum, expected, atol=1e-9)


@pytest.mark.parametrize(
    "op", [Blur(PSF, (64, 64), "mirror"), ParallelBeam((64, 64), np.arange(90) * np.pi / 90)]
)
def test_that_of_other_operators_is_close_to_their_gain_on_waves(op):
    op, (rows, columns) = foreign(op), np.indices(op.shape)
    spectrum = probed(op)[0].spectrum
    for i, j in (0, 0), (1, 1), (2, 4), (5, 3):
        wave = np.cos(2 * np.pi * (i * rows + j * columns) / 64)
        gain = np.sum(op.forward(wave) ** 2) / np.sum(wave**2) / op.norm() ** 2
        assert 0.5 < spectrum[i, j] / gain < 2


def test_coverage_and_gaps_follow_a_mask():
    mask = np.ones((48, 48), bool)
    mask[12:36, 6:30] = False
    data = probed(Mask(mask))[0]
    np.testing.assert_allclose(data.coverage, mask / mask.mean())
    centre = np.array(scipy.ndimage.center_of_mass(data.gaps.missing)) * 3
    np.testing.assert_allclose(centre, [23.5, 17.5], atol=0.5)
    assert probed(Mask(np.indices(mask.shape).sum(axis=0) % 2 == 0))[0].gaps is None


def test_the_margin_s_term_is_symmetric_and_brings_the_hessian_closer_to_the_identity():
    op = Blur(PSF, (20, 21)).with_margin()[0]
    data, prior = probed(op)
    basis = np.eye(np.prod(op.shape))
    images = basis.reshape(-1, *op.shape)
    hessian = op.adjoint(op.forward(images)).reshape(basis.shape) + 0.02 * basis
    least = []
    for known in data, replace(data, gaps=None):
        matrix = Preconditioner.of(known, prior, np.array([0.045]))(basis)
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-9)
        root = np.linalg.cholesky(matrix)
        least.append(np.linalg.slogdet(root.T @ hessian @ root)[1])
    assert least[1] < least[0] < 0
