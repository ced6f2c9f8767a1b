"""White noise that a detector or a file cut off at the least or the greatest value.

A clipped pixel only says "at most this much", so a plain mean of a black area is too bright. Each
is moved out to the mean of the noise's lost half. A local mean is then within 0.05 deviations of
the truth at any brightness, and at the limit it is as precise as the censored likelihood's maximum.
"""

import math
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, fetch, is_complex, namespace, to_host
from mfoe.backends import device
from mfoe.noise.blocks import sample
from mfoe.noise.models import Treatment

BEYOND = math.sqrt(2 / math.pi)  # the mean of half a Gaussian
SIDE, MOST_BLOCKS = 8, 4000
# The deviation that clipped values imply, over the level in use. A multiplier's pulses look like
# noise that is clipped from below, and at 1.3 photons a pixel they give 1.34.
AGREEING = 1.25
# Nothing else looks like clipping from above, which can hide this factor of the noise's level.
HIDDEN = 1.7


def with_clipping(treatment: Treatment, y: Array) -> Treatment:
    """Return a denoising's treatment, with that of clipped values if y has some."""
    plain = treatment.transform is treatment.trust is None and treatment.independent
    if not (plain and treatment.level) or is_complex(y) or min(y.shape[-2:]) < SIDE:
        return treatment
    low, high, *piles = map(float, to_host(device.replay(y, _ends, y)))
    at_low, at_high = (
        pile > SIDE and _is_censored_gaussian(abs(y - end) / treatment.level, most)
        for end, pile, most in zip((low, high), piles, (AGREEING, HIDDEN), strict=True)
    )
    if not (at_low or at_high):
        return treatment
    xp, step = namespace(y), BEYOND * treatment.level
    offsets = xp.astype(y == low, y.dtype) * (step * at_low)
    offsets = offsets - xp.astype(y == high, y.dtype) * (step * at_high)
    offsets = offsets if treatment.offsets is None else offsets + treatment.offsets
    limits = low if at_low else -math.inf, high if at_high else math.inf
    return replace(treatment, offsets=offsets, limits=limits)


def _ends(y: Array) -> Array:
    """Return the least and the greatest value, and how often each occurs."""
    xp = namespace(y)
    ends = xp.min(y), xp.max(y)
    return xp.stack([*ends, *(xp.sum(xp.astype(y == end, y.dtype)) for end in ends)])


def _is_censored_gaussian(heights: Array, most: float) -> bool:
    """Tell whether zeros among these heights, in deviations, are those of a cut Gaussian.

    A mask's zeros lie together. Those of counts are a whole step from the next value, and those of
    a multiplier's pulses imply another deviation than the rest of the image has.
    """
    xp, blocks = namespace(heights), sample(heights, SIDE, MOST_BLOCKS)
    zero = blocks == 0
    parts = zero, zero[..., 1:] != zero[..., :-1], blocks
    means = [xp.mean(xp.astype(part, blocks.dtype), axis=(1, 2)) for part in parts]
    share, changes, mean = to_host(xp.stack(means))
    scattered = (share > 0.1) & (share < 0.8) & (changes > 1.5 * share * (1 - share))
    (step,) = fetch(xp.min(xp.where(zero, xp.ones_like(blocks), blocks)))
    if not scattered.any() or step > 0.5:
        return False
    # With the logistic curve of slope 1.7 for a Gaussian's, the mean is -log(share) / 1.7.
    implied = np.median(-1.7 * mean[scattered] / np.log(share[scattered]))
    return bool(1 / AGREEING < implied < most)
