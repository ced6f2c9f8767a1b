import numpy as np
import pytest

import mfoe
from mfoe.mri import estimate_maps, whiten
from mfoe.mri.coils import Coils, combined
from mfoe.mri.maps import LEAST_EIGENVALUE, _eigenvectors
from mfoe.operators import MRI, NonCartesianMRI
from tests.operators.cases.mri import centred_fft, coil_maps, complex_noise, error, head, spokes

SIDE = 48
X, MAPS = head(SIDE), coil_maps(6, SIDE, SIDE)
COLOURING = np.diag([1, 3, 1, 1, 2, 1]) @ np.linalg.cholesky(0.6 + 0.4 * np.eye(6))


def columns(width, every=2):
    mask = np.zeros((SIDE, width), bool)
    mask[:, ::every] = mask[:, width // 2 - 7 : width // 2 + 7] = True
    return mask


def scan(rng, images, mask, colouring=0.005):
    noise = complex_noise(rng, images.shape)
    noise = np.tensordot(colouring, noise, 1) if np.ndim(colouring) else colouring * noise
    return ((centred_fft(images) + noise) * mask).astype(np.complex64)


def agreement(found, truth, where):
    return np.abs(np.sum(found.conj() * truth, axis=0))[where].min()


def restored(kspace, coils=None, weights=None):
    y, op = (coils or Coils()).problem(kspace)
    return combined(mfoe.solve(y, op, weights, tol=2e-4), op, False)


def test_maps_of_a_volume_are_the_true_ones():
    maps = coil_maps(4, 12, 20, 18)
    ball = np.linalg.norm(np.mgrid[-1:1:12j, -1:1:20j, -1:1:18j], axis=0) < 0.7
    assert agreement(estimate_maps(centred_fft(maps * ball, 3)), maps, ball) > 0.99


def test_maps_come_from_spokes_that_leave_gaps_in_the_centre(rng):
    points = spokes(14, 2 * SIDE)
    y = NonCartesianMRI(points, X.shape, MAPS).forward(X)
    found = estimate_maps(y + 0.005 * complex_noise(rng, y.shape), points, X.shape)
    assert agreement(found, MAPS, X > 0.1) > 0.99


def test_a_folded_head_gets_two_sets_and_no_ghost(rng):
    wide = MAPS * X
    folded = wide[..., 10:38].copy()
    folded[..., -10:] += wide[..., :10]
    folded[..., :10] += wide[..., 38:]
    kspace, truth = scan(rng, folded, columns(28)), np.linalg.norm(folded, axis=0)
    assert estimate_maps(kspace, sets=2).shape == (2, 6, SIDE, 28)
    # The guide hides some of the ghost that one set leaves.
    one = error(restored(kspace, Coils(sets=1), "bsd.npz"), truth)
    assert error(restored(kspace), truth) < min(0.04, one / 2)


@pytest.mark.parametrize("noise", [0.002, 0.05])
def test_a_head_that_fits_gets_one_set(rng, noise):
    op = Coils().problem(scan(rng, MAPS * np.pad(head(36), 6), columns(SIDE), noise))[1]
    assert op.shape == X.shape


def test_partial_fourier_is_filled_in(rng):
    mask = np.arange(SIDE) >= 17
    kspace = scan(rng, MAPS * X * np.exp(2j * np.linspace(-1, 1, SIDE) ** 2), mask)
    zero_filled = np.linalg.norm(MRI(np.ones(X.shape)).adjoint(kspace), axis=0)
    assert error(restored(kspace), X) < 0.4 * error(zero_filled, X)


def test_a_plain_solve_does_as_well_as_one_whitened_by_the_truth(rng):
    mask, white = columns(SIDE, 3), np.linalg.inv(COLOURING)
    kspace = scan(rng, MAPS * X, mask, 0.015 * COLOURING)
    right = mfoe.solve(np.tensordot(white, kspace, 1), MRI(mask, np.tensordot(white, MAPS, 1)))
    assert error(abs(mfoe.solve(kspace, MRI(mask, MAPS))), X) < 1.19 * error(abs(right), X)


@pytest.mark.parametrize(("cartesian", "scale"), [(True, 1e-9), (False, 1e6)])
def test_whitening_is_found_at_any_scale_and_keeps_the_mean_variance(rng, cartesian, scale):
    maps = scale * MAPS
    op = MRI(columns(SIDE), maps) if cartesian else NonCartesianMRI(spokes(24, 96), X.shape, maps)
    noise = np.tensordot(0.02 * scale * COLOURING, complex_noise(rng, op.measurement_shape), 1)
    matrix = op._whitening((op.forward(X) + noise).astype(np.complex64))
    assert np.linalg.cond(matrix @ COLOURING) ** 2 < 3 < np.linalg.cond(COLOURING) ** 2 / 10
    assert np.linalg.norm(matrix @ COLOURING) == pytest.approx(np.linalg.norm(COLOURING), rel=0.1)
    assert error(op._mixed(matrix).forward(X), np.tensordot(matrix, op.forward(X), 1)) < 1e-6


@pytest.mark.parametrize("noise", [0, 0.001, 0.01, 0.1])
@pytest.mark.parametrize("every", [1, 4])
def test_signal_is_never_taken_for_coloured_noise(rng, noise, every):
    mask = columns(SIDE, every)
    for x in X, rng.random(X.shape):
        assert MRI(mask, MAPS)._whitening(scan(rng, MAPS * x, mask, noise)) is None


def test_whiten_evens_out_the_noise_from_a_scan_or_from_the_data(rng):
    noise = np.tensordot(COLOURING, complex_noise(rng, (6, 4000)), 1)
    covariance = np.cov(whiten(np.tensordot(COLOURING, complex_noise(rng, (6, 4000)), 1), noise))
    np.testing.assert_allclose(covariance / np.var(noise), np.eye(6), atol=0.1)
    even = whiten(scan(rng, MAPS * np.pad(head(32), 8), True, 0.02 * COLOURING))
    background = MRI(np.ones(X.shape)).adjoint(even)[:, :7].reshape(6, -1)
    assert np.linalg.cond(np.cov(background)) < 4


def test_a_dead_coil_is_not_amplified(rng):
    noise = complex_noise(rng, (4, 500)) * np.array([1, 2, 1, 0])[:, None]
    assert np.abs(whiten(np.eye(4, dtype=complex), noise)).max() < 2


def test_many_coils_are_compressed_with_little_loss(rng):
    kspace = scan(rng, coil_maps(24, SIDE, SIDE) * X, True)
    y, op = Coils().problem(kspace)
    assert len(y) == 12
    assert error(combined(op.start(y), op, False), X) < 0.03
    fewer = whiten(kspace, complex_noise(rng, (24, 9000)), coils=6)
    assert len(fewer) == 6
    assert np.linalg.norm(fewer) == pytest.approx(np.linalg.norm(kspace), rel=0.03)


def test_bad_arguments_are_named():
    kspace = centred_fft(MAPS * X)
    for arguments, message in [
        ((np.abs(kspace),), "pass complex samples"),
        ((np.moveaxis(kspace, 0, -1),), r"pass \(coils, height, width\)"),
        ((np.fft.ifftshift(kspace, (1, 2)),), "energy in the corners"),
        ((kspace * (np.arange(SIDE) % 2),), "fully sampled centre"),
        ((kspace, spokes(4, 8)), "go together"),
        ((kspace, spokes(4, 8), X.shape), r"as \(coils, 4, 8\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate_maps(*arguments)
    with pytest.raises(ValueError, match=r"give it as \(coils, samples\)"):
        whiten(kspace, np.ones((100, 6), complex))
    with pytest.raises(ValueError, match="6 coils need 24"):
        whiten(kspace, np.ones((6, 10), complex))


def test_power_iteration_from_any_neighbour_agrees_with_the_decomposition(rng):
    modes = np.linalg.qr(rng.normal(size=(40, 4, 4, 2)) @ [1, 1j])[0]
    values = np.sort(rng.random((40, 4)) ** 2)[:, ::-1]
    matrices = ((modes * values[:, None]) @ modes.conj().mT).astype(np.complex64)
    for neighbour in 0 * modes[..., :1], modes[..., :1] + 1e-3, modes[..., 1:2]:
        found = _eigenvectors(matrices, neighbour.astype(np.complex64), 2)
        overlap = np.abs(np.sum(found.conj() * modes[..., :2], axis=1))
        np.testing.assert_allclose(overlap, values[:, :2] > LEAST_EIGENVALUE, atol=1e-3)
