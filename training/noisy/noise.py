"""The noise of one frame, measured well enough to draw more of it.

A denoiser's residual r lacks the part of the noise n that the denoiser keeps. If that is J n, and
the denoiser is near the best one, the noise's covariance is that of r with r plus that of n with
J n. That is solved by iteration. Arrays have the axes (channels, height, width).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft

from mfoe._util.arrays import Host

#: The lags, in pixels, that the iteration keeps. Beyond them it would drift, as there J is near 1.
#: The last round keeps all up to `FAR`, for the blotches and lines that a denoiser does remove.
NEAR, FAR = 2, 15
ROUNDS, LEVELS = 3, 12  # of the iteration; and of brightness, each with its own deviation
NUDGE = 0.1  # the share of a draw of noise by which a denoiser is differentiated
SIDE = 2 * FAR + 2


@dataclass(frozen=True)
class Noise:
    """Gaussian noise with a spectrum, whose deviation depends on the brightness."""

    brightness: Host  #: (channels, `LEVELS`), increasing
    deviation: Host  #: likewise
    kernel: Host  #: (channels, channels, `SIDE`, `SIDE`), which shapes white noise

    @classmethod
    def measure(
        cls, y: Host, x: Host, denoise: Callable[[Host], Host], measured: Host, rng: Generator
    ) -> "Noise":
        """Return the noise of `y`, which `denoise` turns into `x`, over its `measured` pixels."""
        groups = [
            np.array_split(np.flatnonzero(measured)[np.argsort(plane[measured])], LEVELS)
            for plane in x
        ]

        def by_brightness(a: Host) -> Host:
            return np.array([[a[c].flat[i].mean() for i in own] for c, own in enumerate(groups)])

        residual, brightness = y - x, by_brightness(x)
        drawn = kept = np.zeros_like(y)
        for reach in (*(NEAR,) * ROUNDS, FAR):
            variance = by_brightness(residual**2) + by_brightness(drawn * kept).clip(0)
            deviation = np.sqrt(variance.clip(1e-4 * variance.max()))
            r, n, j = (
                a * measured / _lookup(x, brightness, deviation) for a in (residual, drawn, kept)
            )
            covariance = (_covariance(r, r) + _covariance(n, j)) / measured.mean()
            noise = cls(brightness, deviation, _square_root(covariance * _window(reach)))
            if reach == NEAR:
                drawn = noise.draw(x, rng)
                kept = response(denoise, y, x, drawn)
        return noise

    def draw(self, x: Host, rng: Generator) -> Host:
        """Return new noise for the clean image `x`."""
        sides = [fft.next_fast_len(side + SIDE, real=True) for side in x.shape[1:]]
        white = fft.rfft2(rng.standard_normal((len(x), *sides), np.float32))
        shaped = fft.irfft2((fft.rfft2(self.kernel, sides) * white).sum(axis=1), sides)
        return np.asarray(shaped[:, : x.shape[1], : x.shape[2]] * self.deviations(x))

    def deviations(self, x: Host) -> Host:
        """Return the deviation at each pixel of `x`."""
        return _lookup(x, self.brightness, self.deviation)


def response(denoise: Callable[[Host], Host], y: Host, x: Host, drawn: Host) -> Host:
    """Return what `denoise`, which turns `y` into `x`, keeps of a little more noise."""
    return (denoise(y + NUDGE * drawn) - x) / NUDGE


def _lookup(x: Host, brightness: Host, deviation: Host) -> Host:
    return np.array(list(map(np.interp, x, brightness, deviation)), np.float32)


def _covariance(a: Host, b: Host) -> Host:
    """Return that of each channel with each, at lags in the order of an FFT of `SIDE`."""
    first, second = (fft.rfft2(u - u.mean(axis=(1, 2), keepdims=True)) for u in (a, b))
    whole = fft.irfft2(first[:, None] * second.conj(), a.shape[1:]) / a[0].size
    lags = fft.fftfreq(SIDE, 1 / SIDE).astype(int)
    return np.asarray(whole[:, :, lags[:, None], lags])


def _window(reach: int) -> Host:
    """Keep the lags up to `NEAR` whole, and taper the rest off towards `reach`."""
    lags = np.abs(fft.fftfreq(SIDE, 1 / SIDE))
    taper = np.interp(lags, [NEAR, reach + 1], [1, 0])
    return np.outer(taper, taper)


def _square_root(covariance: Host) -> Host:
    spectrum = np.moveaxis(fft.rfft2(covariance), (0, 1), (2, 3))
    values, vectors = np.linalg.eigh((spectrum + spectrum.conj().mT) / 2)
    root = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.conj().mT
    kernel = fft.irfft2(np.moveaxis(root, (2, 3), (0, 1)))
    return np.asarray(fft.fftshift(kernel, (2, 3)), np.float32)
