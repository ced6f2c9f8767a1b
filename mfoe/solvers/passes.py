"""Running the solver on a problem whose parameters are known."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe._util.progress import excess_at
from mfoe.solvers import LBFGS, SOLVERS, started, tiled
from mfoe.solvers.guidance import guided
from mfoe.solvers.loop import Descent, Solver, descend
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature
from mfoe.solvers.probe import curvature
from mfoe.solvers.problem import Parameters, Problem
from mfoe.solvers.scaled import Scaled
from mfoe.solvers.smoothing import smoothing
from mfoe.solvers.stages import StagedSolve

# Enough for SIMD lanes and threads, and little enough to stay near the caches.
GROUP_PIXELS = 1 << 18
# Default tolerances, over sigma. With an operator, validation images end within about 0.05 dB of a
# solve three times as long. With a margin, the tolerance tightens as the solve goes on.
DENOISING_TOL, HEAVY_BALL_TOL, STAGED_TOL, MARGIN_TOL = 1e-3, 5e-4, 3.3e-3, 5.7e-3
# Preconditioned steps are longer. This ends as near the minimum, after a quarter fewer of them.
SMOOTHED_TOL = 1.5e-3
# Over sigma, for each slice of a blur's depth: the more haze, the brighter the result is beside the
# range. Simulated volumes are within 0.2 dB of their best after about 60 evaluations under a
# compact PSF, and 40 under a widefield one. The margin takes hundreds more, for no gain.
DEEP_TOL, LEAST_DEPTH = 0.0016, 4
# A deviation of the volume, over its range, below which it is mostly empty. Steps are measured over
# all voxels, so there they look small while a lone object still changes.
FILLED, LEAST_FILLING = 0.1, 0.25
# Of the default tolerances, for the pilot and for the guided pass. In denoising, each loses about
# 0.01 dB on validation images, and twice as much would lose 0.03.
LOOSENING = {"denoising": (5.0, 2.5), "inverse": (2.0, 1.0), "volume": (5.0, 2.5)}
GUIDED_MEMORY = 3  # pairs of L-BFGS: that pass is short, and its fields take 38 images

Start = Callable[[], Array]
#: After each iteration, gets a function that returns x, and the change of x over the tolerance.
Observer = Callable[[Callable[[], Array], float], None]


@dataclass(frozen=True)
class Job:
    """One solve. None leaves a choice to the defaults."""

    problem: Problem
    parameters: Parameters
    x0: Array | None = None
    tol: float | None = None
    max_iter: int | None = None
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
def counting() -> Iterator[list[int]]:
    """Collect the evaluations of each solve that this thread runs meanwhile, however deep down."""
    counts: list[int] = []
    token = _tally.set(counts)
    try:
        yield counts
    finally:
        _tally.reset(token)


def group_size(problem: Problem) -> int:
    """Return how many problems like this one `solve_together` should get at once."""
    return max(GROUP_PIXELS // math.prod(problem.start.shape), 1)


def solve_together(jobs: Sequence[Job]) -> list[Solution]:
    """Do some jobs of one stack. Each ends as it would alone."""
    batches: list[list[int]] = []
    for number, job in enumerate(jobs):
        batch = next((batch for batch in batches if _go_together(jobs[batch[0]], job)), None)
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


def default_tol(problem: Problem, parameters: Parameters) -> float:
    """Return a tolerance below which little is gained: in denoising, 0.02 dB at most."""
    if _is_started(problem):
        return parameters.sigma * (started.GUIDED_TOL if problem.guided else started.TOL)
    if _is_smoothed(problem):
        return parameters.sigma * SMOOTHED_TOL
    if not _is_staged(problem):
        return parameters.sigma * (DENOISING_TOL if problem.op is None else HEAVY_BALL_TOL)
    if problem.blurs_slices:
        seen = problem.start[:, *problem.crop]
        filling = float(namespace(seen).std(seen)) / (FILLED * parameters.data_range)
        depth = max(problem.depth, LEAST_DEPTH)
        return DEEP_TOL * depth * min(max(filling, LEAST_FILLING), 1) * parameters.sigma
    return parameters.sigma * (MARGIN_TOL if _judged_in_frame(problem) else STAGED_TOL)


def _judged_in_frame(problem: Problem) -> bool:
    """Tell whether there is a margin, which the default stopping rule leaves out."""
    margin = problem.start[:, *problem.crop].shape != problem.start.shape
    return bool(margin) and not problem.blurs_slices


def _is_staged(problem: Problem) -> bool:
    return problem.op is not None and problem.solver == "lbfgs"


def _is_smoothed(problem: Problem) -> bool:
    """A volume is not, to save memory. Nor is an image with bounds, along which it would slide."""
    plain = problem.op is None and problem.bounds is None
    return plain and problem.solver == "lbfgs" and problem.ndim == 2


def _is_started(problem: Problem) -> bool:
    """Tell whether the descent begins at the starter's guess, unless the user gives a start."""
    return _is_smoothed(problem) and started.applies(problem)


