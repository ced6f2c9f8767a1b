"""Random models that between them take every path through the kernels."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mfoe.backends.cuda.tiling import plan
from mfoe.model.filters import squared_norm
from mfoe.model.potentials import MoreauDifference, Spline
from mfoe.model.weights import Weights


class Model(NamedTuple):
    kind: str
    members: int
    channels: int
    size: int
    dtype: np.dtype

    def __str__(self):
        return "-".join(map(str, self))

    def plan(self):
        return plan(*self)

    def weights(self):
        return _random_weights(*self[:4])


SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
DEFAULT = Model("linf", 4, 1, 11, SINGLE)
# Several planes and several packs, so that shared memory is reused in every way.
COLOUR = Model("l2", 5, 3, 5, SINGLE)
LARGEST = Model("linf", 64, 8, 25, DOUBLE)
MODELS = [
    DEFAULT,
    COLOUR,
    DEFAULT._replace(dtype=DOUBLE),
    Model("linf", 64, 8, 3, DOUBLE),
    Model("linf", 15, 1, 3, SINGLE),
    Model("l2", 2, 2, 25, SINGLE),
    Model("spline", 1, 1, 7, DOUBLE),
]


@cache
def _random_weights(kind, members, channels, size, groups=2):
    rng = np.random.default_rng(0)
    filters = rng.standard_normal((groups, members, channels, size, size))
    filters -= filters.mean(axis=(3, 4), keepdims=True)
    filters /= np.sqrt(squared_norm(filters.reshape(-1, channels, size, size)))
    if kind == "spline":
        potential = Spline(np.concatenate([[0], rng.random(8)]))
    else:
        Q = rng.standard_normal((groups, members, members))
        Q /= np.maximum(np.abs(Q).sum(axis=2).max(), np.linalg.norm(Q, 2, axis=(1, 2)).max())
        potential = MoreauDifference(kind, Q, 1.1 * np.linalg.norm(Q, 2, axis=(1, 2)) ** 2)
    sigmas = np.array([0.05, 0.2])
    return Weights(filters, potential, 3.0, sigmas, np.outer(sigmas, 1 + rng.random(groups)))
