"""One image's problem, and its translation to the unit scale that the solvers work on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace
from mfoe.model.weights import Weights
from mfoe.noise.poisson import Stabiliser
from mfoe.operators.base import Operator, inner, random_array
from mfoe.problem.precondition import preconditioner
from mfoe.problem.start import first_guess
from mfoe.solvers import SOLVERS
from mfoe.solvers.loop import descend
from mfoe.solvers.objective import Box, Energy
from mfoe.solvers.prior import Prior

#: After each iteration, gets a function that returns x, and the change of x over the tolerance.
Observer = Callable[[Callable[[], Array], float], None]


@dataclass(frozen=True)
class Parameters:
    """The four numbers that `mfoe.solve` chooses when they are not given."""

    noise: Any  #: a deviation, or the (gain, offset) of a variance that grows with the signal
    lam: float
    sigma: float
    data_range: float


@dataclass(frozen=True)
class Solution:
    """A solve's outcome in the user's units. `x` has the operator's margin."""

    x: Array
    converged: bool
    evaluations: int
    history: Host


@dataclass(frozen=True)
class Problem:
    """Minimise |H x - y|^2 / 2 + lam lambda data_range^2 R_sigma(x / data_range).

    `y` and images have a first axis of channels. The solvers see (x - offset) / data_range and
    H / |H|, so neither units nor an offset can cost precision or move the stopping point.
    """

    y: Array
    op: Operator | None  #: None is the identity
    weights: Weights
    bounds: tuple[float, float] | None = None
    solver: str = "lbfgs"

    @cached_property
    def norm(self) -> float:
        """|H|."""
        return 1.0 if self.op is None else float(self.op.norm())

    @cached_property
    def start(self) -> Array:
        """The operator's own rough reconstruction."""
        return self.y if self.op is None else self.op.start(self.y)

    @cached_property
    def response(self) -> Array:
        """H applied to one fixed image of white noise, of norm 1."""
        assert self.op is not None
        white = random_array(np.random.default_rng(0), self.op.shape, self.op.complex_image)
        return self.op.forward(like(white / math.sqrt(inner(white, white)), self.start))

    @cached_property
    def gain(self) -> float:
        """The root mean square of H's singular values, over all of x's dimensions."""
        return math.sqrt(inner(self.response, self.response))

    @cached_property
    def spectrum(self) -> Host | None:
        """H^T H / |H|^2 as a convolution, if the operator can tell."""
        spectrum = None if self.op is None else self.op.normal_spectrum()
        return None if spectrum is None else spectrum / self.norm**2

    def default_tol(self, parameters: Parameters) -> float:
        """Return a tolerance below which little is gained: in denoising, 0.02 dB at most."""
        return parameters.sigma * (1e-3 if self.op is None else 5e-4)

    def solve(
        self,
        parameters: Parameters,
        x0: Array | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        on_step: Observer | None = None,
    ) -> Solution:
        """Run the solver."""
        if isinstance(parameters.noise, tuple):
            return self._solve_stabilised(parameters, x0, tol, max_iter, on_step)
        xp, scale = namespace(self.y), parameters.data_range
        offset = xp.mean(self.start)
        planes = (self.start.shape[0] * (1 + is_complex(self.start)), *self.start.shape[1:])

        def to_user(u: Array) -> Array:
            return self._within_bounds(from_real(u, self.start) * scale + offset)

        u = to_real(((self.start if x0 is None else x0) - offset) / scale)
        if self.op is None and x0 is None:
            smoothed = first_guess(xp.reshape(u, (1, *planes)), np.array([parameters.sigma]))
            u = xp.reshape(smoothed, (1, -1))
            del smoothed
        energy = self._energy(parameters, offset, planes)
        solver = SOLVERS[self.solver](energy, u if energy.bounds is None else energy.bounds.clip(u))
        del u
        tol = self.default_tol(parameters) if tol is None else tol

        def report(u: Array, change: Host) -> None:
            if on_step is not None:
                on_step(lambda: to_user(u), float(change[0]) / max(tol, 1e-9))

        descent = descend(solver, tol, max_iter or 1000, report)
        del solver
        history = np.array(descent.history[0]) * (scale * self.norm) ** 2
        return Solution(
            to_user(descent.x), bool(descent.converged[0]), int(descent.evaluations[0]), history
        )

    def _solve_stabilised(
        self,
        parameters: Parameters,
        x0: Array | None,
        tol: float | None,
        max_iter: int | None,
        on_step: Observer | None,
    ) -> Solution:
        """Denoise the image with its noise evened out. Bounds only clip the result."""
        stabiliser = Stabiliser.of(self.y, *parameters.noise)

        def to_user(z: Array) -> Array:
            return self._within_bounds(stabiliser.inverse(z))

        def report(current: Callable[[], Array], excess: float) -> None:
            if on_step is not None:
                on_step(lambda: to_user(current()), excess)

        even = replace(self, y=stabiliser.forward(self.y), bounds=None)
        z0 = None if x0 is None else stabiliser.forward(x0)
        solution = even.solve(replace(parameters, noise=1.0), z0, tol, max_iter, report)
        return replace(solution, x=to_user(solution.x))

    def _within_bounds(self, x: Array) -> Array:
        return x if self.bounds is None else namespace(x).clip(x, *self.bounds)

    def _energy(self, parameters: Parameters, offset: Array, planes: tuple[int, ...]) -> Energy:
        op, norm, scale = self.op, self.norm, parameters.data_range
        prior = Prior.at(
            self.weights, planes, np.array([parameters.sigma]), parameters.lam / norm**2
        )
        box = None
        if self.bounds is not None:
            box = Box(*((bound - float(offset)) / scale for bound in self.bounds))
        if op is None:
            return Energy(to_real((self.y - offset) / scale), prior, bounds=box)
        background = op.forward(namespace(self.y).zeros_like(self.start) + offset)
        return Energy(
            to_real((self.y - background) / (scale * norm)),
            prior,
            forward=lambda u: to_real(op.forward(from_real(u, self.start))) / norm,
            adjoint=lambda r: to_real(op.adjoint(from_real(r, self.y))) / norm,
            precondition=preconditioner(self.spectrum, prior, self.y),
            bounds=box,
        )


def to_real(x: Array) -> Array:
    """Return `x` as one real row: the real parts, and then any imaginary ones."""
    xp = namespace(x)
    return xp.reshape(xp.stack([xp.real(x), xp.imag(x)]) if is_complex(x) else x, (1, -1))


def from_real(row: Array, model: Array) -> Array:
    """Undo `to_real`, for an array like `model`."""
    xp = namespace(row)
    if not is_complex(model):
        return xp.reshape(row, model.shape)
    parts = xp.reshape(row, (2, *model.shape))
    return parts[0, ...] + parts[1, ...] * like(1j, model)
