"""The one loop over a stack, for arrays, Dask's tasks and the command line alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from mfoe._util.arrays import Array, namespace
from mfoe.estimate.options import Options
from mfoe.outcome import Outcome
from mfoe.pipeline import Request, restore
from mfoe.solvers import passes
from mfoe.solvers.problem import Problem
from mfoe.stacks import large
from mfoe.stacks.shared import (
    evenly_spaced,
    film_indices,
    noise_ratio,
    settle,
    share_film_noise,
    warn_of_unequal_noise,
)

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
    options = with_film_noise(problem_at, shape, options)
    given, shared = options, bool(shape) and not options.per_slice
    settling: list[int] = []
    if shared:
        with passes.count_evaluations() as settling:
            samples = [s for one in _measured_samples(problem_at, shape) for s in _samples(one)]
            options = settle(samples, options)
        options, approve = options if approve is None else approve(None, options), None
    strays: dict[Index, float] = {}

    def item(number: int, index: Index) -> Request:
        problem = problem_at(index)
        with passes.count_evaluations() as comparing:
            if shared:
                samples = _samples(problem)
                strays[index] = noise_ratio(samples[len(samples) // 2], given, options)
        x0 = None if starts is None else starts[number]
        return Request(
            problem,
            options,
            x0,
            watch and partial(watch, number),
            approve and partial(approve, index),
            sum(comparing) + (0 if number else sum(settling)),
        )

    pending = (item(number, index) for number, index in enumerate(np.ndindex(shape)))
    for first in pending:
        if (side := large.tile_side(first.problem)) is not None:
            yield _in_tiles(first, side)
        elif first.problem.ndim == 3:  # each volume has a prior of its own
            yield from restore([first])
        else:
            yield from restore([first, *islice(pending, passes.group_size(first.problem) - 1)])
    warn_of_unequal_noise(strays)


def _measured_samples(
    problem_at: Callable[[Index], Problem], shape: tuple[int, ...]
) -> list[Problem]:
    """Return a few images of a stack: evenly spaced ones, unless those are all gaps."""

    def measures(problem: Problem) -> bool:
        return problem.missing is None or not bool(namespace(problem.y).all(problem.missing))

    spaced = [problem_at(index) for index in evenly_spaced(shape)]
    if any(map(measures, spaced)):
        return spaced
    return list(islice(filter(measures, map(problem_at, np.ndindex(shape))), len(spaced))) or spaced


def with_film_noise(
    problem_at: Callable[[Index], Problem], shape: Index, options: Options
) -> Options:
    """Return the options with the noise of a stack that is a film, unless it has to be tiled."""
    frames = []
    for frame in map(problem_at, film_indices(shape, options)):
        if frame.op is not None or large.tile_side(frame) is not None:
            return options
        frames.append(frame)
    return share_film_noise(frames, options)


def _in_tiles(request: Request, side: int) -> tuple[Array, Outcome]:
    with passes.count_evaluations() as settling:
        options = settle(large.samples(request.problem), request.options)
    options = options if request.approve is None else request.approve(options)

    def restore_tile(tile: Problem, x0: Array | None) -> tuple[Array, Outcome]:
        return next(restore([Request(tile, replace(options, remember=False), x0)]))

    def on_tile(x: Array, share: float) -> None:
        if request.watch is not None:
            request.watch(lambda: x, share)

    x, outcome = large.in_tiles(request.problem, side, request.x0, restore_tile, on_tile)
    return x, replace(outcome, evaluations=outcome.evaluations + request.spent + sum(settling))


def _samples(problem: Problem) -> list[Problem]:
    return [problem] if large.tile_side(problem) is None else large.samples(problem)