def _go_together(first: Job, other: Job) -> bool:
    """Tell whether one energy can hold both. An observer expects one image after the other."""
    a, b = first.problem, other.problem
    return (
        a.op is b.op
        and a.weights is b.weights
        and (a.solver, a.crop, a.y.shape, a.y.dtype) == (b.solver, b.crop, b.y.shape, b.y.dtype)
        and (first.x0 is None, first.tol is None) == (other.x0 is None, other.tol is None)
        and first.max_iter == other.max_iter
        and all(part is None for part in (a.bounds, b.bounds, a.misfit, b.misfit))
        and first.on_step is other.on_step is None
    )


def _solve(jobs: Sequence[Job]) -> list[Solution]:
    cut = tiled.applies(jobs[0].problem) or tiled.by_slices(jobs[0].problem)
    solutions = list(map(_in_tiles, jobs)) if cut else _whole(jobs)
    if (counts := _tally.get()) is not None:
        counts.extend(solution.evaluations for solution in solutions)
    return solutions


def _in_tiles(job: Job) -> Solution:
    """Count evaluations as those of the whole. An observer sees it after each tile or slice."""
    y, xp = job.problem.y, namespace(job.problem.y)
    x, tiles, pixels = xp.asarray(y, copy=True), [], 0
    parts = tiled.parts(job.problem)
    for done, (own, read, inner) in enumerate(parts, start=1):
        problem = replace(job.problem, y=y[:, *read], crop=job.problem.crop[-2:])
        x0 = None if job.x0 is None else job.x0[:, *read]
        (tile,) = _whole([replace(job, problem=problem, x0=x0, on_step=None)])
        x[:, *own] = tile.x[:, *inner]
        pixels += tile.evaluations * math.prod(tile.x.shape)
        tiles.append(replace(tile, x=None))
        if job.on_step is not None:
            job.on_step(partial(xp.asarray, x, copy=True), excess_at(done / len(parts)))
    history = tiled.summed([tile.history for tile in tiles])
    evaluations = math.ceil(pixels / math.prod(x.shape))
    return Solution(x, all(tile.converged for tile in tiles), evaluations, history)


def _whole(jobs: Sequence[Job]) -> list[Solution]:
    job, problem = jobs[0], jobs[0].problem
    scaled = [Scaled(job.problem, job.parameters) for job in jobs]
    energy = Energy.joined([one.energy() for one in scaled])
    passes = _Passes.of(jobs, scaled, energy)
    start: Start = partial(Scaled.start, scaled, [job.x0 for job in jobs])
    if job.x0 is None and _is_started(problem):
        start = partial(started.guess, energy, passes.sigma)
    limit = np.full(len(jobs), job.max_iter or 1000)
    guide = problem.weights.guide if problem.guided else None
    if guide is not None and guide.any_noise and started.applies(problem):
        descent = passes.on_guess(energy, start, limit)
    elif guide is not None and job.max_iter != 1:
        descent = passes.both(energy, start, limit)
    else:
        descent = passes.run(energy, start, job.x0 is None, limit)
    return [
        Solution(
            one.to_user(descent.x[row : row + 1, :]),
            bool(descent.converged[row]),
            int(descent.evaluations[row]),
            np.array(descent.history[row]) * one.unit**2,
        )
        for row, one in enumerate(scaled)
    ]


