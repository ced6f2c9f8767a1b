"""The noise level under a signal that leaves some blocks of the measurements quiet."""

from collections.abc import Callable

import numpy as np

from mfoe._util.arrays import Host

#: How many blocks an estimate looks at. One number for each comes to the host.
MAX_BLOCKS = 2048


def noise_floor(variances: Host, freedom: Host | float) -> float:
    """Return the noise's standard deviation from the sample variances of many blocks.

    A block without signal has a chi-squared variance with `freedom` degrees. We keep the blocks
    that such noise could explain, take their mean, undo the bias of the cut, and repeat.
    """
    from scipy.special import gammainc, gammaincinv

    kept = 0.8
    half = np.broadcast_to(freedom, variances.shape) / 2
    cut = gammaincinv(half, kept)
    unbiased = variances * kept / gammainc(half + 1, cut)
    level = float(np.quantile(variances, 0.25))
    for _ in range(50):
        quiet = variances <= level * cut / half
        # A handful of blocks can be low by chance.
        if quiet.sum() < max(0.03 * variances.size, 3):
            break
        level = float(unbiased[quiet].mean())
    return level**0.5


def sample_blocks(total: int) -> Host:
    """Return the indices of at most `MAX_BLOCKS` of `total` blocks."""
    if total <= MAX_BLOCKS:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, MAX_BLOCKS, replace=False))


def among_slices(estimate: Callable[[int], float | None], count: int) -> float | None:
    """Return the median noise of five of `count` slices. A blank one says nothing of the rest."""
    levels = map(estimate, {(2 * part + 1) * count // 10 for part in range(5)})
    known = [level for level in levels if level is not None]
    return float(np.median([level for level in known if level] or [0])) if known else None
