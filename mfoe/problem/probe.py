"""The data term's curvature, found by applying the operator to a few made-up images."""

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe.operators.fourier import radii, transform
from mfoe.operators.inputs import floating
from mfoe.problem.precondition import Curvature
from mfoe.solvers.objective import Energy

NUDGE = 1e-3  # a residual small enough for any misfit to be quadratic over it
# Two probes of a circular convolution agree to rounding. Of a blur with mirrored edges, they differ
# by a hundredth of the spectrum's energy or more.
AGREEMENT = 1e-4
REACHES = 4, 12, 36  # in pixels, of the kernel that is kept for high, middle and low frequencies


def curvature(energy: Energy, spectrum: Host | None) -> Curvature:
    """Return the curvature of one row's data term. `spectrum` is the operator's, if it has one."""
    known = _spectrum(energy) if spectrum is None else like(spectrum, energy.y)
    return Curvature.of(known, _coverage(energy, known))


def _hessian_times(energy: Energy, image: Array) -> Array:
    """Apply the data term's Hessian to an image in each plane. Return the mean of the planes."""
    xp, shape = namespace(image), energy.prior.shape
    measured = energy.forward(xp.reshape(xp.stack([image] * shape[0]), (1, -1)))
    if energy.misfit is not None:
        ends = (energy.misfit.value_and_slope(sign * NUDGE * measured)[1] for sign in (1, -1))
        measured = (next(ends) - next(ends)) / (2 * NUDGE)
    return xp.mean(xp.reshape(energy.adjoint(measured), shape), axis=0)


def _coverage(energy: Energy, spectrum: Array) -> Array:
    """Return how well each pixel is measured, from the response to a constant."""
    xp = namespace(energy.y)
    ones = xp.ones(spectrum.shape, dtype=energy.y.dtype, device=energy.y.device)
    response = xp.abs(_hessian_times(energy, ones))
    mean = float(xp.mean(response))
    # An operator that is nearly blind to a constant tells nothing by it.
    return response / mean if mean > 0.3 * float(xp.mean(spectrum)) else ones


def _spectrum(energy: Energy) -> Array:
    """Return the diagonal of the data term's Hessian in the Fourier basis, from two probes."""
    xp, shape, rng = namespace(energy.y), energy.prior.shape[1:], np.random.default_rng(0)
    axes, estimates = tuple(range(len(shape))), []
    for _ in range(2):
        # With the same power at every frequency, one probe is exact for a circular convolution.
        phases = transform("fftn", rng.standard_normal(shape), axes=axes)
        phases /= np.abs(phases)
        probe = like(transform("ifftn", phases, axes=axes, norm="ortho").real, energy.y)
        response = floating(_hessian_times(energy, probe), True)
        spectrum = transform("fftn", response, axes=axes, norm="ortho")
        estimates.append(xp.real(spectrum * like(phases.conj(), spectrum)))
    first, second = estimates
    mean = (first + second) / 2
    if xp.sum((first - second) ** 2) > AGREEMENT * xp.sum(mean**2):
        mean = _smoothed(mean)
    return xp.maximum(mean, xp.zeros_like(mean))


def _smoothed(spectrum: Array) -> Array:
    """Average over neighbouring frequencies, over fewer towards zero, where a peak may be."""
    xp, axes = namespace(spectrum), tuple(range(spectrum.ndim))
    kernel = transform("ifftn", floating(spectrum, True), axes=axes)
    lags = sum(np.ix_(*((np.fft.fftfreq(side) * side) ** 2 for side in spectrum.shape)))
    frequency = radii(spectrum.shape)
    for reach in reversed(REACHES):
        window = like(np.exp(-lags / (2 * reach**2)), spectrum)
        smooth = xp.real(transform("fftn", kernel * window, axes=axes))
        share = like(-np.expm1(-((2 * reach * frequency) ** 2)), spectrum)
        spectrum = spectrum + share * (smooth - spectrum)
    return spectrum
