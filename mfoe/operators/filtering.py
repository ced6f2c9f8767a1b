"""Shift-invariant filters: how to recognise one, and the noise that its stop band shows."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.constants import constant
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.fourier import half_spectra, radii, real_images, transform

BLUR_FAULTS = (
    "the PSF is too wide, flipped, on a background or not of this image; the blur varies across "
    "the frame; the boundary is not the one stated"
)
# Of the largest value: the rounding of a transform in single precision, and a clear mismatch.
ROUNDING, MISMATCH = 1e-6, 1e-3


def probed_psf(forward: Callable[[Host], Array], shape: tuple[int, ...]) -> Host | None:
    """Return the image of a point, if `forward` convolves with it away from the frame; or None.

    Only a PSF that has passed is fetched from the device.
    """
    middle, point = np.array(shape) // 2, np.zeros(shape)
    point[*middle] = 1
    response = forward(point)
    xp, sizes = namespace(response), abs(response)
    if not (peak := float(xp.max(sizes))):
        return None
    offsets = np.ix_(*(np.abs(np.arange(side) - side // 2) for side in shape))

    def extent(share: float) -> Host:
        bright = xp.astype(sizes > share * peak, sizes.dtype)
        return np.array([int(xp.max(bright * like(along, sizes))) for along in offsets])

    # The middle quarter of each side is left to compare on, and the core must not cross the frame.
    reach = extent(ROUNDING)
    frame = np.minimum(reach, 3 * np.array(shape) // 8)
    if (extent(0.01) > frame).any():
        return None
    # White noise is an impulse at every pixel, so it shows any place that is treated otherwise.
    image = np.random.default_rng(0).standard_normal(shape)
    shifted = like(np.fft.ifftshift(image), response)
    spectrum = half_spectra(shifted, shape) * half_spectra(response, shape)
    inside = tuple(slice(int(n), int(side - n)) for n, side in zip(frame, shape, strict=True))
    expected = real_images(spectrum, shape, shape)[inside]
    error = float(xp.max(abs(forward(image)[inside] - expected)))
    if error > MISMATCH * float(xp.max(abs(expected))):
        return None
    spans = zip(middle.tolist(), reach.tolist(), shape, strict=True)
    taps = to_host(response[tuple(slice(m - n, min(m + n + 1, side)) for m, n, side in spans)])
    taps = np.where(np.abs(taps) > ROUNDING * peak, taps, 0)
    return np.pad(taps, [(0, 1 - side % 2) for side in taps.shape])


def power_spectrum(taps: Host, grid: tuple[int, ...]) -> Host:
    """Return |OTF|^2 on the unshifted FFT grid of the given shape."""
    kernel = np.zeros(grid)
    places = (np.arange(n) % side for n, side in zip(taps.shape, grid, strict=True))
    np.add.at(kernel, np.ix_(*places), taps)
    half = np.abs(half_spectra(kernel, grid)) ** 2
    others = tuple(range(len(grid) - 1))
    rest = np.roll(np.flip(half[..., 1 : (grid[-1] + 1) // 2]), 1, axis=others)
    return np.concatenate([half, rest], axis=-1)


def noise_under_blur(y: Array, taps: Host, periodic: bool = False) -> float:
    """Return the deviation of white noise in a blurred image."""
    # What is left of the image can only raise either estimate.
    return min(estimate_noise(y), _noise_in_stop_band(y, taps, periodic))


def taper(side: int) -> Host:
    """Return half a sine wave, of mean square 1."""
    wave = np.sin(np.pi * (np.arange(side) + 0.5) / side)
    return np.asarray(wave / np.sqrt(np.mean(wave**2)))


@lru_cache(maxsize=2)
def _quietest(
    taps: bytes, sides: tuple[int, ...], grid: tuple[int, ...], count: int
) -> tuple[Host, Host]:
    """Return the flat indices at which |OTF / frequency|^2 is least, and its values there."""
    power = power_spectrum(np.frombuffer(taps).reshape(sides), grid)
    signal = (power / np.maximum(radii(grid), 1e-9) ** 2).ravel()
    # Rounding keeps the order of equal values from depending on the PSF's scale.
    ranks = np.round(signal / power.max(), 12)
    order = np.argsort(ranks, kind="stable")[:count].copy()
    return order, ranks[order]


def _quietest_places(*key: Any) -> Host:
    return _quietest(*key)[0]


def _noise_in_stop_band(y: Array, taps: Host, periodic: bool) -> float:
    """Fit noise + factor * |OTF / frequency|^2 to the power where that term is least."""
    from scipy.fft import prev_fast_len

    xp, shape, bands = namespace(y), tuple(y.shape[-taps.ndim :]), 8
    if not periodic:  # a few pixels less make the transforms several times as fast
        shape = tuple(prev_fast_len(side, real=True) for side in shape)
        y = y[tuple(map(slice, shape))]
    per_band = math.prod(shape) // (4 * bands)
    if per_band < 16:
        return math.inf
    key = taps.astype(float).tobytes(), taps.shape, shape, bands * per_band
    y = xp.astype(y, xp.float64)
    y = y - xp.mean(y)
    if not periodic:  # the jump at the frame would leak into every band
        for axis, side in enumerate(reversed(shape)):
            y = y * constant(y, taper, side)[(..., *(None,) * axis)]
    spectrum = transform(
        "fftn", xp.astype(y, xp.complex128), axes=tuple(range(-taps.ndim, 0)), norm="ortho"
    )
    spectrum = xp.reshape(spectrum, (-1,))
    chosen = xp.abs(xp.take(spectrum, constant(y, _quietest_places, *key, dtype=xp.int64))) ** 2
    powers = to_host(xp.mean(xp.reshape(chosen, (bands, -1)), axis=1))
    expected = _quietest(*key)[1].reshape(bands, -1).mean(axis=1)
    # Without a deep stop band the fit would reach too far beyond its points.
    if powers.min() == 0 or expected[0] >= 0.25 * expected[-1]:
        return float(powers[:2].mean()) ** 0.5
    weights = powers.min() / powers
    slope, floor = np.polyfit(expected / expected[-1], powers, 1, w=weights)
    return float(max(floor, 0) if slope > 0 else powers.mean()) ** 0.5
