"""An image that is too large for the memory at hand: solved in tiles, or refused at once."""

import math
from collections.abc import Callable

from array_api_compat import is_cupy_array

from mfoe._util.arrays import Array, is_complex, mirror, namespace
from mfoe.backends.device import free_memory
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
    pixels = math.prod(y.shape[1:] if problem.op is None else problem.op.shape)
    pixels *= 1 if op is None else op._channels
    parts = 2 if is_complex(y) and (op is None or op.complex_image) else 1
    size = namespace(y).finfo(y.dtype).bits // 8
    image, data = (
        y.shape[0] * pixels * parts * size,
        math.prod(y.shape) * (1 + is_complex(y)) * size,
    )
    groups, members, channels = problem.weights.filters.shape[:3]
    # An image has up to two sets of a guide's fields and a volume three, at half the side.
    fields = problem.ndim * groups * (members + 1) / (4 * channels)
    fields *= {None: 0, "volume": 1 / 8}.get(problem.guided, 1)  # in bytes, for pairs of planes
    needed = (IMAGES + fields) * image + MEASUREMENTS * data
    if needed < SMALL or needed < (free := SPARE * free_memory(y)):
        return None
    remedy = "solve a coarser grid or fewer slices at a time, or use single precision"
    if tiles.is_local(op):
        depth, room = max(tiles.overlap(op, problem.ndim)), max(free - image, 0)
        side = int((pixels * room / needed) ** (1 / problem.ndim)) - 2 * depth
        if (side := min(side, tiles.largest(problem.ndim))) >= 2 * depth:
            return side
        remedy = "pass it as a Dask array from a Zarr store, which is read in pieces"
    where = " on the GPU" if is_cupy_array(y) else ""
    raise MemoryError(
        f"this image needs about {needed / 2**30:.1f} GiB to solve, and {free / SPARE / 2**30:.1f} "
        f"GiB are free{where}; {remedy}"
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
    outcomes = []

    def solved(tile: tiled.Tile) -> Array:
        pairs = zip(tile.own, tile.read, strict=True)
        margins = tuple((a.start - b.start, b.stop - a.stop) for a, b in pairs)
        part, start = _part(problem, tile.read, margins), None
        if x0 is not None:
            start = x0[(..., *problem.crop)][(..., *tile.read)]
            for axis, kept in enumerate(part.crop, start=1):
                inside = range(part.start.shape[axis])[kept]
                start = mirror(start, axis, inside.start, part.start.shape[axis] - inside.stop)
        restored, outcome = restore(part, start)
        outcomes.append(outcome)
        return restored

    parts = tiled.windows(problem.y.shape[1:], side, tiles.overlap(problem.whole, problem.ndim))
    return tiled.assemble(problem.y, list(parts), solved, on_tile), Outcome.of_tiles(outcomes)


def _part(problem: Problem, window: tuple[slice, ...], margins: Margins) -> Problem:
    shape = problem.y[:, *window].shape[1:]
    whole = tiles.tile_operator(problem.whole, window, shape, margins)
    op, crop = (None, problem.crop) if whole is None else whole.with_margin()
    return problem.cut(lambda array: array[:, *window], op=op, crop=crop, whole=whole)
