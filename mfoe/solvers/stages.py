"""How L-BFGS inverts an operator: some steps on easier energies, and then the stated one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.operators.base import Operator
from mfoe.solvers.adaptive import Adaptive
from mfoe.solvers.coarse import Coarse
from mfoe.solvers.loop import Descent, Watcher, descend
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature, Preconditioner
from mfoe.solvers.probe import with_gaps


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
# With several coils, this ends as well on validation slices, and up to 30 steps sooner.
COILS = Stage(5, 4, 0.3), Stage(5, 2, 0.5)
# On simulated cones from 15 views, the weak prior of `SMOOTHER` is 2 to 4 dB behind after 16 steps.
COARSE_CONE, CONE = (Stage(10, 2, 1), Stage(10, 1, 1)), (Stage(6, 4, 0.5), Stage(6, 2, 0.8))
# Under a blur along z, most steps go to gathering the haze, which a coarse grid can do.
COARSE_HAZE = Stage(10, 8, 0.05), Stage(15, 4, 0.12), Stage(20, 2, 0.3), Stage(15, 1, 1)
AFTER_HAZE = Stage(6, 8, 0.04), Stage(5, 4, 0.12), Stage(6, 2, 0.3)
# Unknowns for each measurement. At 4, as in 2x downsampling, the coarse grid gained nothing.
SPARSE = 5
LEAST_COARSE_SIDE = 64  # below it, a step costs about the same on both grids
LEAST_COARSE_DEPTH = 24  # the same for a volume's shortest side
# The margin converges slowly, so between these steps the tolerance falls in proportion to their
# count. At 75 evaluations on average, the worst of 12 blurs then loses 0.1 dB, and not 0.4.
TIGHTEN_FROM, TIGHTEN_UNTIL = 40, 125


@dataclass(frozen=True)
class StagedSolve:
    """The solve of a batch with one operator."""

    energy: Energy
    op: Operator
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
            if self._halved is None:
                small, small_data = grid.energy(self.energy), grid.curvature(data)
            else:
                small = grid.binned_energy(self.energy, self.op, self._halved)
                small_data = with_gaps(grid.curvature(data))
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
        grids = self._schedule()
        share = min(max_iter / 2 / sum(stage.steps for grid in grids for stage in grid), 1)
        return tuple(
            tuple(replace(s, steps=int(share * s.steps)) for s in grid if share * s.steps >= 3)
            for grid in grids
        )

    def _schedule(self) -> tuple[tuple[Stage, ...], tuple[Stage, ...]]:
        shape = self.energy.prior.shape
        if self.op._isotropic:
            return () if self._halved is None else COARSE_CONE, CONE
        if self._halved is not None:
            return COARSE_HAZE, AFTER_HAZE
        sparse = math.prod(shape) >= SPARSE * self.energy.y.shape[1]
        fits = len(shape) == 3 and min(shape[1:]) >= LEAST_COARSE_SIDE
        if sparse and fits:
            return COARSE, AFTER_COARSE
        return (), COILS if self.op._has_coils() else SMOOTHER

    @cached_property
    def _halved(self) -> Operator | None:
        """A volume's operator on the coarse grid, if it is a cone or a blur with a wide margin."""
        prior = self.energy.prior
        if not self.op._isotropic and prior.window is None:
            return None
        window = prior.window or (slice(None),) * 3
        sides = [len(range(side)[part]) for side, part in zip(prior.shape[1:], window, strict=True)]
        large = min(sides) >= LEAST_COARSE_DEPTH and min(sides[1:]) >= LEAST_COARSE_SIDE
        return self.op._halved() if large else None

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
