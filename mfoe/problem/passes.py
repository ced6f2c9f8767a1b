"""Running the solver on a problem whose parameters are known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.problem.problem import Parameters, Problem
from mfoe.problem.scaled import Scaled
from mfoe.solvers import SOLVERS
from mfoe.solvers.loop import descend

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
    return 1


def solve_together(jobs: Sequence[Job]) -> list[Solution]:
    """Do some jobs of one stack. Each ends as it would alone."""
    return [solve(job) for job in jobs]


def default_tol(problem: Problem, parameters: Parameters) -> float:
    """Return a tolerance below which little is gained: in denoising, 0.02 dB at most."""
    return parameters.sigma * (1e-3 if problem.op is None else 5e-4)


def solve(job: Job) -> Solution:
    """Run the solver."""
    scaled = Scaled(job.problem, job.parameters)
    solver = SOLVERS[job.problem.solver](scaled.energy(), scaled.start(job.x0))
    tol = default_tol(job.problem, job.parameters) if job.tol is None else job.tol

    def report(u: Array, change: Host) -> None:
        if job.on_step is not None:
            job.on_step(lambda: scaled.to_user(u), float(change[0]) / max(tol, 1e-9))

    descent = descend(solver, tol, job.max_iter or 1000, report)
    del solver
    history = np.array(descent.history[0]) * scaled.unit**2
    x = scaled.to_user(descent.x)
    return Solution(x, bool(descent.converged[0]), int(descent.evaluations[0]), history)
