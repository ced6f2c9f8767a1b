"""The preconditioner of denoising, which lengthens the steps of what the filters hardly see."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, like, namespace
from mfoe.operators.fourier import fast_length
from mfoe.solvers.precondition import Curvature, Preconditioner
from mfoe.solvers.prior import Prior


def smoothing(prior: Prior, model: Array) -> Callable[[Array], Array]:
    """Return it for flat vectors like `model`. It is the same for every row, whatever its lam."""
    one = np.ones(1)
    plain = Preconditioner.of(
        identity(prior, model), Prior.at(prior.weights, prior.shape, one), one
    )
    return replace(plain, gains=plain.gains / namespace(model).mean(plain.gains))


def identity(prior: Prior, model: Array) -> Curvature:
    """Return the curvature of a denoising's data term."""
    sides = prior.shape[1:]
    return Curvature(sides, tuple(map(fast_length, sides)), like(1, model), like(1, model))
