"""The photon and read noise of a mosaic, from the directions in which its patches vary least."""

import math

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.tasks.arrays import to_numpy

SIDE = 6  # of a patch; it holds whole periods of Bayer's pattern and of X-Trans
LEAST_PATCHES, MOST_PATCHES = 200, 50_000
QUIET = 10  # directions that measure the noise; as many after them tell how much detail there is
LEVELS, SHARE, ROUNDS = 8, 0.2, 5  # of brightness; of each one's patches that count; of the fit
ROUNDING = 1 / 12  # the variance that whole numbers have at the least


def estimate(signal: Array, period: int, top: float) -> tuple[float, float]:
    """Return the gain and the offset of the variance, gain x signal + offset.

    `signal` has its black level taken off, and saturates at `top`. Its colours move together, so
    its patches have principal components that hold little but noise.
    """
    patches = _patches(signal, period)
    patches = patches[patches.max(axis=1) < 0.98 * top]  # nor any with NaN
    if len(patches) < LEAST_PATCHES:
        raise ValueError(
            "the mosaic is too small or too bright to tell its noise from; give --noise GAIN,OFFSET"
        )
    # Directions that were chosen for being quiet in a patch would understate its noise.
    halves = np.array_split(patches, 2)
    measured = [_patch_statistics(own, other) for own, other in (halves, halves[::-1])]
    means, details, variances = np.concatenate(measured, axis=1)
    rows = []
    for level in np.array_split(np.argsort(means), LEVELS):
        flattest = level[np.argsort(details[level])[: math.ceil(SHARE * len(level))]]
        rows.append([values[flattest].mean() for values in (means, details, variances)])
    mean, detail, variance = np.maximum(rows, np.array([0, ROUNDING, ROUNDING])).T
    design, fitted = np.column_stack([mean, np.ones_like(mean)]), variance
    from scipy.optimize import nnls

    for _ in range(ROUNDS):
        # Detail only adds to a variance, so a level whose flattest patches have some counts less.
        weights = 1 / np.maximum(fitted, detail)
        line = nnls(design * weights[:, None], variance * weights)[0]
        fitted = np.maximum(design @ line, ROUNDING)
    return float(line[0]), max(float(line[1]), ROUNDING)


def _patches(signal: Array, period: int) -> Host:
    side = period * math.ceil(SIDE / period)
    if min(signal.shape) < side:
        return np.zeros((0, side * side))
    step = period * math.ceil(math.sqrt(signal.size / MOST_PATCHES) / period)
    rows, columns = (np.arange(0, n - side + 1, step)[:, None] + range(side) for n in signal.shape)
    windows = to_numpy(signal[rows[:, None, :, None], columns[:, None]])
    return windows.reshape(-1, side * side).astype(np.float64)


def _patch_statistics(patches: Host, others: Host) -> Host:
    """Return each patch's brightness, detail and variance, in the quiet directions of `others`."""
    directions = np.linalg.eigh(others.T @ others)[1]
    energies = (patches @ directions[:, : 2 * QUIET]) ** 2
    # The directions weigh the colours unequally, and so does the brightness that sets their noise.
    brightness = patches @ np.mean(directions[:, :QUIET] ** 2, axis=1)
    return np.array(
        [brightness, energies[:, QUIET:].mean(axis=1), energies[:, :QUIET].mean(axis=1)]
    )
