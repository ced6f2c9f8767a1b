"""Where a denoising solve starts."""

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, namespace, smooth
from mfoe.backends.device import replay_network
from mfoe.model import starter
from mfoe.solvers.objective import Energy


def guess(energy: Energy, sigma: Host, pilot: bool = False) -> Array:
    """Return the starter's guess for each row, or the wider one's if it is to be a `pilot`."""
    images = energy.prior.arrays(energy.y)
    levels = np.repeat(sigma, images.shape[0] // len(sigma))
    network = energy.prior.weights._pilot if pilot else starter.shipped(images.shape[1])
    found = replay_network(images, _guess, images, levels, network)
    return namespace(found).reshape(found, energy.y.shape)


def _guess(images: Array, sigma: Array, network: starter.Starter) -> Array:
    return network(images, sigma, backends.select(images).layers)


def first_guess(y: Array, noise: Host) -> Array:
    """Smooth (batch, planes, height, width) images, keeping detail that stands above the noise.

    From here L-BFGS needs half the evaluations that it needs from y.
    """
    xp = namespace(y)
    base = smooth(y)
    detail = y - base
    # At 1 times the variance, a third more evaluations are needed; above 2, none are saved.
    floor = like(2 * noise.reshape(-1, *(1,) * (y.ndim - 1)) ** 2 + 1e-30, y)
    return y - detail * (floor / xp.maximum(smooth(detail * detail), floor))
