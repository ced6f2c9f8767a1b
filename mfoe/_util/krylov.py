"""Conjugate gradients whose numbers stay on the device, for a fixed count of steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, namespace
from mfoe._util.linalg import Linear, random_array
from mfoe._util.trees import Tree

SOLVED = 1e-5  # of the first residual. What is left is rounding, which a step would magnify.
Dot = Callable[[Array, Array], Array]


def dot(a: Array, b: Array) -> Array:
    """Return Re<a, b> in their own precision, as an array of no axes."""
    xp = namespace(a, b)
    return xp.sum(xp.real(xp.conj(a) * b) if is_complex(a) else a * b)


def white_noise(shape: tuple[int, ...], complex_valued: bool) -> Host:
    """Return white noise from a fixed seed, so that it can be cached as a `constant`."""
    return random_array(np.random.default_rng(0), shape, complex_valued)


@dataclass(frozen=True)
class ConjugateGradients(Tree):
    """The state of the solve of ``apply(x) = right``, which must be scaled to about 1."""

    x: Array
    residual: Array
    direction: Array
    size: Array
    solved: Array

    @classmethod
    def at_zero(cls, right: Array, product: Dot = dot) -> "ConjugateGradients":
        """Return the state before the first step."""
        size = product(right, right)
        return cls(namespace(right).zeros_like(right), right, right, size, SOLVED**2 * size)

    def stepped(self, apply: Linear, product: Dot = dot) -> "ConjugateGradients":
        """Return the next state. Once the system is solved, x stays as it is."""
        xp, image = namespace(self.x), apply(self.direction)
        curvature = product(self.direction, image)
        going = (curvature > 0) & (self.size > self.solved)
        step = self.size / xp.where(going, curvature, math.inf)
        residual = self.residual - step * image
        size = product(residual, residual)
        direction = residual + size / xp.where(going, self.size, math.inf) * self.direction
        return ConjugateGradients(
            self.x + step * self.direction, residual, direction, size, self.solved
        )
