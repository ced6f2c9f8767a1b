"""Running the solver on a problem whose parameters and schedule are known."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe._util.progress import excess_at
from mfoe.backends.device import replay_network
from mfoe.solvers import LBFGS, HeavyBall, start, tiled
from mfoe.solvers.coarse import Coarse
from mfoe.solvers.guidance import guided_prior
from mfoe.solvers.loop import Descent, Watcher, descend, warm_up
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature, Preconditioner
from mfoe.solvers.prior import Prior
from mfoe.solvers.probe import curvature, with_gaps
from mfoe.solvers.problem import Parameters, Problem
from mfoe.solvers.scaled import Scaled
from mfoe.solvers.schedule import Pass, Schedule, Stage

# Enough for SIMD lanes and threads, and little enough to stay near the caches. A GPU takes more.
GROUP_PIXELS, DEVICE_GROUP_PIXELS = 1 << 18, 1 << 21

#: Gives the start up to the solver, so that nothing else holds on to its memory.
InitialImage = Callable[[], Array]
#: After each iteration, gets a function that returns x, and the change of x over the tolerance.
Observer = Callable[[Callable[[], Array], float], None]


@dataclass(frozen=True)
class Job:
    """One solve. `mfoe.estimate.schedule.plan_job` makes one."""

    problem: Problem
    parameters: Parameters
    schedule: Schedule
    x0: Array | None
    tol: float
    max_iter: int
    on_step: Observer | None = None


@dataclass(frozen=True)
class Solution:
    """A solve's outcome in the problem's units. `x` has the operator's margin."""

    x: Array
    converged: bool
    evaluations: int
    history: Host


_tally: ContextVar[list[int] | None] = ContextVar("tally", default=None)


@contextmanager
def count_evaluations() -> Iterator[list[int]]:
    """Collect the evaluations of each solve that this thread runs meanwhile, however deep down."""
    counts: list[int] = []
    token = _tally.set(counts)
    try:
        yield counts
    finally:
        _tally.reset(token)


