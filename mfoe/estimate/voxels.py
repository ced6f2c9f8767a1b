"""How far apart a volume's voxels are, and what the prior makes of that."""

import math
from collections.abc import Sequence

import numpy as np

from mfoe._util.arrays import Array, like, namespace
from mfoe.solvers.problem import Problem

Triple = tuple[float, float, float]

CUBIC = 1.0, 1.0, 1.0
LAGS = 1, 2, 3, 4, 6, 8, 12  # slices that are further apart than the last share nothing
NEARLY_CUBIC = 1.3  # less than this is taken for the scene, and not for the voxels
# Where four frames change a scene as much as one pixel does, a spacing of 0.66 gains 0.2 dB on
# simulated films. With 0.4 the planes of the frames count too little.
STILLNESS, FINEST = 0.3, 0.66
SAMPLE = 1 << 18  # voxels that are enough to compare two axes on
# A family's share falls by this power of its pixels' density, and its effect by this further power
# of the share. On every second to sixth slice of the training volumes, a slower fall loses up to
# 0.3 dB to slice by slice, and so does making up for a weakening of 0.8.
FALL, WEAKENING = 1.25, 0.2
# The guide for volumes has only seen cubes with even shares, and weakens a coarse family by itself.
# On training volumes it is best with lengths that differ by 1.2, whatever the step.
GUIDED_LENGTH = 1.2


def family_shares(spacing: Sequence[float], shape: Sequence[int] | None = None) -> Triple:
    """Return the weights of the planes that are normal to z, y and x.

    They are a third each for cubic voxels. A family counts by the density of its pixels, and the
    densest makes up for the others. An axis of `shape` that has few voxels counts as coarser.
    """
    lengths = np.array(spacing, float)
    if shape is not None:
        lengths *= [_thinness(side) for side in shape]
    # A plane's density is 1 over two of the lengths, and so in proportion to the third.
    density = lengths / lengths.max()
    parts = np.where(density < 1 / LAGS[-1], 0, density**FALL)
    lacking = 1 - np.mean(parts ** (1 + WEAKENING))
    z, y, x = (parts / 3 + lacking * parts**8 / np.sum(parts**8)).tolist()
    return z, y, x


def guided_shares(spacing: Sequence[float], shape: Sequence[int]) -> Triple:
    """Return the weights of the families under the guide for volumes, which are nearly even."""
    lengths = np.maximum(np.divide(spacing, np.median(spacing)), 1) * list(map(_thinness, shape))
    return family_shares(np.minimum(lengths, GUIDED_LENGTH).tolist())


def estimate_spacing(problem: Problem) -> Triple:
    """Return the spacing that the data show. One axis may be coarse, and the first may be fine.

    A length is the distance along the other two at which voxels differ as much as its own
    neighbours do. White noise adds as much to both, so it need not be known.
    """
    if problem.op is not None and problem.op._isotropic:
        return CUBIC
    volume = problem.start[:, *problem.crop]
    # What an operator loses along one axis would make the others look coarse.
    axes = range(3 if problem.op is None else 1)
    lengths = [min(_lag(volume, a, b) for b in range(3) if b != a) for a in axes]
    z, y, x = (
        round(n, 1) if n == max(lengths) >= NEARLY_CUBIC else 1.0 for n in (*lengths, 1, 1)[:3]
    )
    if z == 1 and problem.op is None:
        still = min(_lag(volume, axis, 0) for axis in (1, 2))
        z = round(max(still**-STILLNESS, FINEST), 2) if still >= 2 else 1.0
    return z, y, x


def _thinness(side: int) -> float:
    """Mirrored, a few slices repeat their noise, which the filters then take for detail."""
    # Of 2, 3 and 6 slices of training volumes, the best factors are about 2.5, 2 and 1.5.
    return 2.0 * LAGS[-1] if side == 1 else max(0.9 + 2.8 / side, 1)


def _lag(volume: Array, axis: int, other: int) -> float:
    """Return the distance along `other` that makes as much difference as one step along `axis`."""
    xp, sides = namespace(volume), volume.shape[1:]
    lags = [lag for lag in LAGS if lag <= sides[other] // 2]
    if sides[axis] == 1 or not lags:
        return 1.0
    planes = _quiet_planes(xp.permute_dims(volume, (0, 1 + axis, 1 + other, 4 - axis - other)))
    step = float(xp.mean(xp.abs(planes[:, 1:, ...] - planes[:, :-1, ...])))
    # Where noise is all that there is, chance must not make an axis coarse.
    step *= 1 - 3 / math.sqrt(math.prod(planes.shape))
    found = [float(xp.mean(xp.abs(planes[:, :, n:, :] - planes[:, :, :-n, :]))) for n in lags]
    if step <= found[0]:
        return 1.0
    beyond = 2.0 * (LAGS[-1] if len(lags) > 2 else lags[-1])
    return float(np.interp(step, np.maximum.accumulate(found), lags, right=beyond))


def _quiet_planes(volume: Array) -> Array:
    """Return some means of five neighbours along the last axis, which have less noise."""
    xp, side = namespace(volume), volume.shape[-1]
    run = min(5, side)
    count = min(max(SAMPLE * side // math.prod(volume.shape), 4), math.ceil((side - run + 1) / 2))
    starts = (2 * np.arange(count) + 1) * (side - run + 1) // (2 * count)
    picked = xp.take(
        volume, like(np.add.outer(starts, range(run)).ravel(), volume, xp.int64), axis=3
    )
    return xp.mean(xp.reshape(picked, (*volume.shape[:-1], count, run)), axis=-1)
