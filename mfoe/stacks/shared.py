"""One set of parameters for a whole stack or a huge image, from a few samples of it."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.reconstruct import choose_parameters

NAMES = ("noise", "lam", "sigma", "data_range")
SLICES = 5


def spread(stack: tuple[int, ...], count: int = SLICES) -> list[tuple[int, ...]]:
    """Return the indices of at most `count` slices, from the middles of equal parts of a stack."""
    total = math.prod(stack)
    picks = sorted({(2 * part + 1) * total // (2 * count) for part in range(count)})
    return [tuple(map(int, np.unravel_index(pick, stack))) if stack else () for pick in picks]


def all_given(options: dict[str, Any]) -> bool:
    """Tell whether nothing is left to choose. A string names a kind of noise to estimate."""
    return not any(isinstance(options.get(name), str | None) for name in NAMES)


def settle(
    samples: Sequence[tuple[Array, Any]], weights: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """Return the four parameters for pairs of measurements and operator.

    The noise is the samples' median, and the range their largest. Blank samples do not count.
    """
    if all_given(options):
        return {name: options[name] for name in NAMES}
    varied = [(y, op) for y, op in samples if bool((y != y[(0,) * y.ndim]).any())]
    if not varied and len(samples) > 1 and options.get("noise") is None:
        message = "every sample of y is blank, so the noise was taken for 0; pass noise"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    samples = varied or samples[:1]
    each = [choose_parameters(y, op, weights, **options) for y, op in samples]
    widest = max(range(len(each)), key=lambda index: each[index]["data_range"])
    # Noise that grows with the signal is best fitted where the signal varies most.
    if len(each) == 1 or not np.isscalar(each[widest]["noise"]):
        return each[widest]
    noise = float(np.median([one["noise"] for one in each]))
    shared = {"noise": noise, "data_range": each[widest]["data_range"]}
    return choose_parameters(*samples[widest], weights, **options | shared)
