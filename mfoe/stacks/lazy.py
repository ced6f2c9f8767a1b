"""`mfoe.solve` on a Dask array: one task for each slice of a stack, or each tile of an image."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.model.weights import Weights
from mfoe.operators import Mask, Operator, as_operator
from mfoe.operators.inputs import require_shape
from mfoe.problem.options import Options
from mfoe.problem.outcome import warn
from mfoe.stacks import tiles
from mfoe.stacks.axes import Layout, Stack, channels
from mfoe.stacks.loop import restore_each
from mfoe.stacks.shared import settle


class Plan:
    """A checked problem, with y's axes in the working order.

    What tasks need travels inside partial functions, since Dask takes dataclasses apart.
    """

    def __init__(
        self,
        y: Array,
        op: Any,
        weights: Any,
        options: Options,
        shape: Any = None,
        channel_axis: Any = None,
    ) -> None:
        if np.isnan(y.shape).any():
            raise ValueError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
        if y.size == 0:
            raise ValueError(f"y is empty, with shape {y.shape}; pass at least one pixel")
        # The weights are read here, since workers may not see the file.
        axis, self.weights = channels(channel_axis, y, op is None, weights)
        self.op: Operator | None = None
        if op is not None:
            fronted = y if axis is None else np.moveaxis(y, axis, 0)
            self.op = as_operator(op, np.broadcast_to(np.zeros((), y.dtype), fronted.shape), shape)
            require_shape(fronted.shape, self.op.measurement_shape, "y", type(self.op).__name__)
        self.layout = Layout.of(y.shape, self.op, axis)
        self.y: Array = self.layout.arrange(y)
        self.options = options

    def settled(self) -> Any:
        """Return the delayed options that the whole array shares."""
        delayed = require("dask", "dask").delayed
        if self.options.settled:
            return delayed(partial(replace, self.options))()
        windows, operators = zip(*tiles.samples(self.y, self.layout.stack, self.op), strict=True)
        return delayed(partial(_settle, operators, self.weights, self.options))(*windows)

    def solution(self, options: Any = None) -> Array:
        """Return the lazy result, for `options` that may be delayed, or are settled when needed."""
        dask_array, delayed = require("dask.array", "dask"), require("dask", "dask").delayed
        if isinstance(options, Options):
            options = delayed(partial(replace, options))()
        options = self.settled() if options is None else options
        y, op, ahead, ndim = self.y, self.op, len(self.layout.stack) + 1, self.layout.ndim
        complex_image = y.dtype.kind == "c" if op is None else op.complex_image
        double = y.dtype.kind in "fc" and np.finfo(y.dtype).bits > 32
        dtype = np.result_type("f8" if double else "f4", "c8" if complex_image else "f4")
        meta = np.empty((0,) * (ahead + ndim), dtype)
        leading = (*((1,) * side for side in self.layout.stack), (y.shape[ahead - 1],))
        sides: Any = None
        if tiles.is_local(op):
            depth = tiles.overlap(op)
            sides = tuple(tiles.tile_sides(chunks, depth) for chunks in y.chunks[ahead:])
        if sides and max(map(len, sides)) > 1:
            x = self._by_tiles(y.rechunk((*leading, *sides)), depth, options, meta)
        else:
            y = y.rechunk((*leading, *y.shape[ahead:]))
            new_axes = dict(enumerate(y.shape[ahead:] if op is None else op.shape, start=-ndim))
            x = dask_array.blockwise(
                partial(_solve_block, op, self.weights, ahead - 1),
                (*range(ahead), *new_axes),
                *(y, tuple(range(y.ndim)), options, None),
                new_axes=new_axes,
                concatenate=True,
                meta=meta,
                token="mfoe-slice",
            )
        return self.layout.to_user(x)

    def _by_tiles(self, y: Array, depth: int, options: Any, meta: Host) -> Array:
        dask_array, op, ndim = require("dask.array", "dask"), self.op, self.layout.ndim
        counts = y.numblocks[-ndim:]

        def widened(array: Array) -> Array:
            depths = {i: depth * (n > 1) for i, n in enumerate(counts, start=array.ndim - ndim)}
            return dask_array.overlap.overlap(array, depths, "none")

        mask = None
        if isinstance(op, Mask):
            mask = widened(dask_array.from_array(op.mask, y.chunks[-ndim:]))
        margins = [[(depth * (i > 0), depth * (i < n - 1)) for i in range(n)] for n in counts]
        return dask_array.map_blocks(
            _with_position,
            partial(_solve_tile, tiles.blur_of(op), margins, self.weights),
            widened(y),
            mask,
            options,
            chunks=y.chunks,
            meta=meta,
            token="mfoe-tile",
        )


def _settle(operators: Any, weights: Weights, options: Options, *windows: Array) -> Options:
    pairs = zip(windows, operators, strict=True)
    problems = [Stack.check(y, op, weights, options, None, 0).problem() for y, op in pairs]
    return settle(problems, options)


def _solve_block(
    op: Operator | None, weights: Weights, ones: int, y: Array, options: Options
) -> Array:
    """Solve a block whose first `ones` axes have length 1."""
    stack = Stack.check(y[(0,) * ones], op, weights, options, None, 0)
    ((x, outcome),) = restore_each(stack.problem, (), options)
    warn([outcome])
    return stack.restore(x)[(None,) * ones]


def _with_position(task: Any, *blocks: Any, block_id: Any = None) -> Array:
    return task(block_id, *blocks)


def _solve_tile(
    blur: tuple[Host, str] | None,
    all_margins: list[list[tuple[int, int]]],
    weights: Weights,
    position: tuple[int, ...],
    y: Array,
    mask: Host | None,
    options: Options,
) -> Array:
    ndim = len(all_margins)
    margins = tuple(along[i] for along, i in zip(all_margins, position[-ndim:], strict=True))
    op = tiles.tile_operator(blur, mask, y.shape[-ndim:], margins)
    return tiles.trim(_solve_block(op, weights, y.ndim - ndim - 1, y, options), margins).copy()
