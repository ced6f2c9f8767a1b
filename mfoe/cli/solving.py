"""Solving a task, in this process or through Dask."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

import mfoe
from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.backends.placement import Device
from mfoe.cli import console
from mfoe.cli.options import solve_options
from mfoe.cli.parameters import MOST_ANNOUNCED, Announcer
from mfoe.estimate.options import Options
from mfoe.stacks import tiles
from mfoe.stacks.lazy import LazyStack
from mfoe.stacks.loop import Approver, Index
from mfoe.stacks.shared import evenly_spaced, settle
from mfoe.tasks.arrays import to_numpy
from mfoe.tasks.solving import overlaid, result_type, solve_here
from mfoe.tasks.task import Task

TILE, BRICK = 1024, 128  # the default sides of the tiles of an image and of a volume


def solve(
    task: Task,
    weights: mfoe.Weights | None,
    args: Namespace,
    with_uncertainty: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Print the parameters, and return the result's planes. They are lazy if Dask is asked for."""
    options = replace(
        solve_options(args, task),
        per_slice=not args.shared,
        apart=args.per_slice,
        with_uncertainty=with_uncertainty,
    )
    approve = Announcer(task, options, weights is None)
    if not (args.scheduler or args.tile or is_dask_array(task.y) or _needs_tiles(task)):
        x, outcomes = solve_here(task, weights, options, approve, console.shows_progress())
        approve.sum_up()
        if options.outliers:
            console.say(f"  outliers left out: {sum(outcome.outliers for outcome in outcomes)}")
        return x
    if callable(task.op):
        return _solve_slices_lazily(task, weights, options, approve, args.device)
    x = _solve_lazily(task, weights, options, approve, args.tile, args.device)
    approve.sum_up()
    return x


def _needs_tiles(task: Task) -> bool:
    """Tell whether one image is too large to be sent to the device, and can be cut up here."""
    fits = task.device.holds(task.y[(0,) * len(task.stack)])
    return not (fits or callable(task.op)) and tiles.is_local(task.op)


@contextmanager
def scheduler(address: str | None, device: Device) -> Iterator[None]:
    """Send Dask's work to the cluster at `address`, if one is given."""
    if address is None:
        yield
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise OSError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None

    with client, require("dask", "dask").config.set(scheduler=partial(_compute_on, client)):
        if not client.nthreads():
            console.complain("note", f"waiting for workers; start `dask worker {address}`")
        if device.is_gpu:
            _check_workers(client, device)
        yield


def _check_workers(client: Any, device: Device) -> None:
    for worker, error in client.run(device.check, on_error="return").items():
        if error is not None:
            raise OSError(f"on the worker at {worker}, {error}")


@contextmanager
def local_progress(x: Array) -> Iterator[None]:
    """Show how far this process has come in computing `x`, if that is lazy."""
    if isinstance(x, np.ndarray) or not console.shows_progress():
        yield
        return
    with require("tqdm.dask", "dask").TqdmCallback(leave=False):
        yield


def _compute_on(client: Any, graph: Any, keys: Any, **options: Any) -> Any:
    """Fetch each result as it comes and let it go, so that a lost worker does not undo it."""
    distributed = require("distributed", "dask")
    futures = distributed.futures_of(client.get(graph, keys, sync=False, **options))
    results = {}
    try:
        for future in console.with_progress(
            distributed.as_completed(futures), "task", len(futures)
        ):
            results[future.key] = future.result()
            future.release()
    except distributed.KilledWorker:
        raise OSError("workers keep dying; give them more memory, or lower --tile") from None
    except distributed.CancelledError:
        raise OSError("the scheduler went away; start it, and run this again") from None

    def nested(key: Any) -> Any:
        return [nested(inner) for inner in key] if isinstance(key, list) else results[key]

    return nested(keys)


def _solve_slices_lazily(
    task: Task, weights: Any, options: Options, approve: Approver, device: Device
) -> Array:
    """Give Dask a task for each slice, in which that slice's operator is built."""
    dask_array, delayed = require("dask.array", "dask"), require("dask", "dask").delayed
    if not options.per_slice:
        samples = [
            task.checked(*task.problem(i), weights, options, i) for i in evenly_spaced(task.stack)
        ]
        options = approve(None, settle([sample.problem() for sample in samples], options))
    shape = task.model.planes.shape
    one = partial(_solve_slice, task.without_stack().on(device), weights, options)
    arrays = [
        dask_array.from_delayed(
            delayed(one)(task.y[i]), shape[len(task.stack) :], result_type(task)
        )
        for i in np.ndindex(task.stack)
    ]
    return dask_array.stack(arrays).reshape(shape)


def _solve_slice(task: Task, weights: Any, options: Options, y: Host) -> Host:
    with task.device.in_turn():
        return solve_here(replace(task, y=y), weights, options)[0]


def _solve_lazily(
    task: Task, weights: Any, options: Options, approve: Approver, tile: int | None, device: Device
) -> Array:
    dask_array, y, first = require("dask.array", "dask"), task.y, len(task.stack)
    chunks = dict.fromkeys(range(y.ndim), -1) | dict.fromkeys(range(first), 1)
    usual, axes = TILE if task.ndim == 2 else BRICK, range(first, first + task.ndim)
    chunks |= dict.fromkeys(axes, tile or usual)
    if not is_dask_array(y):  # a scan may have been prepared on the GPU
        task = task if task.noise is None else replace(task, noise=to_numpy(task.noise))
        y = dask_array.from_array(to_numpy(y), chunks, name=False)
    elif tile or min(y.chunksize[first : axes.stop]) < usual // 2:  # small tiles are mostly overlap
        y = y.rechunk(chunks)

    def lazy(index: Index) -> LazyStack:
        own = task.with_noise(options, index)
        return LazyStack(y[index], task.op, weights, own, None, task.channel_axis, device)

    def solution(lazy: LazyStack, index: Index | None) -> Array:
        return lazy.solution(approve(index, lazy.settled_now()))

    if not task.stack or not options.per_slice:
        x = solution(lazy(()), None)
    elif math.prod(task.stack) <= MOST_ANNOUNCED:
        x = dask_array.stack([solution(lazy(i), i) for i in np.ndindex(task.stack)])
    else:
        console.say("  parameters: each slice gets its own")
        x = lazy(()).solution()
    return overlaid(task.finish(x.reshape(task.model.planes.shape), task.op), task)
