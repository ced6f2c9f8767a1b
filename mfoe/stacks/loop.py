"""The one loop over a stack, for arrays, Dask's tasks and the command line alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from mfoe._util.arrays import Array
from mfoe._util.progress import share_done
from mfoe.estimate.measurements import Measurements
from mfoe.estimate.options import Options
from mfoe.estimate.outcome import Outcome
from mfoe.estimate.review import conclude
from mfoe.estimate.setup import Setup
from mfoe.solvers import passes
from mfoe.solvers.problem import Problem
from mfoe.stacks import large
from mfoe.stacks.shared import disagreement, evenly_spaced, settle, warn_of_strays

Index = tuple[int, ...]
#: After each iteration, gets the image's number, a function that returns it, and the share done.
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
        options = settle(
            [s for i in evenly_spaced(shape) for s in _samples(problem_at(i))], options
        )
        options, approve = options if approve is None else approve(None, options), None
    strays: dict[Index, float] = {}

    def item(number: int, index: Index) -> _Item:
        problem = problem_at(index)
        if shared:
            samples = _samples(problem)
            strays[index] = disagreement(samples[len(samples) // 2], given, options)
        x0 = None if starts is None else starts[number]
        return _Item(
            problem,
            options,
            x0,
            watch and partial(watch, number),
            approve and partial(approve, index),
        )

    pending = (item(number, index) for number, index in enumerate(np.ndindex(shape)))
    for first in pending:
        if (side := large.tile_side(first.problem)) is not None:
            yield first.in_tiles(side)
        elif first.problem.ndim == 3:  # each volume has a prior of its own
            yield from _together([first])
        else:
            yield from _together([first, *islice(pending, passes.group_size(first.problem) - 1)])
    warn_of_strays(strays)


@dataclass(frozen=True)
class _Item:
    """One image, and all that the loop was told about it."""

    problem: Problem
    options: Options
    x0: Array | None = None
    watch: Callable[[Callable[[], Array], float], None] | None = None
    approve: Callable[[Options], Options] | None = None

    def prepared(self, measurements: Measurements | None = None) -> tuple[Setup, passes.Job]:
        setup = Setup.of(measurements or self.problem, self.options)
        if self.approve is not None:
            setup = Setup.of(setup.measurements, self.approve(setup.options))
        return setup, setup.job(self.x0, self.watch and self._report)

    def in_tiles(self, side: int) -> tuple[Array, Outcome]:
        options = settle(large.samples(self.problem), self.options)
        options = options if self.approve is None else self.approve(options)

        def restore(tile: Problem, x0: Array | None) -> tuple[Array, Outcome]:
            return next(_together([_Item(tile, options, x0)]))

        def on_tile(x: Array, share: float) -> None:
            if self.watch is not None:
                self.watch(lambda: x, share)

        return large.in_tiles(self.problem, side, self.x0, restore, on_tile)

    def _report(self, current: Callable[[], Array], excess: float) -> None:
        assert self.watch is not None
        self.watch(lambda: current()[(..., *self.problem.crop)], share_done(excess))


def _together(items: list[_Item]) -> Iterator[tuple[Array, Outcome]]:
    setups, jobs = zip(*(item.prepared() for item in items), strict=True)
    for item, setup, solution in zip(items, setups, passes.solve_together(jobs), strict=True):
        yield conclude(setup, solution, item.prepared)


def _samples(problem: Problem) -> list[Problem]:
    return [problem] if large.tile_side(problem) is None else large.samples(problem)
