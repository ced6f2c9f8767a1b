"""An image that is too large for the memory at hand: solved in tiles, or refused at once."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfoe._util import memory
from mfoe._util.arrays import Array, mirror
from mfoe.operators.tiling import Margins
from mfoe.outcome import Outcome
from mfoe.solvers import tiled
from mfoe.solvers.problem import Problem
from mfoe.stacks import tiles

# What a solve holds at its peak, in copies of the image and of the measurements.
IMAGES, MEASUREMENTS = 28, 6
SMALL = 2**26  # bytes that are not worth asking the system about
SPARE = 0.8  # of the free memory that a solve may take


def tile_side(problem: Problem) -> int | None:
    """Return the side of the tiles that a problem must be cut into, or None if it fits whole."""
    y, op = problem.y, problem.whole
    if not isinstance(y, np.ndarray):
        return None
    pixels = math.prod(y.shape[1:] if problem.op is None else problem.op.shape)
    parts = 2 if y.dtype.kind == "c" and (op is None or op.complex_image) else 1
    image = len(y) * pixels * parts * np.finfo(y.dtype).bits // 8
    groups, members, channels = problem.weights.filters.shape[:3]
    # An image has up to two sets of a guide's fields and a volume three, at half the side.
    fields = problem.ndim * groups * (members + 1) / (4 * channels)
    fields *= {None: 0, "volume": 1 / 8}.get(problem.guided, 1)  # in bytes, for pairs of planes
    needed = (IMAGES + fields) * image + MEASUREMENTS * y.nbytes
    if needed < SMALL or needed < (free := SPARE * memory.available()):
        return None
    remedy = "solve a coarser grid or fewer slices at a time, or use single precision"
    if tiles.is_local(op):
        depth, room = max(tiles.overlap(op, problem.ndim)), max(free - image, 0)
        side = int((pixels * room / needed) ** (1 / problem.ndim)) - 2 * depth
        if (side := min(side, tiles.largest(problem.ndim))) >= 2 * depth:
            return side
        remedy = "pass it as a Dask array from a Zarr store, which is read in pieces"
    raise MemoryError(
        f"this image needs about {needed / 2**30:.1f} GiB to solve, and {free / SPARE / 2**30:.1f} "
        f"GiB are free; {remedy}"
    )


def samples(problem: Problem) -> list[Problem]:
    """Return some windows of a large image to choose its parameters on."""
    return [
        _part(problem, window, ()) for window in tiles.windows(problem.y.shape[1:], problem.whole)
    ]


def in_tiles(
    problem: Problem,
    side: int,
    x0: Array | None,
    restore: Callable[[Problem, Array | None], tuple[Array, Outcome]],
    on_tile: Callable[[Array, float], None],
) -> tuple[Array, Outcome]:
    """Restore each tile. `on_tile` gets the image so far, and the share that is done."""
    depths, x, outcomes = tiles.overlap(problem.whole, problem.ndim), np.array(problem.y), []
    boxes = list(tiled.windows(x.shape[1:], side, depths))
    for done, (own, window, _) in enumerate(boxes, start=1):
        margins = tuple(
            (a.start - b.start, b.stop - a.stop) for a, b in zip(own, window, strict=True)
        )
        tile, start = _part(problem, window, margins), None
        if x0 is not None:
            start = x0[(..., *problem.crop)][(..., *window)]
            for axis, kept in enumerate(tile.crop, start=1):
                inside = range(tile.start.shape[axis])[kept]
                start = mirror(start, axis, inside.start, tile.start.shape[axis] - inside.stop)
        restored, outcome = restore(tile, start)
        x[:, *own] = tiles.trim(restored, margins)
        outcomes.append(outcome)
        on_tile(x, done / len(boxes))
    return x, Outcome.of_tiles(outcomes)


def _part(problem: Problem, window: tuple[slice, ...], margins: Margins) -> Problem:
    def cut(array: Array | None) -> Array | None:
        if array is None:
            return None
        return np.broadcast_to(array, (len(array), *problem.y.shape[1:]))[:, *window]

    whole, y = problem.whole, problem.y[(..., *window)]
    whole = tiles.tile_operator(whole, window, y.shape[1:], margins)
    op, crop = (None, problem.crop) if whole is None else whole.with_margin()
    return replace(
        problem,
        y=y,
        op=op,
        crop=crop,
        whole=whole,
        deviations=cut(problem.deviations),
        missing=cut(problem.missing),
    )
