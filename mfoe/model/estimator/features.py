"""What the noise estimator reads: a few statistics of each of a grid of windows.

None of them changes with the image's units or with an offset.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from mfoe._util.arrays import Array, Host, clip, namespace
from mfoe._util.constants import constant

SIDE, CORE = 16, 8  # of a window, and of its middle, which is the cell that it describes
MOST_CELLS = 64  # along an axis. In a larger image, the cells leave gaps between them.
FEATURES = 52
TINY = 1e-12  # an energy, over the square of the image's span, that is only rounding


class Routines(NamedTuple):
    """A matrix product, and a sort of a short last axis. A back end may have its own."""

    matmul: Callable[[Array, Array], Array] = operator.matmul
    sort: Callable[[Array], Array] = lambda x: namespace(x).sort(x, stable=False)


STANDARD = Routines()


@dataclass(frozen=True)
class Cells:
    """The windows of some planes. Arrays begin with the axes (planes, rows, columns)."""

    features: Array
    brightness: Array  #: of each cell, over the `span` and from the `least` value
    varied: Array  #: 1, or 0 where a cell is constant
    log_unit: Array  #: (planes, 1, 1): a typical energy of detail, over the square of the `span`
    least: Array  #: (planes, 1, 1)
    span: Array  #: likewise

    @classmethod
    def of(cls, planes: Array, most: int = MOST_CELLS, using: Routines = STANDARD) -> "Cells":
        """Describe real (planes, height, width), whose sides are at least `SIDE`."""
        xp = namespace(planes)
        least = xp.min(planes, axis=(1, 2), keepdims=True)
        span = xp.max(planes, axis=(1, 2), keepdims=True) - least
        span = xp.where(span > 0, span, xp.ones_like(span))
        scaled = (planes - least) / span
        pixels = windows(scaled, most)
        core = pixels[..., : CORE**2]
        brightness = xp.mean(core, axis=-1)
        filters, bands = (constant(pixels, _analysis_matrix, i) for i in range(2))
        # One product for each plane is several times as fast as one for each row of cells.
        responses = xp.reshape(pixels - brightness[..., None], (planes.shape[0], -1, SIDE**2))
        responses = using.matmul(responses, filters)
        detail, responses = responses[..., : CORE**2], responses[..., CORE**2 :]
        energies = xp.log(using.matmul(responses * responses, bands) + TINY)
        detail, energies = (xp.reshape(a, (*brightness.shape, -1)) for a in (detail, energies))
        # The sixteen blocks of 4x4 pixels, in order of their energy, tell edges from even noise.
        blocks = xp.reshape(energies[..., -32:], (*brightness.shape, 2, 16))
        blocks = xp.reshape(using.sort(blocks)[..., ::5], (*brightness.shape, 8))

        squares = detail * detail
        power = xp.mean(squares, axis=-1) + TINY
        varied = xp.astype(power > 100 * TINY, power.dtype)
        log_power = xp.log(power)
        count = xp.sum(varied, axis=(1, 2), keepdims=True)
        log_unit = xp.sum(varied * log_power, axis=(1, 2), keepdims=True) / (count + 1e-6)
        unit, squares = xp.exp(log_unit), squares / power[..., None]
        marks = xp.stack([core == 0, core == 1, core == pixels[..., 1 : CORE**2 + 1]], axis=-2)
        rows, columns = (_line_offsets(image, most, using) for image in (scaled, scaled.mT))
        singles = xp.broadcast_arrays(
            xp.asinh(xp.mean(squares * detail, axis=-1) / xp.sqrt(power)),
            xp.log1p(xp.mean(squares * squares, axis=-1)) - 1.4,
            2 * brightness - 1,
            xp.log(brightness / xp.sqrt(unit) + 0.1) / 2 - 1,
            log_unit / 4 + 1.5,
            xp.asinh(4 * rows[:, :, None] / unit) / 2,
            xp.asinh(4 * columns[:, None, :] / unit) / 2,
            4 / xp.sqrt(count + 4),
            varied - 1,
        )
        logs = xp.concat([energies[..., :-32], blocks, log_power[..., None]], axis=-1)
        logs = clip((logs - log_unit[..., None]) / 2, -4.0, 6.0)
        shares = xp.sqrt(xp.mean(xp.astype(marks, power.dtype), axis=-1))
        halves = (
            xp.stack(singles[:5], axis=-1),
            xp.stack(singles[5:], axis=-1),
        )  # CuPy uploads for 9
        features = xp.concat([logs, 2 * shares, *halves], axis=-1)
        return cls(features, brightness, varied, log_unit, least, span)


def corners(length: int, most: int = MOST_CELLS) -> Host:
    """Return where the windows begin along an axis."""
    count = min(math.ceil((length - SIDE) / CORE) + 1, most)
    return np.linspace(0, length - SIDE, count).round().astype(np.int64)


def windows(planes: Array, most: int = MOST_CELLS) -> Array:
    """Return (planes, rows, columns, pixels). The pixels of the cell come first."""
    xp = namespace(planes)
    index = constant(planes, _window_indices, *planes.shape[1:], most, dtype=xp.int64)
    flat = xp.reshape(planes, (planes.shape[0], -1))
    picked = xp.take(flat, xp.reshape(index, (-1,)), axis=1)
    return xp.reshape(picked, (planes.shape[0], *index.shape))


@lru_cache(maxsize=2)
def _window_indices(height: int, width: int, most: int) -> Host:
    down, across = np.divmod(_order(), SIDE)
    starts = np.add.outer(width * corners(height, most), corners(width, most))
    return np.add.outer(starts, width * down + across)


@cache
def _order() -> Host:
    outside = np.pad(np.zeros((CORE, CORE)), (SIDE - CORE) // 2, constant_values=1)
    return np.argsort(outside.ravel(), kind="stable")


def _line_offsets(planes: Array, most: int, using: Routines) -> Array:
    """Return how much the rows of each window zigzag alike in the image's two halves."""
    xp, (count, height, width) = namespace(planes), planes.shape
    halves = xp.mean(xp.reshape(planes[..., : width // 2 * 2], (count, height, 2, -1)), axis=-1)
    bends = halves[:, 2:, :] - 2 * halves[:, 1:-1, :] + halves[:, :-2, :]
    shared = (bends[..., 0] * bends[..., 1])[:, None, :]
    return using.matmul(shared, constant(planes, _row_means, height, most))[:, 0, :]


@lru_cache(maxsize=4)
def _row_means(height: int, most: int) -> Host:
    after = np.arange(height - 2)[:, None] - corners(height, most)
    return (((after >= 0) & (after < SIDE - 2)) / (6 * (SIDE - 2))).astype(np.float32)


def _analysis_matrix(number: int) -> Host:
    return _analysis()[number]


@cache
def _analysis() -> tuple[Host, Host]:
    """Return the filters, as columns, and the matrix that averages their energies into bands."""
    from scipy.fft import dct

    filters: list[Host] = []
    labels: list[tuple[int, ...]] = []
    margin, cosines = (SIDE - CORE) // 2, {n: dct(np.eye(n), axis=0) for n in (4, CORE, SIDE)}

    def add(taps: Host, top: int, left: int, *label: int) -> None:
        placed = np.zeros((SIDE, SIDE))
        placed[top : top + len(taps), left : left + len(taps)] = taps / np.linalg.norm(taps)
        filters.append(placed.ravel()[_order()])
        labels.append(label)

    for i, j in np.ndindex(CORE, CORE):
        add(np.pad([[9.0]], 1) - 1, margin + i - 1, margin + j - 1)
    # The taper keeps a slope from leaking into the bands that a blur has emptied.
    taper = np.outer(*[np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** 0.5] * 2)
    for side in SIDE, CORE:
        for u, v in list(np.ndindex(side, side))[1:]:
            wave, radius = np.outer(cosines[side][u], cosines[side][v]), math.hypot(u, v)
            if side == CORE:
                add(wave, margin, margin, 1, int(np.digitize(radius, [2.5, 4.5, 6.5, 8.5])))
                continue
            ring = int(np.digitize(radius, [1.9, 3.1, 4.6, 6.5, 9, 12, 15]))
            sector = round(math.atan2(u, v) / (math.pi / 4))
            band = (8, sector) if u * v == 0 and radius > 6.5 else (ring, sector)
            add(taper * (wave - np.average(wave, weights=taper)), 0, 0, 0, *band)
    for i, j, u, v in np.ndindex(4, 4, 4, 4):
        if u + v:
            add(np.outer(cosines[4][u], cosines[4][v]), 4 * i, 4 * j, 2, u + v > 2, i, j)
    labels = labels[CORE**2 :]
    bands = np.array([[label == band for band in sorted(set(labels))] for label in labels])
    return np.array(filters, np.float32).T.copy(), (bands / bands.sum(axis=0)).astype(np.float32)
