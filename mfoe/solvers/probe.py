"""Estimates the data term's curvature, from the operator's spectrum or by probing it."""

import math
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, like, namespace, smooth
from mfoe._util.constants import scalar
from mfoe.operators.base import Operator
from mfoe.operators.fourier import fast_length, half_spectra, radii, real_images, transform
from mfoe.operators.inputs import floating
from mfoe.solvers.gaps import GapCorrection, coarse_grid, low_band
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature
from mfoe.solvers.problem import Problem

NUDGE = 1e-3  # a residual small enough for any misfit to be quadratic over it
# Two probes of a circular convolution agree to rounding. Of a blur with mirrored edges, they differ
# by a hundredth of the spectrum's energy or more.
AGREEMENT = 1e-4
REACHES = 4, 12, 36  # in pixels, of the kernel that is kept for high, middle and low frequencies


def curvature(problem: Problem, energy: Energy) -> Curvature:
    """Return the curvature of the data term of `energy`, which is the problem's own."""
    op, sides = problem.op, energy.prior.shape[1:]
    if op is None:
        one = scalar(1, energy.y)
        return Curvature(sides, tuple(map(fast_length, sides)), one, one)

    def probed() -> Curvature:
        if energy.misfit is None and (circulant := op._circulant(energy.y)):
            return _of_valid_convolution(op, circulant[0], circulant[1] / problem.norm, energy.y)
        known = problem.spectrum
        spectrum = _spectrum(energy) if known is None else like(known, energy.y)
        return with_gaps(Curvature.of(spectrum, _coverage(energy, spectrum)))

    if energy.misfit is not None:
        return probed()
    return op._cached(("curvature", energy.prior.shape, *op._place(energy.y)), probed)


def data_weights(energy: Energy) -> Array:
    """Return the curvature of each measurement's misfit where it is met."""
    return _misfit_times(energy, namespace(energy.y).ones_like(energy.y[:1, :]))


def _of_valid_convolution(
    op: Operator, grid: tuple[int, ...], transfer: Array, model: Array
) -> Curvature:
    """All that sets it apart from a circular one is the outputs that it drops."""
    xp = namespace(model)
    sides = zip(coarse_grid(grid), grid, op.measurement_shape, strict=True)
    # The share of each coarse pixel that lies on measured outputs.
    kept = [np.clip(size * side / fine + 0.5 - np.arange(side), 0, 1) for side, fine, size in sides]
    gaps = GapCorrection.of(transfer, like(1 - math.prod(np.ix_(*kept)), model))
    return Curvature(op.shape, grid, xp.abs(transfer) ** 2, like(1, model), gaps)


def with_gaps(data: Curvature) -> Curvature:
    """Take whole regions that are hardly covered for gaps, if there are any."""
    xp, grid = namespace(data.coverage), coarse_grid(data.grid)
    lack = half_spectra(1 - data.coverage, data.grid)
    lack = low_band(lack, grid) * (math.prod(grid) / math.prod(data.grid))
    missing = 2 * smooth(real_images(lack, grid, grid), len(grid)) - 1
    if xp.max(missing) < 0.5:
        return data
    transfer = floating(xp.sqrt(data.spectrum), True)
    return replace(
        data, gaps=GapCorrection.of(transfer, xp.maximum(missing, xp.zeros_like(missing)))
    )


def _hessian_times(energy: Energy, image: Array) -> Array:
    """Apply the data term's Hessian to an image in each plane. Return the mean of the planes."""
    xp, shape = namespace(image), energy.prior.shape
    measured = energy.forward(xp.reshape(xp.stack([image] * shape[0]), (1, -1)))
    return xp.mean(xp.reshape(energy.adjoint(_misfit_times(energy, measured)), shape), axis=0)


def _misfit_times(energy: Energy, measured: Array) -> Array:
    if energy.misfit is None:
        return measured
    ends = (energy.misfit.value_and_slope(sign * NUDGE * measured)[1] for sign in (1, -1))
    return (next(ends) - next(ends)) / (2 * NUDGE)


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
        averaged = xp.real(transform("fftn", kernel * window, axes=axes))
        share = like(-np.expm1(-((2 * reach * frequency) ** 2)), spectrum)
        spectrum = spectrum + share * (averaged - spectrum)
    return spectrum
