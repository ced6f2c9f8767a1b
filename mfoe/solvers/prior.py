"""lambda R on a batch of images, each with its own noise level and weight."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace
from mfoe.model.potentials import MoreauDifference
from mfoe.model.weights import Weights


@dataclass(frozen=True)
class Prior:
    """The regularizer as the solvers see it: on flat vectors of shape (batch, length).

    A vector holds an array of `shape`. Where that has more planes than the filters span, as with
    the two parts of a complex image, the regularizer is summed over them. That of a volume is the
    mean of the regularizers of its three families of planes.
    """

    weights: Weights
    shape: tuple[int, ...]  #: (planes, height, width), or (planes, slices, height, width)
    mu: Host  #: (batch, K)
    lam: Host  #: (batch,), the trained lambda included

    @classmethod
    def at(cls, weights: Weights, shape: tuple[int, ...], sigma: Host, lam: float = 1) -> "Prior":
        """Return `lam` times the trained regularizer, at each image's noise level `sigma`."""
        return cls(weights, shape, weights.mu(sigma), np.full(len(sigma), lam * weights.lam))

    def take(self, rows: Host) -> "Prior":
        """Return the prior of some of the images."""
        return replace(self, mu=self.mu[rows], lam=self.lam[rows])

    def value_and_grad(
        self, x: Array, meanwhile: Callable[[], object] | None = None
    ) -> tuple[Array, Array]:
        """Return each image's value in float64, and the gradient. See `Backend` for `meanwhile`."""
        xp, backend, total = namespace(x), backends.select(x), None
        for order in self._families:
            images = self._images(x, order)
            values, gradient = backend.value_and_grad(*self._model(images), images, meanwhile)
            meanwhile = None
            value = xp.sum(xp.reshape(values, (x.shape[0], -1)), axis=1)
            gradient = self._vectors(gradient, order)
            total = (value, gradient) if total is None else (total[0] + value, total[1] + gradient)
        assert total is not None
        return total

    def hvp(self, x: Array, v: Array) -> Array:
        """Return the Hessian at `x`, times `v`."""

        def product(order: tuple[int, ...]) -> Array:
            images = self._images(x, order), self._images(v, order)
            return self._vectors(backends.select(x).hvp(*self._model(images[0]), *images), order)

        return reduce(operator.add, map(product, self._families))

    def lipschitz(self) -> Host:
        """Return a Lipschitz constant of each image's gradient."""
        # The boundary acts within a filter's width of the frame, so larger images add nothing.
        planes = itertools.combinations([min(side, 128) for side in self.shape[1:]], 2)
        squared_norm = max(_mirrored_squared_norm(self.weights, *sides) for sides in planes)
        return self.lam * self.weights.potential.lipschitz * squared_norm

    @property
    def _families(self) -> list[tuple[int, ...]]:
        """The orders of the axes (images, channels, *sides) that end in (channels, *a plane)."""
        if len(self.shape) == 3:
            return [(0, 1, 2, 3)]
        return [(0, 2, 1, 3, 4), (0, 3, 1, 2, 4), (0, 4, 1, 2, 3)]

    def _model(self, images: Array) -> tuple[Weights, Host, Host]:
        parts, lam = images.shape[0] // len(self.lam), self.lam / len(self._families)
        return self.weights, np.repeat(self.mu, parts, axis=0), np.repeat(lam, parts)

    def _images(self, x: Array, order: tuple[int, ...]) -> Array:
        xp = namespace(x)
        x = xp.permute_dims(xp.reshape(x, (-1, self.weights.channels, *self.shape[1:])), order)
        return xp.reshape(x, (-1, *x.shape[-3:]))

    def _vectors(self, images: Array, order: tuple[int, ...]) -> Array:
        xp, sides = namespace(images), (-1, self.weights.channels, *self.shape[1:])
        images = xp.reshape(images, tuple(sides[axis] for axis in order))
        x = xp.permute_dims(images, tuple(map(order.index, range(len(order)))))
        return xp.reshape(x, (len(self.lam), -1))


@lru_cache(maxsize=32)
def _mirrored_squared_norm(weights: Weights, height: int, width: int) -> float:
    """Return a bound on |W|^2 that includes the mirrored boundary, which lifts it above 1."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    groups, members = weights.filters.shape[:2]
    # With Q = 0, the Hessian at the origin is W^T W.
    quadratic = MoreauDifference("linf", np.zeros((groups, members, members)), np.ones(groups))
    shape = (weights.channels, height, width)
    prior = Prior(replace(weights, potential=quadratic), shape, np.ones((1, groups)), np.ones(1))
    size = math.prod(shape)
    largest = 1.0
    if height * width > 1:
        normal = LinearOperator(
            (size, size),
            lambda v: prior.hvp(np.zeros((1, size)), v.reshape(1, size)),
            dtype=np.float64,
        )
        start = np.random.default_rng(0).standard_normal(size)
        largest = eigsh(normal, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0]
    # The margin covers Lanczos's tolerance, and the 1% by which a file's |W| may miss 1.
    return 1.021 * max(float(largest), 1.0)
