"""Solving a task, in this process or through Dask."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

import mfoe
from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.cli import console
from mfoe.cli.options import solve_options
from mfoe.cli.task import Task
from mfoe.stacks.lazy import Plan
from mfoe.stacks.shared import settle, spread

TILE = 1024


def solve(task: Task, weights: mfoe.Weights | None, args: Namespace) -> Array:
    """Print the parameters, and return the result's planes. They are lazy if Dask is asked for."""
    options = solve_options(args) | {"channel_axis": task.channel_axis}
    lazy = args.scheduler or args.tile or not isinstance(task.y, np.ndarray)
    # A microscope's channels differ in brightness and noise by orders of magnitude.
    channels = "C" in str(task.model.metadata.native.get("axes")) and task.model.metadata.format
    per_slice = bool(task.stack) and (args.per_slice or channels == "TIFF")
    if lazy and not callable(task.op):
        return _solve_lazily(task, weights, options, per_slice, args.tile)

    def parameters(indices: list[tuple[int, ...]], label: str) -> dict[str, Any]:
        settled = settle([task.problem(index) for index in indices], weights, options)
        return options | _announce(settled, options, task, label)

    shared = None if per_slice else parameters(spread(task.stack), "parameters")
    model, indices = task.model.planes, list(np.ndindex(task.stack))
    dtype = np.result_type(model.dtype if model.dtype.kind in "fc" else np.float32, np.float32)
    progress = console.shows_progress() and len(indices) == 1 and not lazy
    one = partial(_solve_slice, task.op, task.finish, weights, dtype, progress)
    if lazy:
        dask_array, delayed = require("dask.array", "dask"), require("dask", "dask").delayed
        slices = [
            delayed(partial(one, shared or parameters([i], _label(i))))(task.y[i]) for i in indices
        ]
        shape = model.shape[len(task.stack) :]
        arrays = [dask_array.from_delayed(piece, shape, dtype) for piece in slices]
        return dask_array.stack(arrays).reshape(model.shape)
    result = np.empty(model.shape, dtype)
    for index in console.counted(indices, "slice", len(indices)):
        result[index] = one(shared or parameters([index], _label(index)), task.y[index])
    return result


@contextmanager
def scheduler(address: str | None) -> Iterator[None]:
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
        yield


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
        for future in console.counted(distributed.as_completed(futures), "task", len(futures)):
            results[future.key] = future.result()
            future.release()
    except distributed.KilledWorker:
        raise OSError("workers keep dying; give them more memory, or lower --tile") from None
    except distributed.CancelledError:
        raise OSError("the scheduler went away; start it, and run this again") from None

    def nested(key: Any) -> Any:
        return [nested(inner) for inner in key] if isinstance(key, list) else results[key]

    return nested(keys)


def _solve_slice(
    op: Any, finish: Any, weights: Any, dtype: Any, progress: bool, options: Any, y: Host
) -> Host:
    y, op = op(y) if callable(op) else (y, op)
    x = mfoe.solve(y, op, weights, **options, progress=progress)
    return finish(x, op).astype(dtype, copy=False)


def _solve_lazily(
    task: Task, weights: Any, options: dict[str, Any], per_slice: bool, tile: int | None
) -> Array:
    dask_array, y, first = require("dask.array", "dask"), task.y, len(task.stack)
    chunks = dict.fromkeys(range(y.ndim), -1) | dict.fromkeys(range(first), 1)
    chunks |= dict.fromkeys([first, first + 1], tile or TILE)
    if isinstance(y, np.ndarray):
        y = dask_array.from_array(y, chunks, name=False)
    elif tile or min(y.chunksize[first : first + 2]) < TILE // 2:  # small tiles are mostly overlap
        y = y.rechunk(chunks)

    def solution(part: Array, label: str) -> Array:
        plan = Plan(part, task.op, weights, options)
        return plan.solution(_announce(plan.parameters().compute(), options, task, label))

    if per_slice:
        x = dask_array.stack([solution(y[i], _label(i)) for i in np.ndindex(task.stack)])
    else:
        x = solution(y, "parameters")
    return task.finish(x.reshape(task.model.planes.shape), task.op)


def _announce(
    parameters: dict[str, Any], options: dict[str, Any], task: Task, label: str
) -> dict[str, Any]:
    """Round what was chosen before it is used, so that the printed numbers repeat the run."""
    parameters = {
        name: rounded(value) if isinstance(options.get(name), str | None) else value
        for name, value in parameters.items()
    }
    console.say(f"  {label}: {console.as_options(task.chosen | parameters)}")
    return parameters


def rounded(value: Any) -> Any:
    """Return a parameter with few digits."""
    if np.ndim(value):  # a camera's baseline makes gain x + offset a small difference
        return tuple(float(f"{part:.7g}") for part in value)
    return float(f"{value:.4g}")


def _label(index: tuple[int, ...]) -> str:
    return "slice " + ",".join(map(str, index))
