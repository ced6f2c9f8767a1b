"""Tells when Cartesian k-space follows another convention of `fftshift` than it is said to."""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe.operators.fourier import transform

LEAST_SIDE = 16
MOST_PLANES = 32  # of the coils and the batch, that are looked at
# Factors by which a wrong image's middle is darker than its rim, or its seam sharper than an edge.
DARKER, SHARPER = 10.0, 2.5


def misplaced(y: Array, mask: Host, centered: bool) -> str | None:
    """Return what looks shifted, and the remedy; or None."""
    xp, shape = namespace(y), mask.shape
    planes = xp.reshape(y, (-1, *shape))
    if min(shape[-2:]) < LEAST_SIDE or planes.shape[0] == 0:
        return None
    here, there = (
        float(xp.sum(xp.abs(_around(planes, shape, where, 2)) ** 2))
        for where in (centered, not centered)
    )
    expected, found = ("centre", "corners") if centered else ("corners", "centre")
    if there > 10 * here:
        return (
            f"k-space looks shifted the other way: its energy is in the {found}, not the "
            f"{expected}; pass centered={not centered} to MRI, with a mask to match"
        )
    if _around(mask, shape, not centered, 1).all() and not _around(mask, shape, centered, 1).any():
        shift = "fftshift" if centered else "ifftshift"
        return (
            f"mask looks shifted the other way from k-space: it samples the {found} and "
            f"misses the {expected}; pass np.fft.{shift}(mask)"
        )
    if here > 10 * there and _is_split(planes, mask, centered):
        return (
            "k-space looks shifted the other way in the image domain: the object will come out "
            "split among the corners, and np.fft.fftshift of the result mends that. Centred "
            "k-space is fftshift(fft2(ifftshift(x))), not fftshift(fft2(x)); any other is fft2(x)"
        )
    return None


def is_in_corners(kspace: Host) -> bool:
    """Tell whether (coils, *grid) has its zero frequency first, as `fft2` puts it."""
    power = np.sum(np.abs(kspace).astype(np.float64) ** 2, axis=0)
    middle = tuple(slice(3 * n // 8, n - 3 * n // 8) for n in power.shape)
    return bool(np.fft.fftshift(power)[middle].sum() > 10 * power[middle].sum())


def centred(kspace: Array) -> Array:
    """Turn ``fft2(x)`` into ``fftshift(fft2(ifftshift(x)))``."""
    ramps = [np.exp(2j * np.pi * np.arange(n) * (n // 2) / n) for n in kspace.shape[-2:]]
    return np.fft.fftshift(kspace * np.outer(*ramps).astype(kspace.dtype), axes=(-2, -1))


def _around(k: Array, shape: tuple[int, ...], centered: bool, reach: int) -> Array:
    """Return the samples within `reach` of the centre of k-space, or of its corners."""
    xp = namespace(k)
    for axis, n in enumerate(shape, start=k.ndim - len(shape)):
        steps = np.arange(-reach, reach + 1) if n >= LEAST_SIDE else np.arange(n)
        k = xp.take(k, like((steps + n // 2 * centered) % n, k, xp.int64), axis=axis)
    return xp.astype(k, xp.complex128)


def _is_split(planes: Array, mask: Host, centered: bool) -> bool:
    """Tell whether the image's rim runs through its middle.

    Around an object, the rim is dark. Where the object fills the frame, opposite sides differ, so
    they meet in a seam.
    """
    xp, axes = namespace(planes), tuple(range(1, planes.ndim))
    some = planes[:: math.ceil(planes.shape[0] / MOST_PLANES), ...]
    images = transform("ifftn", some * like(mask, some), axes=axes, norm="ortho")
    images = xp.sqrt(xp.sum(xp.astype(xp.abs(images), xp.float64) ** 2, axis=0))
    images = xp.fft.fftshift(images) if centered else images
    darker, sharper = [], []
    for axis, n in enumerate(mask.shape):
        if n < LEAST_SIDE:
            continue
        lines = xp.reshape(xp.moveaxis(images, axis, 0), (n, -1))
        power = to_host(xp.mean(lines**2, axis=1))
        steps = to_host(xp.mean((lines - xp.roll(lines, 1, axis=0)) ** 2, axis=1))
        power, steps = (v + 1e-6 * power.max() + 1e-300 for v in (power, steps))
        middle = [n // 2 - 1, n // 2, (n + 1) // 2]
        darker.append(power[[-1, 0]].mean() / power[middle].mean())
        sharper.append(steps[middle[1:]].max() / max(steps[0], np.quantile(steps, 0.9)))
    dark = min(darker) > 0.7 and max(darker) > DARKER
    return bool(dark or (min(sharper) > 1 and math.prod(sharper) > SHARPER ** len(sharper)))
