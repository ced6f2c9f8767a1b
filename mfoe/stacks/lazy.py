"""`mfoe.solve` on a Dask array: one task for each slice of a stack, or each tile of an image."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.model.weights import Weights
from mfoe.operators import Blur, Mask, Operator, as_operator
from mfoe.operators.inputs import require_shape
from mfoe.problem import checks
from mfoe.problem.measurements import image_channel_axis
from mfoe.reconstruct import solve
from mfoe.stacks import tiles as lazy_tiles
from mfoe.stacks.shared import NAMES, all_given, settle, spread

WINDOW = 512  # the side of a sample, in an image that is too large to be one
NOT_LAZY = {
    "x0": "leave it out",
    "callback": "leave it out",
    "progress": "compute the result under Dask's own progress bar",
}


def solve_lazily(y: Array, op: Any, weights: Any, **options: Any) -> Array:
    """Return the solution as a Dask array. Nothing is computed, the parameters included."""
    plan = Plan(y, op, weights, options)
    return plan.solution(plan.parameters())


class Plan:
    """A checked problem, with y's axes in the order (*stack, channels, *measurement).

    What tasks need travels inside partial functions, since Dask takes dataclasses apart.
    """

    def __init__(self, y: Array, op: Any, weights: Any, options: dict[str, Any]) -> None:
        options = dict(options)
        for name, remedy in NOT_LAZY.items():
            if (value := options.pop(name, None)) is not None and value is not False:
                raise ValueError(f"{name} does not work with a Dask array; {remedy}")
        if np.isnan(y.shape).any():
            raise ValueError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
        if y.size == 0:
            raise ValueError(f"y is empty, with shape {y.shape}; pass at least one pixel")
        # The weights are read here, since workers may not see the file.
        axis = options.pop("channel_axis", None)
        axis, self.weights = checks.channels(axis, y, op is None, weights)
        shape = options.pop("shape", None)
        self.op: Operator | None = None
        if op is not None:
            fronted = y if axis is None else np.moveaxis(y, axis, 0)
            self.op = as_operator(op, np.broadcast_to(np.zeros((), y.dtype), fronted.shape), shape)
            require_shape(fronted.shape, self.op.measurement_shape, "y", type(self.op).__name__)
        _check_numbers(options)
        rank = 2 if self.op is None else len(self.op.measurement_shape)
        self.y: Array = (
            np.expand_dims(y, -rank - 1) if axis is None else np.moveaxis(y, axis, -rank - 1)
        )
        self.stack = self.y.shape[: -rank - 1]
        self.channel_axis = None if axis is None else image_channel_axis(axis, rank)
        self.options = {**options, "channel_axis": 0}

    def parameters(self) -> Any:
        """Return the delayed noise, lam, sigma and data_range of the whole array."""
        delayed = require("dask", "dask").delayed
        if all_given(self.options):
            return delayed({name: self.options[name] for name in NAMES})
        windows, operators = zip(*self._samples(), strict=True)
        return delayed(partial(_settle, operators, self.weights, self.options))(*windows)

    def solution(self, parameters: Any) -> Array:
        """Return the lazy result, for parameters that may be delayed."""
        dask_array = require("dask.array", "dask")
        y, op, ahead = self.y, self.op, len(self.stack) + 1
        complex_image = y.dtype.kind == "c" if op is None else op.complex_image
        double = y.dtype.kind in "fc" and np.finfo(y.dtype).bits > 32
        dtype = np.result_type("f8" if double else "f4", "c8" if complex_image else "f4")
        meta = np.empty((0,) * (ahead + 2), dtype)
        leading = (*((1,) * side for side in self.stack), (y.shape[ahead - 1],))
        tiles: Any = None
        if lazy_tiles.is_local(op):
            depth = lazy_tiles.overlap(op)
            tiles = tuple(lazy_tiles.tile_sides(chunks, depth) for chunks in y.chunks[-2:])
        if tiles and max(map(len, tiles)) > 1:
            x = self._by_tiles(y.rechunk((*leading, *tiles)), depth, parameters, meta)
        else:
            y = y.rechunk((*leading, *y.shape[ahead:]))
            sides = y.shape[-2:] if op is None else op.shape
            x = dask_array.blockwise(
                partial(_solve_slice, op, self.weights, self.options, ahead - 1),
                (*range(ahead), -2, -1),
                *(y, tuple(range(y.ndim)), parameters, None),
                new_axes={-2: sides[0], -1: sides[1]},
                concatenate=True,
                meta=meta,
                token="mfoe-slice",
            )
        if self.channel_axis is None:
            return x[..., 0, :, :]
        return np.moveaxis(x, -3, max(self.channel_axis, -x.ndim))

    def _by_tiles(self, y: Array, depth: int, parameters: Any, meta: Host) -> Array:
        dask_array, op = require("dask.array", "dask"), self.op
        blur = (op.psf, op.boundary) if isinstance(op, Blur) else None
        depths = [depth * (count > 1) for count in y.numblocks[-2:]]

        def widened(array: Array) -> Array:
            by_axis = {array.ndim - 2: depths[0], array.ndim - 1: depths[1]}
            return dask_array.overlap.overlap(array, by_axis, "none")

        mask = None
        if isinstance(op, Mask):
            mask = widened(dask_array.from_array(op.mask, y.chunks[-2:]))
        margins = [
            [(d * (i > 0), d * (i < count - 1)) for i in range(count)]
            for d, count in zip(depths, y.numblocks[-2:], strict=True)
        ]
        task = partial(_solve_tile, blur, margins, self.weights, self.options)
        return dask_array.map_blocks(
            _with_position,
            task,
            widened(y),
            mask,
            parameters,
            chunks=y.chunks,
            meta=meta,
            token="mfoe-tile",
        )

    def _samples(self) -> list[tuple[Array, Operator | None]]:
        op, sides = self.op, self.y.shape[-2:]
        if not lazy_tiles.is_local(op) or sides[0] * sides[1] <= lazy_tiles.LARGEST_TILE**2:
            return [(self.y[index], op) for index in spread(self.stack)]
        size = max(WINDOW, 4 * lazy_tiles.overlap(op))
        spans = [
            [slice(start, start + size) for (start,) in spread((max(side - size + 1, 1),), 3)]
            for side in sides
        ]
        samples: list[tuple[Array, Operator | None]] = []
        for window, index in zip(itertools.product(*spans), itertools.cycle(spread(self.stack))):
            y = self.y[(*index, slice(None), *window)]
            blur = (op.psf, "unknown") if isinstance(op, Blur) else None
            mask = op.mask[window] if isinstance(op, Mask) else None
            samples.append((y, lazy_tiles.tile_operator(blur, mask, y.shape[-2:], ())))
        return samples


def _check_numbers(options: dict[str, Any]) -> None:
    checks.parameters(**options)
    checks.number(options.get("tol"), "tol", zero=True)
    checks.count(options.get("max_iter"), "max_iter")
    checks.interval(options.get("bounds"))


def _settle(operators: Any, weights: Weights, options: Any, *windows: Array) -> dict[str, Any]:
    return settle(list(zip(windows, operators, strict=True)), weights, options)


def _solve_slice(
    op: Operator | None, weights: Weights, options: Any, ones: int, y: Array, parameters: Any
) -> Array:
    """Solve a block whose first `ones` axes have length 1."""
    return solve(y[(0,) * ones], op, weights, **options | parameters)[(None,) * ones]


def _with_position(task: Any, *blocks: Any, block_id: Any = None) -> Array:
    return task(block_id[-2:], *blocks)


def _solve_tile(
    blur: tuple[Host, str] | None,
    all_margins: list[list[tuple[int, int]]],
    weights: Weights,
    options: dict[str, Any],
    position: tuple[int, int],
    y: Array,
    mask: Host | None,
    parameters: dict[str, Any],
) -> Array:
    margins = tuple(along[index] for along, index in zip(all_margins, position, strict=True))
    op = lazy_tiles.tile_operator(blur, mask, y.shape[-2:], margins)
    x = _solve_slice(op, weights, options, y.ndim - 3, y, parameters)
    (top, bottom), (left, right) = margins
    return x[..., top : x.shape[-2] - bottom, left : x.shape[-1] - right].copy()
