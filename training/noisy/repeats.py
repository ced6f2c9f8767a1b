"""Finds other shots of a frame's scene, as in a burst or a film, whatever their order or names."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from mfoe._util.arrays import Host
from mfoe.tasks.bursts import offset_between
from training.noisy.noise import Noise

MOST = 3  # shots for each frame. Their mean has a third of the noise.
THUMBNAIL, LEAST_CORRELATION = 16, 0.8  # its side, and how alike two must be to be compared
# Two shots are compared between these widths of a Gaussian, where their noise is about as large as
# a denoiser's error. From 1 to 3, one retina in OCT passed for another.
SCALES, WINDOW = (2, 16), 12  # and the power of their difference is averaged over this width
STILL = 2.5  # that power over the noise's, below which nothing has moved
# Two electron micrographs with line noise had 2.3 times that power all over, and half of their
# denoised structure recurred.
MOST_OVERLOOKED, LEAST_RECURRING = 3, 0.3
# A good denoiser's residual is unrelated to its error. So two shots whose differences from it have
# this correlation share their noise, as copies do.
SHARED_NOISE = 0.2


def candidates(images: Sequence[Host], chosen: Sequence[int]) -> list[list[int]]:
    """Return, for each of the `chosen` images, the others that look most like it."""
    thumbnails = np.array([_thumbnail(image) for image in images])
    found = []
    for number in chosen:
        likeness = thumbnails @ thumbnails[number]
        alike = np.argsort(-likeness, kind="stable")[: (likeness > LEAST_CORRELATION).sum()]
        others = (int(n) for n in alike if n != number and images[n].shape == images[number].shape)
        found.append([n for n, _ in zip(others, range(MOST), strict=False)])
    return found


def combined(
    y: Host, x: Host, measured: Host, noise: Noise, shots: Sequence[Host], rng: np.random.Generator
) -> tuple[Host, Host]:
    """Return the mean of the `shots` that repeat the scene of `y`, and marks of where there is one.

    `x` is y denoised. In a shot, NaN is unmeasured.
    """
    total, count = np.zeros_like(y), np.zeros(y.shape[1:], np.float32)
    if not shots:
        return total, count > 0
    variance = _smoothed((noise.deviations(x) ** 2).mean(axis=0), WINDOW)
    expected = 2 * variance * np.mean(_local_power(noise.draw(x, rng)) / variance)
    structure = _structure(x, measured)
    for shot in shots:
        missing = np.isnan(shot)
        moved, inside = _registered(y, np.where(missing, x, shot), missing.max(axis=0))
        if not (both := measured & inside).any():
            continue
        # What differs where the scene is blankest is noise, though a denoiser may have kept it.
        excess, busy = _local_power(moved - y) / expected, _local_power((x + moved) / 2)
        blank = both & (busy <= np.quantile(busy[both], 0.25))
        still = both & (excess < STILL * np.clip(np.median(excess[blank]), 1, MOST_OVERLOOKED))
        # Any two scenes are still where both are blank, so what recurs must be still too.
        recurring = (structure * _structure(moved, measured)).sum(axis=0)
        same = recurring[still].sum() > max(
            recurring[both].sum() / 2, LEAST_RECURRING * np.sum(structure**2)
        )
        if same and _correlation(still * (y - x), still * (moved - x)) < SHARED_NOISE:
            total, count = total + still * moved, count + still
    return total / count.clip(1), count > 0


def _thumbnail(image: Host) -> Host:
    small = np.nan_to_num(image, nan=float(np.nanmean(image))).mean(axis=0, dtype=float)
    for axis, side in enumerate(small.shape):
        edges = np.linspace(0, side, THUMBNAIL + 1).astype(int)
        small = np.add.reduceat(small, edges[:-1], axis) / np.expand_dims(np.diff(edges), 1 - axis)
    small -= small.mean()
    return np.asarray(small.ravel() / (np.linalg.norm(small) or 1))


def _registered(y: Host, shot: Host, missing: Host) -> tuple[Host, Host]:
    """Return the shot at y's place and brightness, and marks of where it was measured."""
    offset = offset_between(y.mean(axis=0), shot.mean(axis=0))
    # By its spectrum, as interpolation would blur it. The mirror keeps the edges from ringing.
    margin, (height, width) = WINDOW + int(np.abs(offset).max()), shot.shape[1:]
    margins = [(margin, fft.next_fast_len(n + 2 * margin) - n - margin) for n in (height, width)]
    spectrum = fft.fft2(np.pad(shot.astype(np.float32), [(0, 0), *margins], "reflect"))
    moved = fft.ifft2(ndimage.fourier_shift(spectrum, (0, *-offset))).real
    moved = moved[:, margin : margin + height, margin : margin + width]
    inside = ndimage.shift(~missing, np.rint(-offset), order=0)
    a, b = (_smoothed(u, WINDOW / 3)[:, inside] for u in (y, moved))
    (mean, scale), (own_mean, own_scale) = ((u.mean(axis=1), u.std(axis=1)) for u in (a, b))
    gain = (scale / np.maximum(own_scale, 1e-12))[:, None, None]
    return gain * (moved - own_mean[:, None, None]) + mean[:, None, None], inside


def _structure(image: Host, measured: Host) -> Host:
    """Return the detail without the edges of a mask, which other scenes have too."""
    around = _smoothed(image * measured, WINDOW) / _smoothed(1.0 * measured, WINDOW).clip(1e-3)
    return np.asarray(measured * _band_passed(np.where(measured, image, around)))


def _local_power(image: Host) -> Host:
    return _smoothed((_band_passed(image) ** 2).mean(axis=0), WINDOW)


def _band_passed(image: Host) -> Host:
    return np.asarray(_smoothed(image, SCALES[0]) - _smoothed(image, SCALES[1]))


def _smoothed(image: Host, width: float) -> Host:
    """Apply a Gaussian by the cosine transform, whose cost does not grow with the width."""
    down, across = (
        np.exp(-((np.pi * width * np.arange(n) / n) ** 2) / 2) for n in image.shape[-2:]
    )
    spectrum = fft.dctn(image, axes=(-2, -1)) * np.outer(down, across).astype(np.float32)
    return np.asarray(fft.idctn(spectrum, axes=(-2, -1)))


def _correlation(a: Host, b: Host) -> float:
    return float(np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) or 1))
