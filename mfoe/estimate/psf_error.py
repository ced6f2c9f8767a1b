"""The error of a PSF, which shows at the frequencies that it suppresses and the true one does not.

No prior can predict a held-out band of frequencies, but a smooth spectrum can. So Whittle's
likelihood fits |Y|^2 = (|K|^2 + e^2) S + s^2, with K the PSF's spectrum and S the scene's.
"""

import math
from dataclasses import dataclass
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

    `y` is a `window` with a first axis of channels, and `noise` is a guess at s.
    """
    if (found := BlurredSpectrum.of(y, psf, BAND)) is None:
        return 0.0
    power, gains, basis = found.power, found.gains, found.basis
    floor = max((noise / found.unit) ** 2, 1e-3 * float(np.quantile(power, 0.1)))
    exact, first, _ = _maximise_likelihood(
        power, gains, basis, np.r_[-60, math.log(floor), found.scene()]
    )
    inexact, best, _ = _maximise_likelihood(power, gains, basis, np.r_[-7, first[1:]])
    if exact - inexact <= CHANCE:
        return 0.0
    typical = np.average(basis @ best[2:], weights=found.radius ** (1 - psf.ndim))
    return found.unit * math.sqrt(math.exp(best[0] + typical) * (1 - CHANCE / (exact - inexact)))


@dataclass(frozen=True)
class BlurredSpectrum:
    """A blurred image at some frequencies."""

    power: Host  #: |Y|^2, with Y counted in `unit`
    gains: Host  #: |K|^2
    radius: Host
    basis: Host  #: of log S
    unit: float

    @classmethod
    def of(cls, y: Array, psf: Host, band: tuple[float, float]) -> "BlurredSpectrum | None":
        """Return that of a `window`, unless it is too small or blank."""
        power, gains, frequencies, unit = _spectra(y, psf, band)
        if power.size < LEAST_FREQUENCIES or not power.all():
            return None
        radius = np.linalg.norm(frequencies, axis=1)
        basis = _smooth_functions(frequencies / radius[:, None], np.log(radius / 0.15))
        return cls(power, gains, radius, basis, unit)

    def scene(self) -> Host:
        """Return a guess at the weights of log S."""
        seen, sharp = self.gains / (self.gains + 1e-3), np.log(self.power / (self.gains + 1e-3))
        return np.asarray(np.linalg.lstsq(self.basis * seen[:, None], seen * sharp)[0])

    def inexact(self, variance: float) -> Host:
        """Return the |Y|^2 that the best fit expects, from a guess at s^2."""
        start = np.r_[-7, math.log(variance), self.scene()]
        return _maximise_likelihood(self.power, self.gains, self.basis, start)[2]


def window(shape: tuple[int, ...], around: tuple[int, ...] | None = None) -> tuple[slice, ...]:
    """Return the part of an image that is enough to measure on, by default in its middle."""
    from scipy.fft import prev_fast_len

    sides = list(shape)
    while math.prod(sides) > MOST_PIXELS:
        sides[int(np.argmax(sides))] //= 2
    grid = tuple(prev_fast_len(side, real=True) for side in sides)
    if around is None:
        return _middle(shape, grid)
    starts = np.clip(np.subtract(around, np.array(grid) // 2), 0, np.subtract(shape, grid)).tolist()
    return tuple(slice(start, start + n) for start, n in zip(starts, grid, strict=True))


def tapers(grid: tuple[int, ...]) -> list[Host]:
    """Return what keeps each axis's ends from leaking into the zeros of K. It blurs |K|^2 too."""
    sines = [np.sin(np.pi * (np.arange(side) + 0.5) / side) for side in grid]
    return [sine / math.sqrt(np.mean(sine**2)) for sine in sines]


def _spectra(y: Array, psf: Host, band: tuple[float, float]) -> tuple[Host, Host, Host, float]:
    """Return |Y|^2 and |K|^2 at some frequencies, those frequencies, and the unit of Y."""
    xp, grid = namespace(y), tuple(y.shape[1:])
    lags = [np.fft.irfft(np.abs(np.fft.rfft(t)) ** 2, len(t)) / len(t) for t in tapers(grid)]
    taps = np.zeros(grid, np.float32)
    kernel = psf[_middle(psf.shape, grid)] / np.abs(psf).sum()
    taps[tuple(map(slice, kernel.shape))] = kernel
    correlation = real_images(np.abs(half_spectra(taps, grid)) ** 2 + np.complex64(0), grid, grid)
    gains = half_spectra(correlation * math.prod(np.ix_(*lags)), grid).real.clip(0)

    axes = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    radius = np.sqrt(sum(axis**2 for axis in np.ix_(*axes)))
    picks = np.flatnonzero((radius > band[0]) & (radius < band[1]))
    # Under the window, neighbouring frequencies tell nearly the same.
    count = min(len(picks) // 2, MOST_FREQUENCIES)
    picks = np.sort(np.random.default_rng(0).choice(picks, count, replace=False))
    places = np.unravel_index(picks, radius.shape)
    frequencies = np.column_stack([axis[i] for axis, i in zip(axes, places, strict=True)])

    part = xp.astype(y, xp.float64)
    part = part - xp.mean(part, axis=tuple(range(1, y.ndim)), keepdims=True)
    unit = float(xp.max(xp.abs(part))) or 1.0
    spectra = half_spectra(part * like(math.prod(np.ix_(*tapers(grid))) / unit, part), grid)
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


def _maximise_likelihood(
    power: Host, gains: Host, basis: Host, start: Host
) -> tuple[float, Host, Host]:
    """Return the least negative log-likelihood; log e^2, log s^2 and S's weights; and the fit."""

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
    return value, p, expected
