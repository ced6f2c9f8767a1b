"""lambda R on a batch of images, each with its own noise level and weight."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace
from mfoe.model.potentials import MoreauDifference
from mfoe.model.weights import Weights


@dataclass(frozen=True)
class Prior:
    """The regularizer as the solvers see it: on flat vectors of shape (batch, length).

    A vector holds an array of `shape`. Where that has more planes than the filters span, as with
    the two parts of a complex image, the regularizer is summed over them.
    """

    weights: Weights
    shape: tuple[int, ...]  #: (planes, height, width)
    mu: Host  #: (batch, K)
    lam: Host  #: (batch,), the trained lambda included

    @classmethod
    def at(cls, weights: Weights, shape: tuple[int, ...], sigma: Host, lam: float = 1) -> "Prior":
        """Return `lam` times the trained regularizer, at each image's noise level `sigma`."""
        return cls(weights, shape, weights.mu(sigma), np.full(len(sigma), lam * weights.lam))

    def take(self, rows: Host) -> "Prior":
        """Return the prior of some of the images."""
        return replace(self, mu=self.mu[rows], lam=self.lam[rows])

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Return each image's value in float64, and the gradient."""
        xp = namespace(x)
        values, gradient = backends.select(x).value_and_grad(*self._model(), self._images(x))
        return xp.sum(xp.reshape(values, (x.shape[0], -1)), axis=1), xp.reshape(gradient, x.shape)

    def hvp(self, x: Array, v: Array) -> Array:
        """Return the Hessian at `x`, times `v`."""
        product = backends.select(x).hvp(*self._model(), self._images(x), self._images(v))
        return namespace(x).reshape(product, x.shape)

    def lipschitz(self) -> Host:
        """Return a Lipschitz constant of each image's gradient."""
        # The boundary acts within a filter's width of the frame, so larger images add nothing.
        height, width = (min(side, 128) for side in self.shape[-2:])
        squared_norm = _mirrored_squared_norm(self.weights, height, width)
        return self.lam * self.weights.potential.lipschitz * squared_norm

    def _model(self) -> tuple[Weights, Host, Host]:
        parts = self.shape[0] // self.weights.channels
        return self.weights, np.repeat(self.mu, parts, axis=0), np.repeat(self.lam, parts)

    def _images(self, x: Array) -> Array:
        return namespace(x).reshape(x, (-1, self.weights.channels, *self.shape[-2:]))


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
