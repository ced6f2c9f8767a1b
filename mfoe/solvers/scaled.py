"""A problem on the unit scale, as the flat real vectors that the solvers work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfoe._util.arrays import Array, from_real, is_complex, like, namespace, to_real
from mfoe.operators.base import Operator
from mfoe.solvers.objective import Box, Energy
from mfoe.solvers.prior import Prior
from mfoe.solvers.problem import Parameters, Problem
from mfoe.solvers.start import first_guess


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

    @property
    def rounding(self) -> float:
        """The spacing of the numbers that the user's image can hold, on the unit scale."""
        eps = float(namespace(self._offset).finfo(self._offset.dtype).eps)
        return eps * float(abs(self._offset)) / self.parameters.data_range

    @staticmethod
    def start(batch: Sequence["Scaled"], x0: Sequence[Array | None]) -> Array:
        """Return where some like problems start, from the user's images or the measurements."""
        first, xp = batch[0], namespace(batch[0].problem.y)
        u = xp.concat([one._from_user(x) for one, x in zip(batch, x0, strict=True)])
        if first.problem.op is None and x0[0] is None:
            noise = np.array([one.parameters.sigma for one in batch])
            u = xp.reshape(first_guess(xp.reshape(u, (-1, *first._planes)), noise), u.shape)
        return u if first._box is None else first._box.clip(u)

    def to_user(self, u: Array) -> Array:
        """Return the image that a vector stands for."""
        x = from_real(u, self.problem.start) * self.parameters.data_range + self._offset
        return x if self.problem.bounds is None else namespace(x).clip(x, *self.problem.bounds)

    def energy(self) -> Energy:
        """Return what is minimised, which is the user's energy over `unit` squared."""
        problem = self.problem
        y, op, norm = problem.y, problem.op, problem.norm
        misfit = None if problem.misfit is None else problem.misfit(self.unit)
        if op is None:
            target = to_real((y - self._offset) / self.unit)
            return Energy(target, self.prior(), bounds=self._box, misfit=misfit)
        background = op.forward(namespace(y).zeros_like(problem.start) + self._offset)
        return Energy(
            to_real((y - background) / self.unit),
            self.prior(),
            forward=_on_rows(op.forward, problem.start, 1 / norm),
            adjoint=_on_rows(op.adjoint, y, 1 / norm),
            bounds=self._box,
            misfit=misfit,
            normal=_on_rows(op._normal, problem.start, norm**-2) if _has_shortcut(op) else None,
        )

    def prior(self) -> Prior:
        """Return the energy's regularizer."""
        problem, parameters = self.problem, self.parameters
        sigma = np.array([parameters.sigma])
        prior = Prior.at(problem.weights, self._planes, sigma, parameters.lam / problem.norm**2)
        if problem.ndim == 2:
            return prior
        total, prior = sum(problem.shares), replace(prior, window=problem.window)
        return replace(
            prior, lam=prior.lam * total, shares=tuple(s / total for s in problem.shares)
        )

    def _from_user(self, x: Array | None) -> Array:
        x = self.problem.start if x is None else x
        return to_real((x - self._offset) / self.parameters.data_range)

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


def _has_shortcut(op: Operator) -> bool:
    """Tell whether H^T H has code of its own, which no subclass's H has left behind."""
    for kind in type(op).__mro__:
        if vars(kind).keys() & {"forward", "adjoint", "_normal"}:
            return "_normal" in vars(kind)
    return False


def _on_rows(
    linear: Callable[[Array], Array], model: Array, factor: float
) -> Callable[[Array], Array]:
    """Return `factor` times a map of arrays like `model`, as one of a batch of flat real rows."""
    xp, shape = namespace(model), (-1, *model.shape[1:])
    imaginary = like(1j, model) if is_complex(model) else None

    def apply(rows: Array) -> Array:
        batch = rows.shape[0]
        if imaginary is not None:
            parts = xp.reshape(rows, (batch, 2, -1))
            rows = parts[:, 1, :] * imaginary
            rows += parts[:, 0, :]
        result = linear(xp.reshape(rows, shape))
        if is_complex(result):
            result = xp.reshape(result, (batch, -1))
            result = xp.concat([xp.real(result), xp.imag(result)], axis=1)
        return xp.reshape(result * factor, (batch, -1))

    return apply