def group_size(problem: Problem) -> int:
    """Return how many problems like this one `solve_together` should get at once."""
    y, op = problem.y, problem.op
    pixels = math.prod(y.shape if op is None else (y.shape[0], *op.shape))
    return max((GROUP_PIXELS if isinstance(y, np.ndarray) else DEVICE_GROUP_PIXELS) // pixels, 1)


def solve_together(jobs: Sequence[Job]) -> list[Solution]:
    """Do some jobs of one stack. Each ends as it would alone."""
    batches: list[list[int]] = []
    for number, job in enumerate(jobs):
        batch = next((batch for batch in batches if _can_share_batch(jobs[batch[0]], job)), None)
        if batch is None:
            batches.append(batch := [])
        batch.append(number)
    solutions: dict[int, Solution] = {}
    for batch in batches:
        solutions.update(zip(batch, _solve([jobs[number] for number in batch]), strict=True))
    return [solutions[number] for number in range(len(jobs))]


def solve(job: Job) -> Solution:
    """Run the solver."""
    return _solve([job])[0]


def _can_share_batch(first: Job, other: Job) -> bool:
    """Tell whether one energy can hold both. An observer expects one image after the other."""
    a, b = first.problem, other.problem
    return (
        a.op is b.op
        and a.weights is b.weights
        and (a.basis, a.tilt) == (b.basis, b.tilt)
        and (a.solver, a.crop, a.y.shape, a.y.dtype) == (b.solver, b.crop, b.y.shape, b.y.dtype)
        and (first.schedule, first.max_iter) == (other.schedule, other.max_iter)
        and (first.x0 is None, a.bounds is None) == (other.x0 is None, b.bounds is None)
        and a.least_squares
        and b.least_squares
        and first.on_step is other.on_step is None
    )


def _solve(jobs: Sequence[Job]) -> list[Solution]:
    solutions = list(map(_in_tiles, jobs)) if jobs[0].schedule.tiled else _whole(jobs)
    if (counts := _tally.get()) is not None:
        counts.extend(solution.evaluations for solution in solutions)
    return solutions


def _in_tiles(job: Job) -> Solution:
    """Count evaluations as those of the whole. An observer sees it after each tile or slice."""
    y, tiles, pixels = job.problem.y, list[Solution](), list[int]()

    def solved(tile: tiled.Tile) -> Array:
        problem = job.problem.cut(lambda a: a[:, *tile.read], crop=job.problem.crop[-2:])
        x0 = None if job.x0 is None else job.x0[:, *tile.read]
        (solution,) = _whole([replace(job, problem=problem, x0=x0, on_step=None)])
        pixels.append(solution.evaluations * math.prod(solution.x.shape))
        tiles.append(replace(solution, x=None))
        return solution.x

    def report(x: Array, share: float) -> None:
        if job.on_step is not None:
            job.on_step(partial(namespace(x).asarray, x, copy=True), excess_at(share))

    x = tiled.assemble(y, tiled.of_denoising(y.shape[1:]), solved, report)
    history = tiled.sum_histories([tile.history for tile in tiles])
    evaluations = math.ceil(sum(pixels) / math.prod(x.shape))
    return Solution(x, all(tile.converged for tile in tiles), evaluations, history)


def _whole(jobs: Sequence[Job]) -> list[Solution]:
    scaled = [Scaled(job.problem, job.parameters) for job in jobs]
    descent = _Batch(jobs, scaled).descend()
    return [
        Solution(
            one.to_user(descent.x[row : row + 1, :]),
            bool(descent.converged[row]),
            int(descent.evaluations[row]),
            np.array(descent.history[row]) * one.unit**2,
        )
        for row, one in enumerate(scaled)
    ]


class _Batch:
    """Jobs that are solved together, and their progress through the schedule."""

    def __init__(self, jobs: Sequence[Job], scaled: Sequence[Scaled]) -> None:
        self.job, self.schedule, self.scaled = jobs[0], jobs[0].schedule, scaled
        self.x0 = [job.x0 for job in jobs]
        self.sigma = np.array([job.parameters.sigma for job in jobs])
        self.tol = np.array([job.tol for job in jobs])
        energies = [one.energy(self.schedule.exact) for one in scaled]
        self.energy, self.data = Energy.joined(energies), None
        if (share := self.schedule.data_share) is not None:
            self.data = replace(curvature(self.job.problem, energies[0]), share=share)

    def descend(self) -> Descent:
        schedule, energy = self.schedule, self.energy
        limit = np.full(len(self.sigma), self.job.max_iter)
        if schedule.task is None:
            return self._run(schedule.final, energy, self._start, limit)
        if schedule.pilot is None:
            pilot = [start.guess(energy, self.sigma, pilot=True)]
            prior = self._guided(pilot[0], energy.y - pilot[0])
            begin = pilot.pop if schedule.start == "starter" else self._start
            return self._run(schedule.final, replace(energy, prior=prior), begin, limit)
        half = np.minimum((limit + 1) // 2, limit - 1)
        first = self._run(schedule.pilot, energy, self._start, half)
        pilot, first = [first.x], replace(first, x=None)
        share = sum(self.job.problem.shares)  # is in the prior's lam, but is no part of the user's
        slope = share * energy.data_gradient(pilot[0])
        prior = self._guided(pilot[0], slope)
        del slope
        energy = replace(energy, prior=prior).expanded(pilot[0])
        last = self._run(schedule.final, energy, pilot.pop, limit - first.steps)
        return last.after(first.steps, first.evaluations)

    def _guided(self, pilot: Array, slope: Array) -> Prior:
        prior = self.energy.prior
        arguments = replace(prior, mu=None, lam=None), self.schedule.task, pilot, slope, self.sigma
        return replace(prior, fields=replay_network(pilot, guided_prior, *arguments).fields)

    def _start(self) -> Array:
        if self.schedule.start == "starter":
            return self.energy.inside(start.guess(self.energy, self.sigma))
        x = Scaled.start(self.scaled, self.x0)
        if self.schedule.start == "smoothed":
            xp, shape = namespace(x), self.energy.prior.shape
            x = xp.reshape(start.first_guess(xp.reshape(x, (-1, *shape)), self.sigma), x.shape)
        return self.energy.inside(x)

    def _run(self, one: Pass, energy: Energy, begin: InitialImage, limit: Host) -> Descent:
        """Minimise an energy. The stages take half of the `limit` on steps at most."""
        tol = self.tol * one.loosening
        if self.job.problem.solver == "heavy-ball":
            return descend(HeavyBall.at(energy, begin()), tol, limit, self._watcher(tol), one.stop)
        coarse, fine = _shortened(one, int(limit.min()))
        path = _Path(self.sigma, one.memory, begin)
        if coarse:
            assert self.data is not None
            grid, op = Coarse(energy.prior.shape), self.job.problem.op
            if self.schedule.halved is None or op is None:
                small, data = grid.energy(energy), grid.curvature(self.data)
            else:
                small = grid.binned_energy(energy, op, self.schedule.halved)
                data = with_gaps(grid.curvature(self.data))

            def enlarged(z: Array) -> Array:
                return energy.inside(grid.enlarge(z))

            path.move(lambda x: energy.inside(grid.shrink(x)))
            path.through(coarse, small, data, self._watcher(tol, enlarged))
            path.move(enlarged)
            del small, data
        if fine:
            # An expansion loses precision far from its point, and a warm start may be anywhere.
            path.through(fine, energy.expanded(path.x), self.data, self._watcher(tol))
            energy = energy.expanded(path.x)
        earlier = sum(stage.steps for stage in fine)
        watcher, stop = self._watcher(tol), replace(one.stop, earlier=earlier)
        last = descend(path.enter(energy, self.data), tol, limit - path.steps, watcher, stop)
        return last.after(path.steps, path.evaluations)

    def _watcher(self, tol: Host, shown: Callable[[Array], Array] = lambda x: x) -> Watcher | None:
        observer, scaled = self.job.on_step, self.scaled[0]

        def report(current: Callable[[], Array], change: Host) -> None:
            assert observer is not None
            observer(lambda: scaled.to_user(shown(current())), float(change[0]) / max(tol[0], 1e-9))

        return observer and report


def _shortened(one: Pass, max_iter: int) -> list[tuple[Stage, ...]]:
    share = min(max_iter / 2 / max(sum(stage.steps for stage in one.coarse + one.fine), 1), 1)
    return [
        tuple(replace(s, steps=int(share * s.steps)) for s in grid if share * s.steps >= 3)
        for grid in (one.coarse, one.fine)
    ]


class _Path:
    """The state of L-BFGS across the warm-up stages, and its counts so far."""

    def __init__(self, sigma: Host, memory: int, begin: InitialImage) -> None:
        self.sigma, self.memory = sigma, memory
        self.steps, self.evaluations = np.zeros((2, len(sigma)), int)
        self._held = [begin()]  #: a start or a solver, which is popped as it is handed on

    @property
    def x(self) -> Array:
        (held,) = self._held
        return held.x if isinstance(held, LBFGS) else held

    def move(self, onto: Callable[[Array], Array]) -> None:
        """Start afresh on another grid."""
        self._held = [onto(self.x)]

    def enter(self, energy: Energy, data: Curvature | None, stage: Stage | None = None) -> LBFGS:
        """Give up the solver, turned to `energy` or to a stage's version of it."""
        prior, sigma, x = energy.prior, self.sigma, self.x
        if stage is not None:
            sigma = sigma * stage.sigma
            prior = replace(prior, mu=prior.weights.mu(sigma), lam=prior.lam * stage.lam)
        metric = None if data is None else Preconditioner.of(data, prior, sigma)
        energy = replace(energy, prior=prior.on(x))
        if isinstance(held := self._held.pop(), LBFGS):
            return held.switched(energy, metric)
        return LBFGS.at(energy, x, metric, self.memory)

    def through(
        self,
        stages: Sequence[Stage],
        energy: Energy,
        data: Curvature | None,
        on_step: Watcher | None,
    ) -> None:
        """Take the steps of some stages."""
        for stage in stages:
            solver, steps, count = warm_up(self.enter(energy, data, stage), stage.steps, on_step)
            self._held.append(solver)
            del solver
            self.steps, self.evaluations = self.steps + steps, self.evaluations + count
