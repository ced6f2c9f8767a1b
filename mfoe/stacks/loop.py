"""The one loop over a stack, for arrays, Dask's tasks and the command line alike."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from mfoe._util.arrays import Array
from mfoe.problem import passes
from mfoe.problem.options import Options
from mfoe.problem.outcome import Outcome
from mfoe.problem.problem import Problem
from mfoe.problem.setup import Setup
from mfoe.stacks.shared import disagreement, settle, spread, warn_of_strays

Index = tuple[int, ...]
#: After each iteration, gets the image's number, and what a `passes.Observer` gets.
Watcher = Callable[[int, Callable[[], Array], float], None]
#: Gets the options that were settled for a slice, or with None for all. Returns those to use.
Approver = Callable[[Index | None, Options], Options]


def restore_each(
    problem_at: Callable[[Index], Problem],
    shape: tuple[int, ...],
    options: Options,
    starts: Sequence[Array] | None = None,
    watch: Watcher | None = None,
    approve: Approver | None = None,
) -> Iterator[tuple[Array, Outcome]]:
    """Yield each image of a stack of `shape`, without its margin, and how its solve went."""
    given, shared = options, bool(shape) and not options.per_slice
    if shared:
        options = settle([problem_at(index) for index in spread(shape)], options)
        options, approve = options if approve is None else approve(None, options), None

    def prepared(number: int, index: Index) -> tuple[Setup, passes.Job]:
        problem = problem_at(index)
        setup = Setup.of(problem, options)
        if approve is not None:
            setup = Setup.of(problem, approve(index, setup.options))
        if shared:
            strays[index] = disagreement(problem, given, options)
        x0 = None if starts is None else starts[number]
        crop = (..., *problem.crop)

        def report(current: Callable[[], Array], excess: float) -> None:
            assert watch is not None
            watch(number, lambda: current()[crop], excess)

        return setup, setup.job(x0, watch and report)

    strays: dict[Index, float] = {}
    pending = (prepared(number, index) for number, index in enumerate(np.ndindex(shape)))
    for first in pending:
        group = [first, *islice(pending, passes.group_size(first[1].problem) - 1)]
        solutions = passes.solve_together([job for _, job in group])
        for (setup, _), solution in zip(group, solutions, strict=True):
            x = setup.to_user(solution.x)[(..., *setup.problem.crop)]
            yield (
                x,
                Outcome(setup.options, solution.converged, solution.evaluations, solution.history),
            )
    warn_of_strays(strays)
