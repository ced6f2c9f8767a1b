"""Small blocks of an image and their DCT spectra, from which noise levels are estimated.

Blocks are chosen by some of their DCT coefficients and measured on others. For noise the two are
nearly independent, so the choice avoids texture without favouring blocks of little noise.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfoe._util.arrays import Array, Host, like, namespace

# Of the sum of the two DCT indices, as shares of its largest value: 8 to 14 in a block of 8x8.
FINE = 0.57, 1.0
FEWEST = 300  # flat blocks that a power is measured in
# Texture raises the level of training volumes by 5% at most. A far lower one across the slices
# says that they share their noise, as repeated frames do.
LEAST_UNSHARED = 0.85


@dataclass(frozen=True)
class Blocks:
    """Samples of a real image, whose leading axes are pooled. None of them is constant."""

    means: Array
    energy: Array  #: (blocks, coefficients)
    frequency: Host  #: of each coefficient, as a share of the highest
    #: Whether a block has a noiseless part: padding, a border, a wedge, or a clipped value.
    spoiled: Array
    #: Whether nothing spoils it but the image's least value, which counts often have.
    dark: Array

    @classmethod
    def of(cls, image: Array, side: int = 8, most: int = 20_000) -> "Blocks":
        """Take about `most` blocks at even steps."""
        xp = namespace(image)
        return cls.from_samples(sample(image, side, most), xp.min(image), xp.max(image))

    @classmethod
    def from_samples(cls, blocks: Array, least: Array, greatest: Array) -> "Blocks":
        """Describe the blocks that `sample` took, given the range of the image."""
        xp, (count, height, width) = namespace(blocks), blocks.shape
        pixels = xp.reshape(blocks, (count, -1))
        lowest, highest = xp.min(pixels, axis=1), xp.max(pixels, axis=1)
        # The least or the greatest value is a limit if it stands twice in one block.
        low, high = (
            (ends == limit) & xp.any(_count(pixels[ends == limit] == limit) > 1)
            for ends, limit in ((lowest, least), (highest, greatest))
        )
        even = xp.zeros_like(low)
        if min(height, width) >= 8:
            for lines in blocks, xp.matrix_transpose(blocks):
                even = even | _has_constant_line(lines)
        # Single precision could neither square the smallest units nor the largest.
        values = xp.astype(blocks, xp.float64)
        energy = xp.reshape(spectra(values), (count, -1)) ** 2
        frequency = np.add.outer(np.arange(height), np.arange(width)).ravel()
        means = xp.mean(values, axis=(1, 2))
        found = cls(
            means, energy, frequency / max(frequency.max(), 1), even | low | high, low & ~high
        )
        return found.only(highest > lowest)

    def __len__(self) -> int:
        return int(self.means.shape[0])

    def only(self, kept: Array) -> "Blocks":
        """Return the blocks for which `kept` is true."""
        if bool(namespace(kept).all(kept)):
            return self
        means, energy, spoiled, dark = (
            values[kept] for values in (self.means, self.energy, self.spoiled, self.dark)
        )
        return replace(self, means=means, energy=energy, spoiled=spoiled, dark=dark)

    def intact(self) -> "Blocks":
        """Return the blocks with noise in every pixel, or all if hardly any has."""
        intact = self.only(~self.spoiled)
        return intact if len(intact) >= max(0.03 * len(self), 10) else self

    def within(self, band: tuple[float, float]) -> Host:
        """Tell which coefficients lie in a band of `frequency`."""
        return (self.frequency > band[0]) & (self.frequency <= band[1])

    def power(self, coefficients: Host) -> Array:
        """Return each block's mean energy over some coefficients."""
        shares = like(coefficients / max(coefficients.sum(), 1), self.energy)
        # A matrix product would wake BLAS's threads, which then spin against the solve's.
        return namespace(shares).vecdot(self.energy, shares)

    def flat_power(self, band: tuple[float, float], fewest: int = FEWEST) -> float:
        """Return the power in a band, of the blocks that are flattest outside it."""
        if len(self) == 0:
            return 0.0
        xp, inside = namespace(self.energy), self.within(band)
        kept = min(len(self), max(len(self) // 20, fewest))
        flattest = xp.argsort(self.power(~inside & (self.frequency > 0)))[:kept]
        return float(xp.mean(xp.take(self.power(inside), flattest)))

    def white_level(self) -> float:
        """Return the deviation of white noise, from the finest detail of the flattest blocks."""
        return math.sqrt(self.flat_power(FINE))


def estimate_noise(image: Array) -> float:
    """Return the standard deviation of white noise in a real image. Leading axes are pooled."""
    return noisy_blocks(image).white_level()


def refine_across_slices(volume: Array, level: float) -> float:
    """Lower the `level` that a volume's slices show, by the texture that neighbours share."""
    if volume.shape[-3] < 3:
        return level
    found = estimate_noise(second_differences(volume))
    return found if LEAST_UNSHARED * level < found < level else level


def second_differences(volume: Array) -> Array:
    """Return the second differences of slices, scaled so that white noise keeps its level."""
    outer = volume[..., 2:, :, :] + volume[..., :-2, :, :]
    return (outer - 2 * volume[..., 1:-1, :, :]) / math.sqrt(6)


def noisy_blocks(image: Array, blocks: Blocks | None = None) -> Blocks:
    """Return the blocks that are usable for estimating the noise."""
    blocks = Blocks.of(image) if blocks is None else blocks
    intact = blocks.intact()
    # Noise below one step of an integer image leaves equal neighbours by itself.
    return blocks if intact is blocks or intact.white_level() < least_step(image) else intact


def sample(image: Array, side: int, most: int) -> Array:
    """Return about `most` blocks, as (blocks, rows, columns). Each plane's stay together."""
    xp = namespace(image)
    sides = [min(side, length) for length in image.shape[-2:]]
    stride = max(2, math.ceil(math.sqrt(math.prod(image.shape) / most)))
    stride += stride % 4 == 0  # or the blocks could be JPEG's own, which have no fine detail
    if isinstance(image, np.ndarray):  # the same blocks, four times as fast
        windows = sliding_window_view(image, sides, axis=(-2, -1))
        return windows[..., ::stride, ::stride, :, :].reshape(-1, *sides)
    rows, columns = (
        (np.arange(0, length - side + 1, stride)[:, None] + np.arange(side)).ravel()
        for length, side in zip(image.shape[-2:], sides, strict=True)
    )
    picked = xp.take(image, like(rows, image, xp.int64), axis=image.ndim - 2)
    picked = xp.take(picked, like(columns, image, xp.int64), axis=image.ndim - 1)
    picked = xp.reshape(picked, (-1, sides[0], len(columns) // sides[1], sides[1]))
    return xp.reshape(xp.permute_dims(picked, (0, 2, 1, 3)), (-1, *sides))


def spectra(blocks: Array) -> Array:
    """Return the orthonormal DCT of each block, but for its first coefficient."""
    height, width = blocks.shape[-2:]
    # Products of transposed views would miss the fast path.
    down, across = like(_dct_matrix(height), blocks), like(_dct_matrix(width).T.copy(), blocks)
    return down @ (blocks - blocks[..., :1, :1]) @ across


def _has_constant_line(blocks: Array) -> Array:
    xp = namespace(blocks)
    suspect = blocks[..., 0] == blocks[..., -1]
    if bool(xp.any(suspect)):
        suspect = xp.all(blocks == blocks[..., :1], axis=-1)
    return xp.any(suspect, axis=-1)


def _count(marks: Array) -> Array:
    xp = namespace(marks)
    return xp.sum(xp.astype(marks, xp.int32), axis=-1)


def least_step(image: Array) -> float:
    """Return the least difference between neighbours that is not zero, along some rows."""
    xp = namespace(image)
    rows = image[..., :: max(image.shape[-2] // 64, 1), :]
    steps = xp.abs(rows[..., 1:] - rows[..., :-1])
    steps = steps[steps > 0]
    return float(xp.min(steps)) if steps.shape[0] else 0.0


@cache
def _dct_matrix(size: int) -> Host:
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
