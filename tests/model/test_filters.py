import numpy as np
import pytest
from scipy import signal

from mfoe.model.filters import FilterBank, squared_norm
from mfoe.solvers.prior import Prior

SHAPES = [(1, 1), (2, 9), (4, 3), (13, 12)]


def correlate(filters, image):
    margin = filters.shape[-1] // 2
    padded = np.pad(image, ((0, 0), (margin, margin), (margin, margin)), mode="symmetric")
    return np.stack([signal.correlate(padded, taps, "valid", "direct")[0] for taps in filters])


@pytest.mark.parametrize("shape", SHAPES)
def test_bank_correlates_the_mirrored_image_and_has_an_exact_adjoint(shape, random_weights, rng):
    filters = random_weights(channels=3, size=11).filters[0]
    x, z = rng.standard_normal((1, 3, *shape)), rng.standard_normal((1, 4, *shape))
    bank = FilterBank(11, shape)
    spectra = bank.filter_spectra(filters, x)
    responses = bank.responses(spectra, bank.image_spectra(x))
    np.testing.assert_allclose(responses[0], correlate(filters, x[0]), atol=1e-12)
    back = bank.images(bank.adjoint_spectra(spectra, z))
    assert np.vdot(back, x) == pytest.approx(np.vdot(z, responses), abs=1e-11)


@pytest.mark.parametrize("channels", [1, 3])
def test_norm_is_the_peak_of_the_spectrum(channels, rng):
    filters = rng.standard_normal((5, channels, 7, 7))
    spectra = np.moveaxis(np.fft.fft2(filters, (32, 32)), (0, 1), (2, 3))
    assert squared_norm(filters, 32) == pytest.approx(np.linalg.norm(spectra, 2, (2, 3)).max() ** 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_lipschitz_constant_includes_the_boundary(shape, random_weights):
    weights = random_weights(size=7)
    basis = np.eye(np.prod(shape)).reshape(-1, 1, *shape)
    matrix = np.stack([correlate(weights.filters.reshape(-1, 1, 7, 7), e).ravel() for e in basis])
    exact = np.linalg.norm(matrix, 2) ** 2
    bound = Prior.at(weights, (1, *shape), np.array([0.1])).lipschitz()[0] / weights.lam
    assert exact <= bound <= 1.03 * max(exact, 1)
