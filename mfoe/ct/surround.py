"""The part of an object that lies beyond the detector's field, which a coarse grid can hold."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array, Host, like
from mfoe.ct.scanner import Scanner
from mfoe.ct.trial import binned, coarse
from mfoe.estimate.options import Options
from mfoe.estimate.voxels import CUBIC
from mfoe.estimate.weights import weights_for
from mfoe.operators import Operator
from mfoe.operators.ct.tomography import Tomography
from mfoe.stacks.axes import Stack
from mfoe.stacks.loop import restore_each

MARGIN = 1.16  # the fine grid's width over the detector's. It takes up the coarse one's error.
SMALL = 64  # pixels a side, below which a grid costs too little to be made coarser
STEPS = 100
# Of the steps between detectors: the error of a grid with pixels of their size, on simulated scans.
PIXEL_ERROR = 0.2


def coarsening_factor(wide: Tomography, near: Tomography) -> int:
    """Return how much coarser the surround is, for a fraction of the cost of the `near` grid."""
    return min(math.ceil(2 * wide.shape[0] / near.shape[0]), math.ceil(wide.shape[0] / SMALL))


def outer_integrals_of_slices(y: Array, wide: Tomography, near: Tomography) -> Array:
    """Return the line integrals of what lies outside `near`, for rows that are solved apart."""
    if is_dask_array(y):
        part = partial(outer_integrals_of_slices, wide=wide, near=near)
        return y.rechunk((-1, "auto", -1)).map_blocks(part, meta=y._meta)
    small, views, step = _small(wide, near)
    x = _solved(binned(y[views], step).swapaxes(0, 1), small)
    return _seen_whole(small, wide).forward(x * like(_outside(small, near), x)).swapaxes(0, 1)


def outer_integrals_of_cone(
    y: Array, wide: Tomography, near: Tomography, scanner: Scanner, used: range
) -> Array:
    """Return the same for the detector rows `used` of a cone."""
    small, views, step = _small(wide, near)
    op = scanner.cone(_seen_whole(small, wide), used, used, (True, True))[0]
    rows = min(step, len(used))
    middle = ((len(used) - 1) / 2 + op.offset[0] + 0.5) / rows - len(used) // rows / 2
    few = replace(
        op,
        angles=small.angles,
        detectors=(len(used) // rows, small.measurement_shape[-1]),
        spacing=(scanner.pitch * rows, scanner.pitch * step),
        offset=(middle, small.offset),
    )
    x = _solved(binned(binned(y[views], step), rows, 1), few)
    return op.forward(x * like(_outside(small, near), x))


def _small(wide: Tomography, near: Tomography) -> tuple[Tomography, slice, int]:
    """Return the coarse operator, the views that it keeps, and the detectors that it bins."""
    side = math.ceil(wide.shape[0] / coarsening_factor(wide, near))
    step = max(int(wide.shape[0] / side / wide._pitch + 0.1), 1)
    views = slice(None, None, max(len(wide.angles) // side, 1))
    return coarse(replace(wide, angles=wide.angles[views]), side, step), views, step


def _seen_whole(small: Tomography, wide: Tomography) -> Tomography:
    return replace(wide, shape=small.shape, pixel_size=small.pixel_size)


def _outside(small: Tomography, near: Tomography) -> Host:
    """Return 1 beyond the fine grid, falling to 0 at the detector's field."""
    along = np.abs(np.arange(small.shape[0]) - (small.shape[0] - 1) / 2) * small.pixel_size
    reach = np.maximum.outer(along, along) / (near.shape[0] * near.pixel_size / 2)
    return np.asarray(((MARGIN * reach - 1) / (MARGIN - 1)).clip(0, 1), np.float32)


def _solved(y: Array, op: Operator) -> Array:
    noise = PIXEL_ERROR * float(np.diff(y).std())
    options = Options.check(noise=noise, max_iter=STEPS, outliers=False)
    options = options if len(op.shape) == 2 else replace(options, spacing=CUBIC)
    stack = Stack.check(y, op, weights_for(None, 1)._unguided, options, None, None)
    solved = restore_each(stack.problem, stack.layout.stack, stack.options)
    return stack.join([x for x, _ in solved])
