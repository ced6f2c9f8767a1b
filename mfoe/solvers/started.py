"""Denoising from the starter's guess, which leaves about ten steps to go."""

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace
from mfoe.model import starter
from mfoe.solvers.adaptive import Adaptive
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Preconditioner
from mfoe.solvers.problem import Problem
from mfoe.solvers.smoothing import identity

# The mean length of so many steps, over sigma. There, validation photographs have on average lost
# under 0.01 dB against the minimum. With a guide they get there sooner.
WINDOW, TOL, GUIDED_TOL = 3, 0.014, 0.019
# In a dim or smooth image all steps are short, and stopping after three of them loses 0.3 dB.
# With a guide, Set12 scores 0.017 dB below the minimum after eight, and 0.006 after ten.
LEAST_STEPS, LEAST_GUIDED_STEPS = 6, 11
TIGHTEN_FROM = 10  # steps; a start that needs more has left slow parts behind


def applies(problem: Problem) -> bool:
    """Tell whether it is the denoising of an image that the starter can read."""
    plain = problem.op is None and problem.misfit is None and problem.ndim == 2
    return plain and problem.weights.channels in starter.FILES


def guess(energy: Energy, sigma: Host, pilot: bool = False) -> Array:
    """Return the starter's guess for each row, or the wider one's if it is to be a `pilot`."""
    images = energy.prior.arrays(energy.y)
    levels = np.repeat(sigma, images.shape[0] // len(sigma))
    found = starter.shipped(images.shape[1], pilot)(images, levels, backends.select(images).layers)
    return namespace(found).reshape(found, energy.y.shape)


def solver(energy: Energy, x: Array, sigma: Host) -> Adaptive:
    """Return L-BFGS with a preconditioner that follows the edges, which the guess already has."""
    return Adaptive(energy, x, Preconditioner.of(identity(energy.prior, x), energy.prior, sigma))


def tightening(guided: bool, cold: bool, steps: int) -> float:
    """Return the factor on the change after some steps. A `cold` start is the starter's."""
    early = cold and steps < (LEAST_GUIDED_STEPS if guided else LEAST_STEPS)
    return 100 if early else max(steps / TIGHTEN_FROM, 1)
