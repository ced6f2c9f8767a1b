"""`mfoe.solve` on a Dask array: one task for each slice of a stack, or each tile of an image."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.backends.dlpack import on_device_of
from mfoe.backends.placement import CPU, Device
from mfoe.estimate.options import Options
from mfoe.model.weights import Weights
from mfoe.operators import Operator
from mfoe.operators.inputs import require_shape
from mfoe.operators.tiling import TileOperator
from mfoe.outcome import warn
from mfoe.solvers.passes import DEVICE_GROUP_PIXELS
from mfoe.stacks import tiles
from mfoe.stacks.axes import Layout, Stack, channels, operator_for, with_ndim
from mfoe.stacks.joint import is_joint
from mfoe.stacks.loop import Index, restore_each
from mfoe.stacks.shared import (
    film_indices,
    noise_ratio,
    settle,
    share_film_noise,
    warn_of_unequal_noise,
)


class BlockCheck:
    """Brings a block of (channels, *measurement) to the device, and checks it."""

    def __init__(self, weights: Weights | None, channels: int, device: Device) -> None:
        self.weights, self.channels, self.device = weights, channels, device

    def __call__(self, y: Array, op: Operator | None, options: Options) -> Stack:
        y = self.device.sent(y)
        if y.shape[0] > self.channels:
            y, options = y[: self.channels], replace(options, deviations=y[self.channels :].real)
        return Stack.check(y, op, self.weights, options, None, 0)

    @contextmanager
    def working_on(self, y: Array) -> Iterator[None]:
        """Make the device current that will hold the block."""
        with self.device.in_turn(), on_device_of(y):
            yield


class LazyStack:
    """A checked problem, with y's axes in the working order.

    What tasks need travels inside partial functions, since Dask takes dataclasses apart. With a
    `device`, each task sends its own block there, and fetches its result.
    """

    def __init__(
        self,
        y: Array,
        op: Any,
        weights: Any,
        options: Options,
        shape: Any = None,
        channel_axis: Any = None,
        device: Device = CPU,
    ) -> None:
        if np.isnan(y.shape).any():
            raise ValueError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
        if y.size == 0:
            raise ValueError(f"y is empty, with shape {y.shape}; pass at least one pixel")
        if is_joint(op):
            raise TypeError(f"{op._name} solves all of y together, in memory; compute y first")
        # The weights are read here, since workers may not see the file.
        axis, loaded = channels(channel_axis, y, op is None, weights, options.ndim)
        self.weights = None if weights is None else loaded
        self.op: Operator | None = None
        if op is not None:
            fronted = y if axis is None else np.moveaxis(y, axis, 0)
            blank = np.broadcast_to(np.zeros((), y.dtype), fronted.shape)
            self.op = operator_for(op, blank, axis is not None, shape, options.ndim)
            require_shape(fronted.shape, self.op.measurement_shape, "y", type(self.op).__name__)
        options = with_ndim(options, self.op)
        self.layout = Layout.of(y.shape, self.op, axis, options.ndim or 2)
        self.y: Array = self.layout.arrange(y)
        self.channels = self.y.shape[len(self.layout.stack)]
        complex_image = y.dtype.kind == "c" if self.op is None else self.op.complex_image
        double = y.dtype.kind in "fc" and np.finfo(y.dtype).bits > 32
        real = np.dtype("f8" if double else "f4")
        self.dtype = np.result_type(real, "c8" if complex_image else "f4")
        self.options = replace(options, deviations=None)
        # Deviations go as further channels, and so are cut up just as y is.
        if (deviations := options.deviations) is not None:
            dask_array = require("dask.array", "dask")
            deviations = self.layout.arrange_noise(dask_array.asarray(deviations), y.shape)
            parts = self.y.astype(np.result_type(real, "c8") if y.dtype.kind == "c" else real)
            deviations = dask_array.broadcast_to(deviations.astype(real), parts.shape).rechunk(
                parts.chunks
            )
            self.y = np.concatenate([parts, deviations], axis=len(self.layout.stack))
        self._check = BlockCheck(self.weights, self.channels, device)

    def settled(self, index: Index = ()) -> Any:
        """Return the delayed options that one slice's tiles share, or else the whole array."""
        if self.options.settled:
            return _delayed(self.options)
        windows, operators = self._samples(index)
        given = _delayed(self.options) if index else self._given()
        return _delayed(partial(_settle, self._check, operators), given, *windows)

    def settled_now(self) -> Any:
        """Compute those of the whole array. If its samples are all gaps, the rest is searched."""
        if self.options.settled or not all(np.isnan(y).all() for y in next(self._samples(()))):
            return self.settled().compute()
        y, ahead = self.y, self._ahead
        counts = y.map_blocks(_count_measured, chunks=(1,) * y.ndim, dtype=int).compute()
        fullest = np.unravel_index(counts.argmax(), counts.shape)
        starts = [sum(chunks[:at]) for chunks, at in zip(y.chunks, fullest, strict=True)]
        y, op = y[tuple(starts[: ahead - 1])], self.op
        if tiles.is_local(op):
            least = tiles.WINDOW if y.ndim == 3 else tiles.VOLUME_WINDOW
            window = tuple(map(partial(_from, least=least), starts[ahead:], y.chunks[1:]))
            y = y[:, *window]
            op = tiles.tile_operator(op, window, y.shape[1:])
        return _delayed(partial(_settle, self._check, [op], self.options), y).compute()

    def solution(self, shared: Options | None = None) -> Array:
        """Return the lazy result. `shared` saves settling the options of the whole array again."""
        dask_array, stack, ahead = require("dask.array", "dask"), self.layout.stack, self._ahead
        options = None if shared is None else _delayed(shared)
        if options is None and stack and not self.options.per_slice:
            options = self.settled()
        leading = (*((1,) * side for side in stack), (self.y.shape[ahead - 1],))
        sides = self.y.shape[ahead:]
        if tiles.is_local(self.op):
            depths = tiles.overlap(self.op, len(sides))
            along = zip(self.y.chunks[ahead:], depths, strict=True)
            cuts = [tiles.tile_sides(chunks, depth, len(sides)) for chunks, depth in along]
            if max(map(len, cuts)) > 1:
                y = self.y.rechunk((*leading, *cuts))
                images = [
                    self._by_tiles(y[i], depths, self._own(i, options)) for i in np.ndindex(stack)
                ]
                x = dask_array.stack(images)
                return self.layout.to_user(x.reshape(*stack, *x.shape[1:]))
        new_axes = dict(enumerate(sides if self.op is None else self.op.shape, -self.layout.ndim))
        batches = dict.fromkeys(range(len(stack)), 1)
        if stack and self._check.device.is_gpu:
            pixels = self.channels * max(math.prod(sides), math.prod(new_axes.values()))
            batches[len(stack) - 1] = max(DEVICE_GROUP_PIXELS // pixels, 1)
        y = self.y.rechunk(dict.fromkeys(range(self.y.ndim), -1) | batches)
        x = dask_array.blockwise(
            partial(_solve_slices, self._check, self.op, stack),
            (*range(ahead), *new_axes),
            *(y, tuple(range(self.y.ndim))),
            *(
                dask_array.from_array(_numbers(stack), y.chunks[: len(stack)]),
                tuple(range(ahead - 1)),
            ),
            *(self._given(), None),
            *(options, None),
            new_axes=new_axes,
            adjust_chunks={ahead - 1: self.channels},
            concatenate=True,
            meta=self._meta(ahead + self.layout.ndim),
            token="mfoe-slice",
        )
        return self.layout.to_user(x.rechunk(dict.fromkeys(batches, 1)))

    @property
    def _ahead(self) -> int:
        return len(self.layout.stack) + 1

    def _meta(self, ndim: int) -> Array:
        """Return an empty array of the kind of y's chunks, by which Dask knows the result's."""
        return require("dask.array.utils", "dask").meta_from_array(self.y, ndim, self.dtype)

    def _given(self) -> Any:
        """Return the delayed options, with the noise of a film whose frames need no tiles."""
        whole = self.op is None and math.prod(self.y.shape[self._ahead :]) <= tiles.LARGEST_TILE**2
        frames = [self.y[i] for i in film_indices(self.layout.stack, self.options) if whole]
        task = partial(_with_series, self._check, self.options) if frames else self.options
        return _delayed(task, *frames)

    def _samples(self, index: Index) -> Any:
        stack = self.layout.stack[len(index) :]
        return zip(*tiles.samples(self.y[index], stack, self.op), strict=True)

    def _own(self, index: Index, shared: Any) -> Any:
        """Return the delayed options for a slice's tiles: its own, or the shared ones, checked."""
        if shared is None or not index:
            return self.settled(index) if shared is None else shared
        windows, operators = self._samples(index)
        middle = len(windows) // 2
        compare = partial(_compare, self._check, operators[middle], self.options, index)
        return _delayed(compare, windows[middle], shared)

    def _by_tiles(self, y: Array, depths: tuple[int, ...], options: Any) -> Array:
        dask_array, tiling = require("dask.array", "dask"), tiles.tiling(self.op, len(depths))
        axes = list(zip(depths, y.numblocks[1:], strict=True))

        def widened(array: Array) -> Array:
            wider = {i: d * (n > 1) for i, (d, n) in enumerate(axes, array.ndim - len(axes))}
            return dask_array.overlap.overlap(array, wider, "none")

        mask = None
        if tiling.mask is not None:
            mask = widened(dask_array.from_array(tiling.mask, y.chunks[1:]))
        margins = [[(d * (i > 0), d * (i < n - 1)) for i in range(n)] for d, n in axes]
        return dask_array.map_blocks(
            _with_position,
            partial(_solve_tile, self._check, tiling.operator, margins),
            widened(y),
            mask,
            options,
            chunks=((self.channels,), *y.chunks[1:]),
            meta=self._meta(y.ndim),
            token="mfoe-tile",
        )


def _delayed(task: Any, *arguments: Any) -> Any:
    """Delay a function's call, or options."""
    task = partial(replace, task) if isinstance(task, Options) else task
    return require("dask", "dask").delayed(task)(*arguments)


def _numbers(stack: tuple[int, ...]) -> Host:
    return np.arange(math.prod(stack)).reshape(stack)


def _from(start: int, chunks: tuple[int, ...], least: int) -> slice:
    """Return a span that holds the chunk at `start`, and is wide enough for a sample."""
    side = max(*chunks, least)
    return slice(max(min(start, sum(chunks) - side), 0), start + side)


def _count_measured(block: Host) -> Host:
    return np.full((1,) * block.ndim, np.count_nonzero(~np.isnan(block)))


def _with_series(check: BlockCheck, options: Options, *frames: Array) -> Options:
    with check.working_on(frames[0]):
        return share_film_noise([check(y, None, options).problem() for y in frames], options)


def _settle(check: BlockCheck, operators: Any, options: Options, *windows: Array) -> Options:
    pairs = zip(windows, operators, strict=True)
    with check.working_on(windows[0]):
        return settle([check(y, op, options).problem() for y, op in pairs], options)


def _compare(
    check: BlockCheck, op: Operator | None, given: Options, index: Index, y: Array, shared: Options
) -> Options:
    with check.working_on(y):
        warn_of_unequal_noise({index: noise_ratio(check(y, op, given).problem(), given, shared)})
    return shared


def _solve(
    check: BlockCheck, op: Operator | None, ys: list[Array], options: Options
) -> list[Array]:
    """Solve some images, each with the parameters that `options` leave it."""
    options = replace(options, per_slice=True, apart=True)
    with check.working_on(ys[0]):
        stacks = [check(y, op, options) for y in ys]
        solved = list(restore_each(lambda at: stacks[at[0]].problem(), (len(ys),), options))
        images = [check.device.returned(stacks[0].restore(x)) for x, _ in solved]
    warn([outcome for _, outcome in solved])
    return images


def _solve_slices(
    check: BlockCheck,
    op: Operator | None,
    stack: tuple[int, ...],
    block: Array,
    numbers: Host,
    given: Options,
    shared: Options | None,
) -> Array:
    ys = [block[at] for at in np.ndindex(numbers.shape)]
    if shared is not None and stack:
        for y, number in zip(ys, numbers.flat, strict=True):
            _compare(check, op, given, tuple(np.unravel_index(number, stack)), y, shared)
    first, *others = _solve(check, op, ys, shared or given)
    if not others:  # a large image is spared a copy
        return first[(None,) * len(stack)]
    return np.stack([first, *others]).reshape(*numbers.shape, *first.shape)


def _with_position(task: Any, *blocks: Any, block_id: Any = None) -> Array:
    return task(block_id, *blocks)


def _solve_tile(
    check: BlockCheck,
    operator: TileOperator,
    all_margins: list[list[tuple[int, int]]],
    position: tuple[int, ...],
    y: Array,
    mask: Host | None,
    options: Options,
) -> Array:
    margins = tuple(along[i] for along, i in zip(all_margins, position[1:], strict=True))
    op = operator(y.shape[1:], margins, mask)
    return tiles.trim(_solve(check, op, [y], options)[0], margins).copy()
