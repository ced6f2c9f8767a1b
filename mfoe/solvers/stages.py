"""How L-BFGS inverts an operator: some steps on easier energies, and then the stated one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.solvers.adaptive import Adaptive
from mfoe.solvers.coarse import Coarse
from mfoe.solvers.loop import Descent, Watcher, descend
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature, Preconditioner


@dataclass(frozen=True)
class Stage:
    """Some steps with sigma and lam multiplied by these factors."""

    steps: int
    sigma: float
    lam: float


# A larger sigma rounds the potentials off, and a smaller lam keeps their slope far out. After 40
# evaluations this is ahead by 0.2 dB with holes and 0.1 dB in MRI, and by little under blur.
SMOOTHER = Stage(8, 8, 0.05), Stage(8, 4, 0.12), Stage(10, 2, 0.3)
# In CT from 20 views, these and 20 more steps end 1 dB above 100 steps on the fine grid.
COARSE = Stage(50, 4, 1), Stage(50, 2, 1)
AFTER_COARSE = Stage(8, 4, 0.5), Stage(12, 2, 0.7)
# Unknowns for each measurement. At 4, as in 2x downsampling, the coarse grid gained nothing.
SPARSE = 5
LEAST_COARSE_SIDE = 64  # below it, a step costs about the same on both grids
# The margin converges slowly, so between these steps the tolerance falls in proportion to their
# count. At 75 evaluations on average, the worst of 12 blurs then loses 0.1 dB, and not 0.4.
TIGHTEN_FROM, TIGHTEN_UNTIL = 40, 125


@dataclass(frozen=True)
class StagedSolve:
    """The solve of a batch with one operator."""

    energy: Energy
    sigma: Host
    data: Curvature
    #: For the default stopping rule of an operator with a margin: the part that the user gets.
    seen: tuple[slice, ...] | None
    memory: int = Adaptive.memory

    def descend(
        self, start: Callable[[], Array], cold: bool, tol: Host, max_iter: Host, on_step: Watcher
    ) -> Descent:
        """Minimise the energy. Only a `cold` start goes through the easier ones."""
        data = self.data
        coarse, fine = self._stages(int(max_iter.min())) if cold else ((), ())
        run = _Run(self.sigma, on_step)
        if coarse:
            grid = Coarse(self.energy.prior.shape)
            small, small_data = grid.energy(self.energy), grid.curvature(data)
            run.begin(self._inside(grid.shrink(start())), lambda z: self._inside(grid.enlarge(z)))
            for stage in coarse:
                run.advance(small, small_data, stage)
            run.begin(run.current())
        else:
            run.begin(start())
        # An expansion loses precision far from its point, and a warm start may be anywhere.
        energy = self.energy.expanded(run.current()) if fine else self.energy
        for stage in fine:
            run.advance(energy, data, stage)
        energy = energy.expanded(run.current()) if fine else energy
        solver = run.enter(energy, data, Stage(0, 1, 1))
        solver.memory = self.memory
        left = max_iter - run.steps
        if self.seen is None:
            last = descend(solver, tol, left, on_step)
        else:
            last = descend(solver, tol, left, on_step, self._visible, partial(_tightening, fine))
        return last.after(run.steps, run.evaluations)

    def _stages(self, max_iter: int) -> tuple[tuple[Stage, ...], ...]:
        """Return the stages on each grid. Together they take half of `max_iter` at most."""
        shape = self.energy.prior.shape
        sparse = math.prod(shape) >= SPARSE * self.energy.y.shape[1]
        fits = len(shape) == 3 and min(shape[1:]) >= LEAST_COARSE_SIDE
        grids = (COARSE, AFTER_COARSE) if sparse and fits else ((), SMOOTHER)
        share = min(max_iter / 2 / sum(stage.steps for grid in grids for stage in grid), 1)
        return tuple(
            tuple(replace(s, steps=int(share * s.steps)) for s in grid if share * s.steps >= 3)
            for grid in grids
        )

    def _inside(self, x: Array) -> Array:
        return x if self.energy.bounds is None else self.energy.bounds.clip(x)

    def _visible(self, x: Array) -> Array:
        assert self.seen is not None
        return namespace(x).reshape(x, (-1, *self.energy.prior.shape))[:, :, *self.seen]


def _tightening(earlier: tuple[Stage, ...], steps: int) -> float:
    """Return by how much the tolerance has tightened after some steps of the last stage."""
    steps += sum(stage.steps for stage in earlier)
    return min(max(steps, TIGHTEN_FROM), TIGHTEN_UNTIL) / TIGHTEN_FROM


class _Run:
    """The solver on its way through the stages, and what it has done so far."""

    def __init__(self, sigma: Host, on_step: Watcher) -> None:
        self.sigma, self.on_step = sigma, on_step
        self.evaluations = np.zeros(len(sigma), int)
        self.steps = np.zeros(len(sigma), int)  #: that were accepted

    def begin(self, x: Array, enlarge: Callable[[Array], Array] = lambda x: x) -> None:
        """Start afresh, on a grid from which `enlarge` leads to the image's."""
        self.solver: Adaptive | None = None
        self.start, self.enlarge = [x], enlarge

    def current(self) -> Array:
        return self.enlarge(self.start[0] if self.solver is None else self.solver.x)

    def enter(self, energy: Energy, data: Curvature, stage: Stage) -> Adaptive:
        """Return the solver, turned to the stage's version of `energy`."""
        prior, sigma = energy.prior, self.sigma * stage.sigma
        prior = replace(prior, mu=prior.weights.mu(sigma), lam=prior.lam * stage.lam)
        energy, metric = replace(energy, prior=prior), Preconditioner.of(data, prior, sigma)
        if self.solver is None:
            self.solver = Adaptive(energy, self.start.pop(), metric)
        else:
            self.solver.switch(energy, metric)
        return self.solver

    def advance(self, energy: Energy, data: Curvature, stage: Stage) -> None:
        """Take the stage's steps."""
        solver = self.enter(energy, data, stage)
        self.evaluations += 1
        live = np.ones(len(self.sigma), bool)
        for _ in range(stage.steps):
            moved, distance = solver.step()
            self.evaluations += live
            live &= distance > 0
            if not live.any():  # as on a blank slice
                break
            self.steps += moved
            if moved.any():
                self.on_step(self.current, np.full(len(moved), np.inf))
