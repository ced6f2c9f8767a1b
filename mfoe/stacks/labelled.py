"""xarray's labels: taken off the measurements, and put on the result where they still hold."""

from collections.abc import Callable
from typing import Any

from mfoe._util.arrays import Array
from mfoe.backends.dlpack import is_labelled
from mfoe.operators import Operator
from mfoe.stacks.joint import is_joint


def strip(
    y: Any, op: Any, channel_axis: int | None, stated: int | None = None
) -> tuple[Any, Callable[[Array], Array]]:
    """Return the array inside a DataArray, lazy or not, and the function that labels the result.

    Denoising, blurs and masks leave the grid as it is. Under any other operator, only the axes
    of the stack and of the channels keep their names and coordinates.
    """
    if not is_labelled(y):
        return y, lambda x: x
    if is_joint(op):
        return y.data, lambda x: x
    if op is None or (isinstance(op, Operator) and op._keeps_grid()):
        return y.data, lambda x: y.copy(deep=False, data=x)

    def label(x: Array) -> Array:
        # Slices that a 2-D operator measures one by one keep their labels, as a stack's do.
        ndim = len(op.shape) if isinstance(op, Operator) else stated or 2
        dims = list(y.dims[: x.ndim - ndim])
        place = None if channel_axis is None else channel_axis % y.ndim
        within = place is not None and place >= len(dims)
        kept = [*dims[:-1], y.dims[place]] if within else dims
        new = [name + "_" * (name in kept) for name in "zyx"[-ndim:]]
        dims = kept[: len(kept) - within] + new
        if within and place is not None:
            dims.insert(x.ndim + max(place - y.ndim, -ndim), kept[-1])
        coords = {name: one for name, one in y.coords.items() if set(one.dims) <= set(kept)}
        coords = {name: one.variable for name, one in coords.items() if name not in new}
        # The attributes, such as units, were those of the measurements.
        return type(y)(x, coords, dims, y.name)

    return y.data, label
