"""Detects Cartesian k-space whose `fftshift` convention is not the stated one."""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, fetch, namespace, to_host
from mfoe._util.constants import constant
from mfoe.operators.fourier import transform

LEAST_SIDE = 16
MOST_PLANES = 32  # of the coils and the batch, that are looked at
# Factors by which a wrong image's middle is darker than its rim, or its seam sharper than an edge.
DARKER, SHARPER = 10.0, 2.5


def detect_fftshift(y: Array, mask: Host, sampled: Array, centered: bool) -> str | None:
    """Return what looks shifted, and the remedy; or None. `sampled` is the mask on y's device."""
    xp, shape = namespace(y), mask.shape
    planes = xp.reshape(y, (-1, *shape))
    if min(shape[-2:]) < LEAST_SIDE or planes.shape[0] == 0:
        return None
    here, there = fetch(
        *(xp.sum(xp.abs(_around(planes, shape, at, 2)) ** 2) for at in (centered, not centered))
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
    if here > 10 * there and _is_split(planes, sampled, centered):
        return (
            "k-space looks shifted the other way in the image domain: the object will come out "
            "split among the corners, and np.fft.fftshift of the result mends that. Centred "
            "k-space is fftshift(fft2(ifftshift(x))), not fftshift(fft2(x)); any other is fft2(x)"
        )
    return None


def _around(k: Array, shape: tuple[int, ...], centered: bool, reach: int) -> Array:
    """Return the samples within `reach` of the centre of k-space, or of its corners."""
    xp = namespace(k)
    for axis, n in enumerate(shape, start=k.ndim - len(shape)):
        k = xp.take(k, constant(k, _near, n, centered, reach, dtype=xp.int64), axis=axis)
    return xp.astype(k, xp.complex128)


def _near(side: int, centered: bool, reach: int) -> Host:
    steps = np.arange(-reach, reach + 1) if side >= LEAST_SIDE else np.arange(side)
    return (steps + side // 2 * centered) % side


def _is_split(planes: Array, mask: Array, centered: bool) -> bool:
    """Tell whether the image's rim runs through its middle.

    Around an object, the rim is dark. Where the object fills the frame, opposite sides differ, so
    they meet in a seam.
    """
    xp, axes = namespace(planes), tuple(range(1, planes.ndim))
    some = planes[:: math.ceil(planes.shape[0] / MOST_PLANES), ...]
    images = transform("ifftn", xp.where(mask, some, 0j), axes=axes, norm="ortho")
    images = xp.sqrt(xp.sum(xp.astype(xp.abs(images), xp.float64) ** 2, axis=0))
    images = xp.fft.fftshift(images) if centered else images
    profiles, sides = [], [n for n in mask.shape if n >= LEAST_SIDE]
    for axis, n in enumerate(mask.shape):
        if n >= LEAST_SIDE:
            lines = xp.reshape(xp.moveaxis(images, axis, 0), (n, -1))
            pair = xp.stack([lines, lines - xp.roll(lines, 1, axis=0)])
            profiles.append(xp.mean(pair**2, axis=2))
    fetched = np.split(to_host(xp.concat(profiles, axis=1)), np.cumsum(sides)[:-1], axis=1)
    darker, sharper = [], []
    for n, (power, steps) in zip(sides, fetched, strict=True):
        power, steps = (v + 1e-6 * power.max() + 1e-300 for v in (power, steps))
        middle = [n // 2 - 1, n // 2, (n + 1) // 2]
        darker.append(power[[-1, 0]].mean() / power[middle].mean())
        sharper.append(steps[middle[1:]].max() / max(steps[0], np.quantile(steps, 0.9)))
    dark = min(darker) > 0.7 and max(darker) > DARKER
    return bool(dark or (min(sharper) > 1 and math.prod(sharper) > SHARPER ** len(sharper)))
