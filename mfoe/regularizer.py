"""The learned regularizer on its own, for use in other solvers."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from array_api_compat import device
from numpy.typing import ArrayLike

from mfoe._util import checks
from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.backends.dlpack import adopt, on_device_of
from mfoe.estimate import voxels
from mfoe.model.weights import Weights
from mfoe.solvers.guidance import guided_prior
from mfoe.solvers.pairs import PairFields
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
    pilot : array, optional
        For guided weights: the minimum that the same weights gave without a pilot. From it the
        guide sets each expert's strength, once, and x must then have its shape.
    denoising : bool
        Whether the pilot comes from denoising, and not from inverting an operator.
    ndim : {2, 3}, optional
        With 3, the last three axes are one volume.
    spacing : (float, float, float), optional
        The distances between a volume's slices, rows and columns, in any one unit.

    Notes
    -----
    .. math:: R(x) = \sum_k \langle 1, \psi_k(W_k x) \rangle

    Images have shape (..., height, width), or (..., 3, height, width) for colour weights, and
    leading axes are a batch. They are mirrored at the boundary. R is non-negative, not convex, and
    blind to an offset, and its gradient is Lipschitz continuous. That of a volume is a weighted
    mean over its three families of planes.

    The filters W and the potentials psi are defined in [1]_.

    References
    ----------
    .. [1] Ducotterd and Unser, "Multivariate Fields of Experts for Convergent Image
       Reconstruction", 2026. arXiv:2508.06490v2

    Examples
    --------
    >>> value, gradient = mfoe.Regularizer(sigma=0.1).value_and_grad(np.ones((8, 8)))
    >>> float(value), gradient.shape
    (0.0, (8, 8))
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | Weights = "bsd.npz",
        sigma: ArrayLike = 0.1,
        *,
        pilot: Array | None = None,
        denoising: bool = False,
        ndim: int | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        self.weights = Weights.load(weights)
        self.sigma = np.array(sigma, dtype=np.float64)
        if not np.all((self.sigma > 0) & np.isfinite(self.sigma)):
            raise ValueError(f"sigma is {sigma!r}; it must be finite and positive")
        self._spacing = checks.spacing(spacing)
        self._ndim = checks.image_axes(ndim) or 2
        if spacing is not None and self._ndim != 3:
            raise ValueError("spacing is for volumes; pass ndim=3 too, or leave it out")
        self._guided: tuple[tuple[int, ...], Prior] | None = None
        if pilot is not None:
            self._follow(pilot, denoising)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Return the value for each image, in float64, and the gradient, shaped like `x`."""
        with on_device_of(x):
            x, restore = self._checked(x, "x")
            xp, prior = namespace(x), self._prior(x)
            value, gradient = prior.value_and_grad(xp.reshape(x, (len(prior.lam), -1)))
            value = restore(xp.reshape(value, self._batch(x)))
            return value if value.ndim else value[()], restore(xp.reshape(gradient, x.shape))

    def hvp(self, x: Array, v: Array) -> Array:
        """Return the Hessian at `x`, times `v`."""
        with on_device_of(x):
            (x, restore), (v, _) = self._checked(x, "x"), self._checked(v, "v")
            if v.shape != x.shape:
                raise ValueError(f"v has shape {tuple(v.shape)}; it needs x's, {tuple(x.shape)}")
            xp, prior = namespace(x, v), self._prior(x)
            flat = (len(prior.lam), -1)
            product = prior.hvp(
                xp.reshape(x, flat), xp.reshape(xp.astype(v, x.dtype, copy=False), flat)
            )
            return restore(xp.reshape(product, x.shape))

    def _follow(self, pilot: Array, denoising: bool) -> None:
        guide = self.weights.guide
        task = guide.task(denoising, self._ndim) if guide else None
        if task is None:
            raise ValueError(
                f"these weights have no guide to read a pilot with denoising={denoising} and "
                f"ndim={self._ndim}; leave it out, or use 'general.npz'"
            )
        with on_device_of(pilot):
            pilot, _ = self._checked(pilot, "pilot")
            prior, sigma = self._prior(pilot), self._levels(pilot)
            if task == "volume":
                spacing = self._spacing or voxels.CUBIC
                prior = replace(prior, shares=voxels.guided_shares(spacing, prior.shape[1:]))
            flat = namespace(pilot).reshape(pilot, (len(sigma), -1))
            prior = guided_prior(prior, task, flat, prior.value_and_grad(flat)[1], sigma)
        self._guided = tuple(pilot.shape), prior

    def _checked(self, x: Array, name: str) -> tuple[Array, Callable[[Array], Array]]:
        x, restore = adopt(x)
        x, channels, ndim = checks.floating(x, name), self.weights.channels, self._ndim
        if x.ndim < ndim or (channels > 1 and x.shape[-ndim - 1 : -ndim] != (channels,)):
            wanted = f"{channels}, " * (channels > 1) + "slices, " * (ndim == 3)
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}; pass (..., {wanted}height, width)"
            )
        if is_complex(x):
            raise TypeError(f"{name} is complex; stack its real and imaginary parts as a batch")
        return x, restore

    def _batch(self, x: Array) -> tuple[int, ...]:
        return tuple(x.shape[: -self._ndim - (self.weights.channels > 1)])

    def _levels(self, x: Array) -> Array:
        batch = self._batch(x)
        try:
            return np.broadcast_to(self.sigma, batch).reshape(math.prod(batch))
        except ValueError:
            raise ValueError(
                f"sigma has shape {self.sigma.shape}, but the batch has {batch}; "
                "pass one level, or one for each image"
            ) from None

    def _prior(self, x: Array) -> Prior:
        if self._guided is not None:
            return _for_array(*self._guided, x)
        sides = tuple(x.shape[-self._ndim :])
        prior = Prior.at(self.weights, (self.weights.channels, *sides), self._levels(x))
        if self._ndim == 2:
            return prior
        return replace(prior, shares=voxels.family_shares(self._spacing or voxels.CUBIC, sides))


def _for_array(shape: tuple[int, ...], prior: Prior, x: Array) -> Prior:
    """Return the prior that a pilot of this `shape` gave, in the precision of `x`."""
    xp, fields = namespace(x), prior.fields or ()
    if tuple(x.shape) != shape:
        raise ValueError(f"x has shape {tuple(x.shape)}; it needs the pilot's, {shape}")
    first = fields[0].codes if (paired := isinstance(fields[0], PairFields)) else fields[0]
    if namespace(first) is not xp or device(first) != device(x):
        raise TypeError("x must be the same kind of array as the pilot, on the same device")
    if paired:
        return prior
    return replace(prior, fields=tuple(xp.astype(part, x.dtype, copy=False) for part in fields))
