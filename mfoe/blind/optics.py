"""A microscope's spherical aberration, effective aperture and medium, from a stack that it took.

They set how well each frequency passes, so Whittle's likelihood of the stack's spectrum finds them,
under a scene whose spectrum is smooth. It cannot see the aberration's sign, which turns the PSF
upside down. But undoing the right one's phase gathers the light, and the wrong one's scatters it.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.blind import kernels
from mfoe.operators import microscope_psf
from mfoe.operators.fourier import fast_length, half_spectra, real_images

LEAST, MOST = (12, 32, 32), (64, 128, 128)  # the sides of the part that is read
ABERRATIONS = np.linspace(0, 0.42, 7)  # in wavelengths; at the last, little focus is left
LEAST_APERTURE, WATER = 0.6, 1.33  # of the stated one; and the least index of a sample
RINGS = 24  # up to the highest frequency across
# The gains in log-likelihood that are believed, for the aberration and then for the other two.
# On simulated cells, exact optics gave 0 and 7, and an aberration of 0.12 gave 32.
ABERRATED, OTHER = 8.0, 25.0
TRIALS = 30


def fit_optics(stack: Array, given: dict[str, Any]) -> dict[str, float]:
    """Return those arguments of `microscope_psf` that the stack shows to differ from the given."""
    if any(np.less(stack.shape, LEAST)):
        return {}
    spectrum = _RingSpectrum(_highest_contrast_part(stack), given["spacing"])
    if not spectrum.power.all():
        return {}
    names, stated = ("aberration", "na", "index"), (0.0, given["na"], given["index"])

    def psf(*values: float) -> Host:
        found: dict[str, Any] = dict(zip(names, values, strict=True))
        return microscope_psf(**given | found | {"slices": spectrum.shape[0]})

    size, na, index = _maximise_likelihood(cache(lambda *v: spectrum.misfit(psf(*v))), *stated[1:])
    signed = size and min(size, -size, key=lambda a: spectrum.scatter(psf(a, na, index)))
    triples = zip(names, (signed, na, index), stated, strict=True)
    return {name: value for name, value, before in triples if value != before}


def _maximise_likelihood(
    misfit: Callable[..., float], na: float, index: float
) -> tuple[float, ...]:
    """Return the size of the aberration, the aperture and the index."""
    from scipy.optimize import minimize, minimize_scalar

    def allowed(values: Host) -> tuple[float, ...]:
        medium = np.clip(values[2], min(WATER, index), max(index, 1.52))
        aperture = np.clip(values[1], LEAST_APERTURE * na, min(na, 0.99 * medium))
        size = min(abs(values[0]), ABERRATIONS[-1])
        return tuple(round(float(value), 3) for value in (size, aperture, medium))

    def alone(size: float) -> float:
        return misfit(round(float(size), 3), na, index)

    near, step = min(ABERRATIONS, key=alone), ABERRATIONS[1]
    bounds = max(near - step, 0), near + step
    size = round(float(minimize_scalar(alone, bounds=bounds, options={"xatol": 0.01}).x), 3)
    plain = size if alone(size) < alone(0) - ABERRATED else 0.0, na, index
    steps = np.array([[0, 0, 0], [0.04, 0, 0], [0, -0.1, 0], [0, -0.1, -0.1]])
    simplex = np.add((size, na, index), steps)
    options = {"initial_simplex": simplex, "maxfev": TRIALS}
    best = minimize(
        lambda v: misfit(*allowed(v)), simplex[0], method="Nelder-Mead", options=options
    )
    return allowed(best.x) if best.fun < misfit(*plain) - OTHER else plain


class _RingSpectrum:
    """That of a tapered stack, and its mean power in rings around the axis."""

    def __init__(self, stack: Host, spacing: tuple[float, ...]) -> None:
        self.shape, self.grid = stack.shape, tuple(fast_length(2 * n) for n in stack.shape)
        tapers = [np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in self.shape]
        self.window = np.asarray(math.prod(np.ix_(*tapers)), np.float32)
        values = (stack - np.average(stack, weights=self.window)) / (np.ptp(stack) or 1)
        self.values = half_spectra(values.astype(np.float32) * self.window, self.grid)
        self.leakages = list(map(_leakage, tapers, self.grid))
        # Frequencies are in cycles a pixel of the planes.
        axes = [*map(np.fft.fftfreq, self.grid[:2]), np.fft.rfftfreq(self.grid[2])]
        units = np.divide(max(spacing[1:]), spacing)
        z, y, x = np.ix_(*(np.abs(f) * unit for f, unit in zip(axes, units, strict=True)))
        along, across = np.broadcast_arrays(z, np.hypot(y, x))
        ring = np.minimum(2 * RINGS * across, 1.3 * RINGS).astype(int)
        layer = np.rint(along * self.shape[0] / units[0]).astype(int)
        codes = (2 * RINGS * layer + ring).ravel()
        self.bins = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        self.sizes = np.bincount(self.bins)
        self.along, self.across = self._mean(along), self._mean(across)
        self.radius = np.hypot(self.along, self.across)
        self.power = self._mean(np.abs(self.values) ** 2)
        self.noise = float(np.quantile(self.power, 0.1))
        self.used = self.across > 0.7 / RINGS  # near the axis, the window's leakage prevails

    def misfit(self, psf: Host) -> float:
        """Return the least negative log-likelihood, over the scene's spectrum and the noise."""
        from scipy.optimize import minimize

        used = self.used
        log, slant = np.log(self.radius[used] / 0.2), (self.along[used] / self.radius[used]) ** 2
        basis = np.column_stack([log**0, log, log**2, slant, slant * log])
        power, gains = self.power[used], self._gains(psf)[used]
        counts = self.sizes[used] * (math.prod(self.shape) / 2 / self.sizes.sum())

        def cost(p: Host) -> tuple[float, Host]:
            scene = gains * np.exp((basis @ p[1:]).clip(-80, 80))
            noise = np.exp(p[0].clip(-80, 80))
            expected = scene + noise
            slope = counts * (1 - power / expected) / expected
            value = counts @ (np.log(expected / power) + power / expected - 1)
            return float(value), np.r_[slope.sum() * noise, (slope * scene) @ basis]

        clear = (power > 2 * self.noise) + 1e-3
        start = np.linalg.lstsq(basis * clear[:, None], clear * np.log(power / gains))[0]
        return float(minimize(cost, np.r_[math.log(self.noise), start], jac=True).fun)

    def scatter(self, psf: Host) -> float:
        """Return the mean size of the nearly whitened stack, once the PSF's phase is undone."""
        transfer = kernels.spectrum(self._within_reach(psf), self.grid)
        size = np.abs(transfer) + 1e-20
        weights = self.used * np.sqrt((self.power - 1.2 * self.noise).clip(0)) / self.power
        weights = (weights / (self.radius + 0.05))[self.bins].reshape(size.shape)
        undone = self._real(
            self.values * weights * transfer.conj() / (size + 0.1 * size.max(axis=0))
        )
        inside = tuple(slice(n // 6, n - n // 6) for n in self.shape)
        field = undone[inside] / self.window[inside]
        return float(np.abs(field).mean() / field.std())

    def _gains(self, psf: Host) -> Host:
        """Return |K|^2 as the window blurs it. It is even along each axis, so an octant will do."""
        psf = self._within_reach(psf).astype(np.float32)
        down, rows, columns = (
            np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(side), np.arange(n) - n // 2))
            for side, n in zip(self.grid, psf.shape, strict=True)
        )
        planes = rows.real.astype(np.float32) @ psf @ columns.real.T.astype(np.float32)
        parts = np.tensordot(np.array([down.real, down.imag], np.float32), planes, 1)
        down, rows, columns = self.leakages
        blurred = np.tensordot(down, rows @ np.sum(parts**2, axis=0) @ columns.T, 1)
        bins = self.bins.reshape(self.values.shape)[*map(slice, blurred.shape)].ravel()
        counts = np.outer(*(np.bincount(_folded(side)) for side in self.grid[:2]))[..., None]
        return np.asarray(np.bincount(bins, (blurred * counts).ravel()) / self.sizes).clip(1e-30)

    def _within_reach(self, psf: Host) -> Host:
        middle = np.array(psf.shape) // 2
        reach = np.minimum(middle, np.array(self.shape) - 1)
        return psf[*map(slice, middle - reach, middle + reach + 1)]

    def _mean(self, values: Host) -> Host:
        return np.asarray(np.bincount(self.bins, values.ravel()) / self.sizes)

    def _real(self, spectra: Host) -> Host:
        return real_images(spectra.astype(np.complex64), self.grid, self.grid)


def _leakage(taper: Host, side: int) -> Host:
    """Return the matrix by which a taper blurs the first half of an even power spectrum."""
    power, half = np.abs(np.fft.fft(taper, side)) ** 2 / side, np.arange(side // 2 + 1)
    whole = power[np.subtract.outer(half, np.arange(side))]
    return np.asarray(whole @ (_folded(side)[:, None] == half), np.float32)


def _folded(side: int) -> Host:
    """Return the index of each frequency's absolute value."""
    return np.asarray(np.minimum(np.arange(side), side - np.arange(side)))


def _highest_contrast_part(stack: Array) -> Host:
    """Return the part around the place with the most contrast."""
    from scipy import ndimage

    steps = np.array([2, 4, 4]) * math.ceil((stack.size / 2**27) ** (1 / 3))
    coarse = np.asarray(stack[*(slice(None, None, step) for step in steps)], np.float32)
    energy = ndimage.gaussian_gradient_magnitude(coarse, 1) ** 2
    energy = ndimage.gaussian_filter(energy, MOST / (4 * steps), mode="constant")
    centre, sides = (
        np.unravel_index(energy.argmax(), energy.shape) * steps,
        np.minimum(MOST, stack.shape),
    )
    first = np.clip(centre - sides // 2, 0, stack.shape - sides)
    return np.asarray(stack[*map(slice, first, first + sides)], np.float64)
