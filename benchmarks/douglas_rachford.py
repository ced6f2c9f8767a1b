"""Plug-and-play reconstruction by Douglas-Rachford splitting, for any proximal denoiser."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import mfoe
from mfoe._util.arrays import Host
from mfoe.operators import Operator

#: Takes an image on the unit scale and a noise level.
Denoiser = Callable[[Host, float], Host]


def mfoe_denoiser(image: Host, sigma: float) -> Host:
    """The proximal map of the unguided regularizer. A guide would change it with each input."""
    return mfoe.solve(image, weights="bsd.npz", noise=sigma, data_range=1, keep_flux=False)


def douglas_rachford(
    y: Host,
    op: Operator,
    denoiser: Denoiser,
    lam: float,
    sigma: float,
    x0: Host | None = None,
    max_iter: int = 1000,
    tol: float = 1e-4,
) -> Host:
    """Minimise |H x - y|^2 / 2 + lam R(x) over real images, where `denoiser` is R's proximal map.

    It stops when an iteration changes the image by less than `tol` of its norm.
    """
    fitted = x = op.start(y) if x0 is None else x0
    target = op.adjoint(y)

    def normal(v: Host) -> Host:
        return op.adjoint(op.forward(v.reshape(op.shape))).ravel() + lam * v

    system = LinearOperator((x.size, x.size), normal, dtype=x.dtype)
    state = x
    for _ in range(max_iter):
        right = (target + lam * state).ravel()
        fitted = cg(system, right, fitted.ravel(), rtol=1e-6, maxiter=50)[0].reshape(op.shape)
        x, previous = denoiser(2 * fitted - state, sigma), x
        state = state + x - fitted
        if np.linalg.norm(x - previous) <= tol * np.linalg.norm(x):
            break
    return x
