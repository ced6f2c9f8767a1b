"""A problem on the unit scale, as the flat real vectors that the solvers work on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, clip, from_real, is_complex, namespace, to_real
from mfoe._util.constants import constant
from mfoe._util.trees import Tree
from mfoe.noise.trusted import WeightedMisfit, each_part
from mfoe.operators.base import Operator
from mfoe.solvers.objective import Box, Energy
from mfoe.solvers.prior import Prior
from mfoe.solvers.problem import Parameters, Problem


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

    @staticmethod
    def start(batch: Sequence["Scaled"], x0: Sequence[Array | None]) -> Array:
        """Return the user's images, or else the operator's, for some like problems."""
        rows = [one._from_user(x) for one, x in zip(batch, x0, strict=True)]
        return rows[0] if len(rows) == 1 else namespace(*rows).concat(rows)

    def to_user(self, u: Array) -> Array:
        """Return the image that a vector stands for."""
        x = from_real(u, self.problem.start) * self.parameters.data_range + self.problem.offset
        return x if self.problem.bounds is None else clip(x, *self.problem.bounds)

    def energy(self, exact: bool = True) -> Energy:
        """Return what is minimised, which is the user's energy over `unit` squared."""
        problem, prior = self.problem, replace(self.prior(), exact=exact)
        y, op, start = problem.y, problem.op, problem.start
        misfit = None
        if not problem.least_squares:
            marks = each_part(problem.trust, y), each_part(problem.sides, y)
            misfit = WeightedMisfit(*marks, problem.likelihood and problem.likelihood(self.unit))
        if op is None:
            target = to_real((y - problem.offset) / self.unit)
            return Energy(target, prior, bounds=self._box, misfit=misfit, pure=True)
        background = op.forward(namespace(y).zeros_like(start) + problem.offset)

        def on_rows(method: str, model: Array, factor: float) -> _OnRows:
            return _OnRows(op, method, tuple(model.shape[1:]), is_complex(model), factor)

        return Energy(
            to_real((y - background) / self.unit),
            prior,
            forward=on_rows("forward", start, 1 / problem.norm),
            adjoint=on_rows("adjoint", y, 1 / problem.norm),
            bounds=self._box,
            misfit=misfit,
            normal=on_rows("_normal", start, problem.norm**-2) if _has_shortcut(op) else None,
            pure=op._is_pure(),
            tilt=problem.tilt * self.parameters.data_range / self.unit**2,
        )

    def prior(self) -> Prior:
        """Return the energy's regularizer."""
        problem, parameters = self.problem, self.parameters
        sigma = np.array([parameters.sigma])
        prior = Prior.at(problem.weights, problem.planes, sigma, parameters.lam / problem.norm**2)
        prior = replace(prior, basis=problem.basis)
        if problem.ndim == 2:
            return prior
        total, prior = sum(problem.shares), replace(prior, window=problem.window)
        return replace(
            prior, lam=prior.lam * total, shares=tuple(s / total for s in problem.shares)
        )

    def _from_user(self, x: Array | None) -> Array:
        x = self.problem.start if x is None else x
        return to_real((x - self.problem.offset) / self.parameters.data_range)

    @property
    def _box(self) -> Box | None:
        if self.problem.bounds is None:
            return None
        offset, scale = self.problem.offset[None, None], self.parameters.data_range
        return Box(*(None if math.isinf(b) else (b - offset) / scale for b in self.problem.bounds))


def _has_shortcut(op: Operator) -> bool:
    """Tell whether H^T H has code of its own, which no subclass's H has left behind."""
    for kind in type(op).__mro__:
        if vars(kind).keys() & {"forward", "adjoint", "_normal"}:
            return "_normal" in vars(kind)
    return False


@dataclass(frozen=True, eq=False)
class _OnRows(Tree):
    """`factor` times an operator's method, as a map of a batch of flat real rows."""

    op: Operator
    method: str
    shape: tuple[int, ...]  #: of one channel of what it takes
    takes_complex: bool
    factor: float

    def __call__(self, rows: Array) -> Array:
        xp, batch = namespace(rows), rows.shape[0]
        if self.takes_complex:
            parts = xp.reshape(rows, (batch, 2, -1))
            rows = parts[:, 1, :] * constant(
                rows, complex, 0, 1, dtype=xp.result_type(rows.dtype, xp.complex64)
            )
            rows += parts[:, 0, :]
        result = getattr(self.op, self.method)(xp.reshape(rows, (-1, *self.shape)))
        if is_complex(result):
            result = xp.reshape(result, (batch, -1))
            result = xp.concat([xp.real(result), xp.imag(result)], axis=1)
        return xp.reshape(result * self.factor, (batch, -1))
