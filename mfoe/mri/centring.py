"""Cartesian k-space that has its zero frequency first, as `fft2` puts it."""

import numpy as np

from mfoe._util.arrays import Array
from mfoe.tasks.arrays import to_device_of, to_numpy
from mfoe.tasks.wild import FEW


def is_in_corners(kspace: Array) -> bool:
    """Tell whether that holds for (coils, *grid)."""
    sizes = to_numpy(np.abs(np.where(np.isnan(kspace), 0, kspace)).max(axis=0)).astype(np.float64)
    middle = tuple(slice(3 * n // 8, n - 3 * n // 8) for n in sizes.shape)
    powers = np.sort([np.ravel(a[middle]) ** 2 for a in (np.fft.fftshift(sizes), sizes)])
    # The largest few may be spikes, and only decide where the rest does not.
    corners, centre = powers[:, : int((1 - FEW / 4) * powers.shape[1])].sum(axis=1)
    if max(corners, centre) <= 2 * min(corners, centre):
        corners, centre = powers.sum(axis=1)
        return bool(corners > 10 * centre)
    return bool(corners > centre and (corners > 10 * centre or powers[0].sum() > 10 * centre))


def centred(kspace: Array) -> Array:
    """Turn ``fft2(x)`` into ``fftshift(fft2(ifftshift(x)))``."""
    ramps = [np.exp(2j * np.pi * np.arange(n) * (n // 2) / n) for n in kspace.shape[-2:]]
    return np.fft.fftshift(
        kspace * to_device_of(np.outer(*ramps).astype(kspace.dtype), kspace), axes=(-2, -1)
    )
