"""Estimates of the noise in an image, from the fine detail of its flattest blocks.

Blocks are chosen by their low DCT frequencies and measured on their high ones. For white noise the
two are independent, so the choice avoids texture without favouring blocks of little noise.
"""

import math

import numpy as np

from mfoe._util.arrays import Array, like, namespace

BLOCK = 8
MAX_BLOCKS = 20_000
# Bands of the sum of the two DCT indices, as shares of its largest value: 8 to 14, and 2 to 3.
FINE, COARSE = (0.57, 1.0), (0.1, 0.25)


def block_statistics(image: Array, band: tuple[float, float] = FINE) -> tuple[Array, Array, Array]:
    """Return sampled blocks' means, and their energy per coefficient outside and inside `band`.

    `image` is real, and leading axes are pooled. Constant blocks are left out, as they are
    saturated or masked and say nothing of the noise.
    """
    xp = namespace(image)
    sides = [min(BLOCK, side) for side in image.shape[-2:]]
    stride = max(2, math.ceil(math.sqrt(math.prod(image.shape) / MAX_BLOCKS)))
    rows, columns = (
        (np.arange(0, length - side + 1, stride)[:, None] + np.arange(side)).ravel()
        for length, side in zip(image.shape[-2:], sides, strict=True)
    )
    picked = xp.take(image, like(rows, image, xp.int64), axis=image.ndim - 2)
    picked = xp.take(picked, like(columns, image, xp.int64), axis=image.ndim - 1)
    picked = xp.reshape(picked, (-1, sides[0], len(columns) // sides[1], sides[1]))
    blocks = xp.reshape(xp.permute_dims(picked, (0, 2, 1, 3)), (-1, *sides))
    # Single precision could neither square the smallest units nor the largest.
    blocks = xp.astype(blocks, xp.float64)
    means = xp.mean(blocks, axis=(1, 2))
    down, across = (like(_dct_matrix(side), blocks) for side in sides)
    energy = (down @ (blocks - blocks[:, :1, :1]) @ across.T) ** 2

    frequency = np.add.outer(*(np.arange(side) for side in sides))
    measured = (frequency > band[0] * frequency.max()) & (frequency <= band[1] * frequency.max())
    outside, inside = (
        xp.sum(energy * like(part / max(part.sum(), 1), energy), axis=(1, 2))
        for part in (~measured & (frequency > 0), measured)
    )
    varied = outside + inside > 0
    return means[varied], outside[varied], inside[varied]


def estimate_noise(image: Array) -> float:
    """Return the standard deviation of white noise in a real image. Leading axes are pooled."""
    xp = namespace(image)
    _, coarse, fine = block_statistics(image)
    if coarse.shape[0] == 0:
        return 0.0
    kept = min(coarse.shape[0], max(coarse.shape[0] // 20, 300))
    return math.sqrt(float(xp.mean(xp.take(fine, xp.argsort(coarse)[:kept]))))


def correlated_noise(image: Array) -> tuple[float, float] | None:
    """Return the variance of noise that neighbours share, and its power at low frequencies.

    Such noise, as from resampling or demosaicing, is much stronger at low frequencies than at high
    ones. Unlike detail, it is so in all the flatter blocks alike. Return None if it is not there.
    """
    xp = namespace(image)
    _, others, coarse = block_statistics(image, COARSE)
    blocks, order = others.shape[0], xp.argsort(others)
    if blocks < 500:
        return None
    flattest, flat = order[: blocks // 10], order[blocks // 10 : blocks // 2]
    power, nearby = (float(xp.mean(xp.take(coarse, part))) for part in (flattest, flat))
    if nearby > 1.5 * power or power < 4 * estimate_noise(image) ** 2:
        return None
    share = 7 / 63  # of a block's coefficients, in the coarse band
    return share * power + (1 - share) * float(xp.mean(xp.take(others, flat))), power


def _dct_matrix(size: int) -> Array:
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
