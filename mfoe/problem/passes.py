"""Running the solver on a problem whose parameters are known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.problem.probe import curvature
from mfoe.problem.problem import Parameters, Problem
from mfoe.problem.scaled import Scaled
from mfoe.problem.smoothing import smoothing
from mfoe.problem.stages import Plan
from mfoe.solvers import SOLVERS
from mfoe.solvers.guidance import guided
from mfoe.solvers.loop import Descent, descend
from mfoe.solvers.objective import Energy

# Enough for SIMD lanes and threads, and little enough to stay near the caches.
GROUP_PIXELS = 1 << 18
# Default tolerances, over sigma. With an operator, validation images end within about 0.05 dB of a
# solve three times as long. With a margin, the tolerance tightens as the solve goes on.
DENOISING_TOL, HEAVY_BALL_TOL, STAGED_TOL, MARGIN_TOL = 1e-3, 5e-4, 3.3e-3, 5.7e-3
# Preconditioned steps are longer. This ends as near the minimum, after a quarter fewer of them.
SMOOTHED_TOL = 1.5e-3
PILOT_LOOSENING = 2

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
    if _is_smoothed(problem):
        return parameters.sigma * SMOOTHED_TOL
    if not _is_staged(problem):
        return parameters.sigma * (DENOISING_TOL if problem.op is None else HEAVY_BALL_TOL)
    return parameters.sigma * (MARGIN_TOL if _has_margin(problem) else STAGED_TOL)


def _has_margin(problem: Problem) -> bool:
    return bool(problem.start[:, *problem.crop].shape != problem.start.shape)


def _is_staged(problem: Problem) -> bool:
    return problem.op is not None and problem.solver == "lbfgs"


def _is_smoothed(problem: Problem) -> bool:
    """A volume is not, to save memory. Nor is an image with bounds, along which it would slide."""
    plain = problem.op is None and problem.bounds is None
    return plain and problem.solver == "lbfgs" and problem.ndim == 2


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
    job, problem = jobs[0], jobs[0].problem
    scaled = [Scaled(job.problem, job.parameters) for job in jobs]
    tol = np.array([default_tol(j.problem, j.parameters) if j.tol is None else j.tol for j in jobs])
    max_iter = job.max_iter or 1000
    start = partial(Scaled.start, scaled, [job.x0 for job in jobs])

    def report(current: Callable[[], Array], change: Host) -> None:
        if job.on_step is not None:
            job.on_step(lambda: scaled[0].to_user(current()), float(change[0]) / max(tol[0], 1e-9))

    energy = Energy.joined([one.energy() for one in scaled])
    if _is_smoothed(problem):
        energy = replace(energy, precondition=smoothing(energy.prior, energy.y))
    sigma = np.array([job.parameters.sigma for job in jobs])
    data = curvature(problem, energy.take(np.arange(1))) if _is_staged(problem) else None
    if data is not None and job.tol is None:  # a flat image's range is only rounding, unseen
        tol = np.maximum(tol, [one.rounding / 64 for one in scaled])
    seen = problem.crop if job.tol is None and _has_margin(problem) else None

    def run(energy: Energy, start: Start, cold: bool, tol: Host, limit: Host) -> Descent:
        if data is None:
            return descend(SOLVERS[problem.solver](energy, start()), tol, limit, report)
        return Plan(energy, sigma, data, seen).descend(start, cold, tol, limit, report)

    limit = np.full(len(jobs), max_iter)
    if problem.weights.guide is None or max_iter == 1:
        descent = run(energy, start, job.x0 is None, tol, limit)
    else:
        pilot = run(energy, start, job.x0 is None, PILOT_LOOSENING * tol, (limit + 1) // 2)
        task = "denoising" if problem.op is None else "inverse"
        prior = guided(energy.prior, task, pilot.x, energy.pull(pilot.x), sigma)
        energy = replace(energy, prior=prior).expanded(pilot.x)
        descent = run(energy, lambda: pilot.x, False, tol, limit - pilot.iterations).after(pilot)
    return [
        Solution(
            one.to_user(descent.x[row : row + 1, :]),
            bool(descent.converged[row]),
            int(descent.evaluations[row]),
            np.array(descent.history[row]) * one.unit**2,
        )
        for row, one in enumerate(scaled)
    ]
