"""What can be done along the readout, the one axis of k-space that is sampled in full."""

import numpy as np

from mfoe._util.arrays import Array, Host

# Samples this close to the end of a partial echo are spoiled when its rate is lowered.
GUARD = 2


def to_positions(kspace: Array, axis: int) -> Array:
    """Transform one axis of centred k-space, which cuts a volume into independent slices."""
    images = np.fft.ifft(np.fft.ifftshift(kspace, axis), axis=axis, norm="ortho")
    return np.fft.fftshift(images, axis)


def without_oversampling(lines: Host, taken: Host, side: int) -> Host:
    """Narrow the field of view along the last axis to `side`. `taken` marks the samples of it."""
    full = lines.shape[-1]
    if side >= full:
        return lines
    images = middle(to_positions(lines, -1), (side,))
    lines = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(images, -1), norm="ortho"), -1)
    if taken.all():
        return lines
    places = (np.arange(side) - side // 2) * full / side + full // 2
    first, last = np.flatnonzero(taken)[[0, -1]]
    return lines * (
        (places >= first + GUARD * (first > 0)) & (places <= last - GUARD * (last < full - 1))
    )


def middle(images: Array, shape: tuple[int, ...]) -> Array:
    """Crop the last axes about their centres."""
    sides = zip(images.shape[-len(shape) :], shape, strict=True)
    return images[..., *(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in sides)]
