"""A problem on the unit scale, as the flat real vectors that the solvers work on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfoe._util.arrays import Array, from_real, is_complex, namespace, to_real
from mfoe.problem.precondition import preconditioner
from mfoe.problem.problem import Parameters, Problem
from mfoe.problem.start import first_guess
from mfoe.solvers.objective import Box, Energy
from mfoe.solvers.prior import Prior


@dataclass(frozen=True)
class Scaled:
    """The solvers see (x - offset) / data_range and H / |H|.

    So neither units nor an offset can cost precision or move the stopping point.
    """

    problem: Problem
    parameters: Parameters

    @property
    def unit(self) -> float:
        """How many of y's units make one of a residual."""
        return self.parameters.data_range * self.problem.norm

    def start(self, x0: Array | None) -> Array:
        """Return where to start, from the user's image or from the measurements."""
        problem, xp = self.problem, namespace(self.problem.y)
        x = problem.start if x0 is None else x0
        u = to_real((x - self._offset) / self.parameters.data_range)
        if problem.op is None and x0 is None:
            noise = np.array([self.parameters.sigma])
            u = xp.reshape(first_guess(xp.reshape(u, (1, *self._planes)), noise), (1, -1))
        return u if self._box is None else self._box.clip(u)

    def to_user(self, u: Array) -> Array:
        """Return the image that a vector stands for."""
        x = from_real(u, self.problem.start) * self.parameters.data_range + self._offset
        return x if self.problem.bounds is None else namespace(x).clip(x, *self.problem.bounds)

    def energy(self) -> Energy:
        """Return what is minimised, which is the user's energy over `unit` squared."""
        problem, parameters = self.problem, self.parameters
        y, op, norm = problem.y, problem.op, problem.norm
        sigma = np.array([parameters.sigma])
        prior = Prior.at(problem.weights, self._planes, sigma, parameters.lam / norm**2)
        misfit = None if problem.misfit is None else problem.misfit(self.unit)
        if op is None:
            target = to_real((y - self._offset) / self.unit)
            return Energy(target, prior, bounds=self._box, misfit=misfit)
        background = op.forward(namespace(y).zeros_like(problem.start) + self._offset)
        return Energy(
            to_real((y - background) / self.unit),
            prior,
            forward=lambda u: to_real(op.forward(from_real(u, problem.start))) / norm,
            adjoint=lambda r: to_real(op.adjoint(from_real(r, y))) / norm,
            precondition=preconditioner(problem.spectrum, prior, y),
            bounds=self._box,
            misfit=misfit,
        )

    @cached_property
    def _offset(self) -> Array:
        return namespace(self.problem.y).mean(self.problem.start)

    @cached_property
    def _box(self) -> Box | None:
        if self.problem.bounds is None:
            return None
        offset, scale = float(self._offset), self.parameters.data_range
        return Box(*((bound - offset) / scale for bound in self.problem.bounds))

    @property
    def _planes(self) -> tuple[int, ...]:
        start = self.problem.start
        return start.shape[0] * (1 + is_complex(start)), *start.shape[1:]
