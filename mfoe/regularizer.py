"""The learned regularizer on its own, for use in other solvers."""

import math
import os
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.backends.dlpack import adopt, on_device_of
from mfoe.model.weights import Weights
from mfoe.problem import checks
from mfoe.solvers.prior import Prior


class Regularizer:
    r"""The trained lambda times R, for real images on the unit scale.

    Parameters
    ----------
    weights : str, path or Weights
        A shipped name, a file, or loaded weights.
    sigma : float or array of float
        The noise level that the regularizer is set for. An array gives each image of a batch
        its own.

    Notes
    -----
    .. math:: R(x) = \sum_k \langle 1, \psi_k(W_k x) \rangle

    Images have shape (..., height, width), or (..., 3, height, width) for colour weights, and
    leading axes are a batch. They are mirrored at the boundary. R is non-negative, not convex, and
    blind to an offset, and its gradient is Lipschitz continuous.
    """

    def __init__(
        self, weights: str | os.PathLike[str] | Weights = "bsd.npz", sigma: ArrayLike = 0.1
    ) -> None:
        self.weights = Weights.load(weights)
        self.sigma = np.array(sigma, dtype=np.float64)
        if not np.all((self.sigma > 0) & np.isfinite(self.sigma)):
            raise ValueError(f"sigma is {sigma!r}; it must be finite and positive")

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Return the value for each image, in float64, and the gradient, shaped like `x`."""
        with on_device_of(x):
            x, restore = self._checked(x, "x")
            xp = namespace(x)
            prior, batch = self._prior(x)
            value, gradient = prior.value_and_grad(xp.reshape(x, (len(prior.lam), -1)))
            return restore(xp.reshape(value, batch))[()], restore(xp.reshape(gradient, x.shape))

    def hvp(self, x: Array, v: Array) -> Array:
        """Return the Hessian at `x`, times `v`."""
        with on_device_of(x):
            (x, restore), (v, _) = self._checked(x, "x"), self._checked(v, "v")
            if v.shape != x.shape:
                raise ValueError(f"v has shape {tuple(v.shape)}; it needs x's, {tuple(x.shape)}")
            xp = namespace(x, v)
            prior, _ = self._prior(x)
            flat = (len(prior.lam), -1)
            product = prior.hvp(
                xp.reshape(x, flat), xp.reshape(xp.astype(v, x.dtype, copy=False), flat)
            )
            return restore(xp.reshape(product, x.shape))

    def _checked(self, x: Array, name: str) -> tuple[Array, Callable[[Array], Array]]:
        x, restore = adopt(x)
        x, channels = checks.floating(x, name), self.weights.channels
        if x.ndim < 2 or (channels > 1 and x.shape[-3:-2] != (channels,)):
            wanted = f"{channels}, " if channels > 1 else ""
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}; pass (..., {wanted}height, width)"
            )
        if is_complex(x):
            raise TypeError(f"{name} is complex; stack its real and imaginary parts as a batch")
        return x, restore

    def _prior(self, x: Array) -> tuple[Prior, tuple[int, ...]]:
        batch = tuple(x.shape[: -2 if self.weights.channels == 1 else -3])
        try:
            sigma = np.broadcast_to(self.sigma, batch).reshape(math.prod(batch))
        except ValueError:
            raise ValueError(
                f"sigma has shape {self.sigma.shape}, but the batch has {batch}; "
                "pass one level, or one for each image"
            ) from None
        return Prior.at(self.weights, (self.weights.channels, *x.shape[-2:]), sigma), batch
