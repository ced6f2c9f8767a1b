"""The error of a PSF, which shows at the frequencies that it suppresses and the true one does not.

No prior can predict a held-out band of frequencies, but a smooth spectrum can. So Whittle's
likelihood fits |Y|^2 = (|K|^2 + e^2) S + s^2, with K the PSF's spectrum and S the scene's.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe.operators.fourier import half_spectra, real_images

MOST_PIXELS, MOST_FREQUENCIES, LEAST_FREQUENCIES = 1 << 19, 12_000, 400
BAND = 0.02, 0.5  # in cycles a pixel
# The gain in log-likelihood that a scene gives by chance, since its spectrum is not quite smooth.
CHANCE = 25.0
STEPS = 25


def psf_error(y: Array, psf: Host, noise: float) -> float:
    """Return the deviation of the white noise that is as strong as e^2 S, at a typical frequency.

    `y` has a first axis of channels, and `noise` is a guess at s.
    """
    power, gains, frequencies, unit = _spectra(y, psf)
    if power.size < LEAST_FREQUENCIES or not power.all():
        return 0.0
    radius = np.linalg.norm(frequencies, axis=1)
    basis = _smooth_functions(frequencies / radius[:, None], np.log(radius / 0.15))
    floor = max((noise / unit) ** 2, 1e-3 * float(np.quantile(power, 0.1)))
    seen = gains / (gains + 1e-3)
    shape = np.linalg.lstsq(basis * seen[:, None], seen * np.log(power / (gains + 1e-3)))[0]
    exact, first = _fitted(power, gains, basis, np.r_[-60, math.log(floor), shape])
    inexact, best = _fitted(power, gains, basis, np.r_[-7, first[1:]])
    if exact - inexact <= CHANCE:
        return 0.0
    variance = math.exp(best[0] + np.average(basis @ best[2:], weights=radius ** (1 - psf.ndim)))
    return unit * math.sqrt(variance * (1 - CHANCE / (exact - inexact)))


def _spectra(y: Array, psf: Host) -> tuple[Host, Host, Host, float]:
    """Return |Y|^2 and |K|^2 at some frequencies, those frequencies, and the unit of Y."""
    from scipy.fft import prev_fast_len

    xp, sides = namespace(y), list(y.shape[1:])
    while math.prod(sides) > MOST_PIXELS:
        sides[int(np.argmax(sides))] //= 2
    grid = tuple(prev_fast_len(side, real=True) for side in sides)
    # The window keeps the frame from leaking into the zeros of K. It blurs |K|^2 too.
    tapers = [np.sin(np.pi * (np.arange(side) + 0.5) / side) for side in grid]
    tapers = [taper / math.sqrt(np.mean(taper**2)) for taper in tapers]
    lags = [np.fft.irfft(np.abs(np.fft.rfft(t)) ** 2, len(t)) / len(t) for t in tapers]
    taps = np.zeros(grid, np.float32)
    kernel = psf[_middle(psf.shape, grid)] / np.abs(psf).sum()
    taps[tuple(map(slice, kernel.shape))] = kernel
    correlation = real_images(np.abs(half_spectra(taps, grid)) ** 2 + np.complex64(0), grid, grid)
    gains = half_spectra(correlation * math.prod(np.ix_(*lags)), grid).real.clip(0)

    axes = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    radius = np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))
    picks = np.flatnonzero((radius > BAND[0]) & (radius < BAND[1]))
    # Under the window, neighbouring frequencies tell nearly the same.
    count = min(len(picks) // 2, MOST_FREQUENCIES)
    picks = np.sort(np.random.default_rng(0).choice(picks, count, replace=False))
    places = np.unravel_index(picks, radius.shape)
    frequencies = np.column_stack([axis[i] for axis, i in zip(axes, places, strict=True)])

    part = xp.astype(y[:, *_middle(y.shape[1:], grid)], xp.float64)
    part = part - xp.mean(part, axis=tuple(range(1, y.ndim)), keepdims=True)
    unit = float(xp.max(xp.abs(part))) or 1.0
    spectra = half_spectra(part * like(math.prod(np.ix_(*tapers)) / unit, part), grid)
    spectra = xp.take(xp.reshape(spectra, (y.shape[0], -1)), like(picks, y, xp.int64), axis=1)
    power = to_host(xp.mean(xp.abs(spectra) ** 2, axis=0)) / math.prod(grid)
    return power, gains.ravel()[picks], frequencies, unit


def _middle(shape: tuple[int, ...], most: tuple[int, ...]) -> tuple[slice, ...]:
    starts = [max(side - n, 0) // 2 for side, n in zip(shape, most, strict=True)]
    return tuple(slice(a, min(a + n, side)) for a, n, side in zip(starts, most, shape, strict=True))


def _smooth_functions(directions: Host, log_radius: Host) -> Host:
    """Return columns for log S: a power law that may bend, and differ between directions."""
    columns = [log_radius**2, log_radius**3]
    for axes in combinations_with_replacement(range(directions.shape[1]), 4):
        angular = directions[:, axes].prod(axis=1)
        columns += angular, angular * log_radius
    return np.column_stack(columns)


def _fitted(power: Host, gains: Host, basis: Host, start: Host) -> tuple[float, Host]:
    """Return the least negative log-likelihood, and log e^2, log s^2 and the weights of log S."""

    def evaluate(p: Host) -> tuple[float, Host, Host]:
        scene = np.exp((basis @ p[2:]).clip(-60, 60))
        parts = np.stack(
            [math.exp(p[0]) * scene, np.full_like(scene, math.exp(p[1])), gains * scene]
        )
        expected = parts.sum(axis=0)
        return float(np.sum(np.log(expected) + power / expected)), expected, parts / expected

    p, (value, expected, shares) = start, evaluate(start)
    for _ in range(STEPS):  # Fisher's scoring
        slopes = np.column_stack([shares[0], shares[1], (shares[0] + shares[2])[:, None] * basis])
        step = np.linalg.solve(
            slopes.T @ slopes + 0.1 * np.eye(len(p)), (power / expected - 1) @ slopes
        )
        step /= max(np.abs(step[:2]).max() / 2, 1)
        while (trial := evaluate(p + step))[0] > value + 1e-6:
            step /= 2
        gain, p, (value, expected, shares) = value - trial[0], p + step, trial
        if gain < 0.1:
            break
    return value, p
