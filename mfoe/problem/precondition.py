"""A guess at the inverse of the energy's Hessian, as a convolution."""

from collections.abc import Callable

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe.model.filters import mean_spectrum
from mfoe.operators.fourier import fast_length, transform
from mfoe.solvers.prior import Prior

# Most responses lie where the potentials are nearly straight. Shares from 0.03 to 0.3 do alike.
CURVED_SHARE = 0.15
# At low noise, a lower floor slows Blur's margin, Downsample and CT.
FLOOR = 0.05
# Gains that differ by less than this factor do not pay for their two transforms.
LEAST_CONTRAST = 2


def preconditioner(spectrum: Host | None, prior: Prior, model: Array) -> Callable[[Array], Array]:
    """Return a function that divides flat vectors by the spectrum of H^T H + share lam W^T W.

    `spectrum` is that of H^T H, for an H of norm 1. `model` gives the device and the precision.
    """
    if spectrum is None:
        return lambda gradient: gradient
    xp, shape, lam = namespace(model), spectrum.shape, CURVED_SHARE * float(prior.lam[0])
    curvature = spectrum + lam * mean_spectrum(prior.weights.filters, shape) + FLOOR
    if curvature.max() < LEAST_CONTRAST * curvature.min():
        return lambda gradient: gradient
    gains = _on_fast_grid(curvature.max() / curvature)
    # Real and imaginary parts are filtered apart, which needs gains that are even.
    axes = tuple(range(-len(shape), 0))
    gains = (gains + np.roll(np.flip(gains), 1, axis=axes)) / 2
    grid = gains.shape
    half = like(gains[..., : grid[-1] // 2 + 1], model, xp.finfo(model.dtype).dtype)

    def precondition(gradient: Array) -> Array:
        spectra = transform("rfftn", xp.reshape(gradient, (-1, *shape)), s=grid, axes=axes)
        padded = transform("irfftn", spectra * half, s=grid, axes=axes)
        return xp.reshape(padded[:, *map(slice, shape)], gradient.shape)

    return precondition


def _on_fast_grid(gains: Host) -> Host:
    """Resample smooth gains for a padded image. At a side of 362, its FFT is 5 times as fast."""
    for axis, side in enumerate(gains.shape):
        if np.abs(gains - np.roll(gains, 1, axis)).mean() < 0.1 * gains.mean():
            nearest = np.round(np.fft.fftfreq(fast_length(side)) * side).astype(int)
            gains = np.take(gains, nearest, axis)
    return gains
