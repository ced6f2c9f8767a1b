"""Parts of the measurements that are held out or sampled to test an operator."""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, namespace, to_host

HELD_OUT = 5  # one view or line in so many
SLAB = 8  # slices or rows, that stand for a volume


def held_out_marks(shape: tuple[int, ...]) -> Host:
    """Mark every `HELD_OUT`th entry."""
    return (np.arange(math.prod(shape)) % HELD_OUT == HELD_OUT // 2).reshape(shape)


def most_detailed_slab(y: Array, axis: int) -> slice:
    """Return the `SLAB` neighbours along an axis in which `y` has the most detail."""
    xp, count = namespace(y), min(SLAB, y.shape[axis])
    others = tuple(other for other in range(y.ndim) if other != axis)
    detail = to_host(xp.sum(xp.abs(y[..., 1:] - y[..., :-1]), axis=others))
    first = int(np.convolve(detail, np.ones(count), "valid").argmax())
    return slice(first, first + count)