@dataclass(frozen=True)
class _Passes:
    """What the passes of a batch share."""

    job: Job  #: the first
    scaled: Scaled  #: likewise
    sigma: Host
    tol: Host
    data: Curvature | None  #: if the solve has stages

    @classmethod
    def of(cls, jobs: Sequence[Job], scaled: Sequence[Scaled], energy: Energy) -> "_Passes":
        job, sigma = jobs[0], np.array([job.parameters.sigma for job in jobs])
        tol = [default_tol(j.problem, j.parameters) if j.tol is None else j.tol for j in jobs]
        if not _is_staged(job.problem):
            return cls(job, scaled[0], sigma, np.array(tol), None)
        # A flat image's range is only rounding, which nobody sees.
        least = [one.rounding / 64 if job.tol is None else 0 for one in scaled]
        data = curvature(job.problem, energy.take(np.arange(1)))
        return cls(job, scaled[0], sigma, np.maximum(tol, least), data)

    def run(
        self, energy: Energy, start: Start, cold: bool, limit: Host, loosening: float = 1
    ) -> Descent:
        """Descend on one energy. `loosening` multiplies the tolerance, unless the user gave it."""
        job, problem = self.job, self.job.problem
        tol = self.tol * (loosening if job.tol is None and not _is_started(problem) else 1)

        def report(current: Callable[[], Array], change: Host) -> None:
            if job.on_step is not None:
                excess = float(change[0]) / max(tol[0], 1e-9)
                job.on_step(lambda: self.scaled.to_user(current()), excess)

        if self.data is not None:
            seen = problem.crop if job.tol is None and _judged_in_frame(problem) else None
            assert problem.op is not None
            staged = StagedSolve(energy, problem.op, self.sigma, self.data, seen)
            staged = replace(staged, memory=GUIDED_MEMORY) if energy.prior.fields else staged
            return staged.descend(start, cold, tol, limit, report)
        solver = self._solver(energy, start)
        if energy.prior.fields and isinstance(solver, LBFGS):
            solver.memory = GUIDED_MEMORY
        if job.tol is not None or not _is_started(problem):
            return descend(solver, tol, limit, report)
        weight = partial(started.tightening, bool(energy.prior.fields), job.x0 is None)
        return descend(solver, tol, limit, report, weight=weight, window=started.WINDOW)

    def both(self, energy: Energy, start: Start, limit: Host) -> Descent:
        """Find the pilot, and go on from it with the guide's fields."""
        task = self.job.problem.guided
        assert task is not None
        loosening = LOOSENING[task] if self.job.problem.solver == "lbfgs" else (1, 1)
        if _judged_in_frame(self.job.problem):  # a rough margin can cost the second pass 0.9 dB
            loosening = 1, 1
        first = self.run(energy, start, self.job.x0 is None, (limit + 1) // 2, loosening[0])
        # Once the solver has the pilot, nothing else holds on to it.
        pilot, first = [first.x], replace(first, x=None)
        share = sum(self.job.problem.shares)  # is in the prior's lam, but is no part of the user's
        prior = guided(
            energy.prior, task, pilot[0], share * energy.data_gradient(pilot[0]), self.sigma
        )
        energy, left = replace(energy, prior=prior).expanded(pilot[0]), limit - first.steps
        return self.run(energy, pilot.pop, False, left, loosening[1]).after(
            first.steps, first.evaluations
        )

    def on_guess(self, energy: Energy, start: Start, limit: Host) -> Descent:
        """Denoise in one descent, with the starter's guess as the pilot."""
        pilot = [started.guess(energy, self.sigma, pilot=True)]
        prior = guided(energy.prior, "denoising", pilot[0], energy.y - pilot[0], self.sigma)
        start = pilot.pop if self.job.x0 is None and _is_started(self.job.problem) else start
        return self.run(
            replace(energy, prior=prior), start, False, limit, LOOSENING["denoising"][1]
        )

    def _solver(self, energy: Energy, start: Start) -> Solver:
        if _is_started(self.job.problem):
            return started.solver(energy, start(), self.sigma)
        if _is_smoothed(self.job.problem):
            energy = replace(energy, precondition=smoothing(energy.prior, energy.y))
        return SOLVERS[self.job.problem.solver](energy, start())
