"""Measurements in several parts, or of mixed channels: from the user's arrays to one flat y."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import device, is_dask_array

from mfoe._util import checks
from mfoe._util.arrays import Array, like, namespace
from mfoe.backends.dlpack import adopt
from mfoe.estimate.options import Options
from mfoe.noise.level import Level
from mfoe.noise.pieces import NoiseList
from mfoe.operators import Operator, as_operator
from mfoe.operators.channels import of_channels
from mfoe.operators.inputs import floating, require_shape
from mfoe.operators.joined import joined
from mfoe.operators.stacking import as_stack


@dataclass(frozen=True)
class Packed:
    """y with the axes (*stack, channels, entries). An operator that mixes them leaves one."""

    y: Array
    op: Operator
    deviations: Array | None  #: like y
    image_axis: int | None  #: of the channels in the user's images, counted from the end
    restore: Callable[[Array], Array]


def is_joint(op: Any) -> bool:
    """Tell whether `op` is one of ours that has several parts, or mixes channels."""
    return isinstance(op, Operator) and bool(op._mixes or op._members())


def for_parts(noise: Any, op: Any) -> Any:
    """Return `noise` as `Options.check` takes it. Under parts, a list has an entry for each."""
    if not (isinstance(noise, list) and isinstance(op, Operator) and op._members()):
        return noise
    if len(noise) != len(op._members()):
        raise ValueError(
            f"noise is a list of {len(noise)}, but {op._name} has {len(op._members())} parts; pass "
            "an entry for each, or (gain, offset) as a tuple"
        )
    if any(getattr(entry, "ndim", 0) for entry in noise):
        return _Arrays(noise)
    return Level(NoiseList(tuple(Options.check(noise=entry).noise for entry in noise)))


class _Arrays(list[Any]):
    """Deviations for each part, which the options carry as they do an array."""

    ndim = 1


def packed(y: Any, op: Any, options: Options, shape: Any, channel_axis: Any) -> Packed | None:
    """Return the flat form of a joint problem, or None for any other."""
    if isinstance(op, Operator) and len(op.shape) == 3 and channel_axis is None:
        y, op = _as_film(y, op, options)
    declared = None
    if channel_axis is not None and op is not None and not is_joint(op):
        op, declared = of_channels(y, op, shape, channel_axis)
    if not is_joint(op):
        return None
    ndim = len(op.shape) - op._mixes
    if options.ndim not in (None, ndim):
        raise ValueError(
            f"ndim is {options.ndim}, but {op._name} is for {op.shape}; leave ndim out, and for a "
            "volume build the parts for one, or put each slice's in a BlockDiag"
        )
    if channel_axis is not None and not hasattr(channel_axis, "__index__"):
        raise ValueError(f"channel_axis is {channel_axis!r}; name an axis, such as 0 or -1")
    members, listed = op._members(), isinstance(y, list | tuple) and bool(op._members())
    if listed and len(y) != len(members):
        raise ValueError(
            f"y is a list of {len(y)}, but {op._name} has {len(members)} parts; pass an array "
            "for each"
        )
    arrays, restore = _adopted(y if listed else [y])
    takers = members if listed else (op,)
    axis: int | None
    if op._mixes:
        axis = declared or _axis_of_image(op, arrays[0], takers[0], channel_axis)
        last = axis == -1 and not declared
        orders = [_mixed_order(a, taker, last) for a, taker in zip(arrays, takers, strict=True)]
    else:
        orders = [_plain_order(a, channel_axis) for a in arrays]
        axis = _axis_of_planes(arrays[0], takers[0], channel_axis, ndim)

    def flat(each: Sequence[Array]) -> Array:
        rows = [_row(order(a), t, op._mixes) for a, order, t in zip(each, orders, takers)]  # noqa: B905
        if len({row.shape[:-1] for row in rows}) > 1:
            raise ValueError(
                f"the parts of y have shapes {[tuple(a.shape) for a in arrays]}, which differ in "
                "their batch axes or channels; where they see different channels, say so with a Mix"
            )
        return namespace(*rows).concat(rows, axis=-1)

    deviations = options.deviations
    if deviations is not None:
        deviations = flat(_deviations(deviations, arrays, len(members)))
    flat_y = flat(arrays)
    op = as_operator(op, flat_y, None if op._mixes else shape)
    return Packed(flat_y, joined(op), deviations, axis, restore)


def _as_film(y: Any, op: Operator, options: Options) -> tuple[Any, Operator]:
    """Give each frame its own operator, where one for a volume was given a film's k-space."""
    if is_joint(op) or not op.complex_measurements or not (frames := op._frames(adopt(y)[0])):
        return y, op
    stated = options.ndim is not None or options.deviations is not None
    warnings.warn(
        "each plane of y peaks like a whole 2-D k-space, as frames do and a volume's do not, "
        + ("so the result may be wrong" if stated else "so they are solved as frames")
        + "; for frames pass BlockDiag([MRI(one) for one in mask]), and for a volume ndim=3",
        stacklevel=6,
    )
    if stated:
        return y, op
    return [y[..., t, :, :] for t in range(len(frames))], as_stack(frames)


def _adopted(each: Sequence[Any]) -> tuple[list[Array], Callable[[Array], Array]]:
    """Return the arrays in one precision, with NaN for what is masked."""
    arrays, restores = [], []
    for given in each:
        array, restore = adopt(given)
        if is_dask_array(array):
            raise TypeError("the parts of y are solved together, in memory; compute them first")
        array = checks.floating(array, "y", finite=False)
        if hasattr(given, "filled"):
            array = np.where(np.ma.getmaskarray(given), np.nan, array)
        arrays.append(array)
        restores.append(restore)
    if len({(type(array), str(device(array))) for array in arrays}) > 1:
        raise TypeError("the parts of y must be one kind of array, on one device")
    xp = namespace(*arrays)
    dtype = xp.result_type(*(array.dtype for array in arrays))
    return [xp.astype(array, dtype, copy=False) for array in arrays], restores[0]


def _axis_of_image(op: Operator, y: Array, taker: Operator, given: int | None) -> int:
    rank = len(op.shape)
    batch = max(y.ndim - len(taker.measurement_shape), 0)
    if given in (-1, batch + rank - 1):
        return -1
    if given in (None, -rank, batch):
        return -rank
    raise ValueError(
        f"channel_axis is {given}, but {op._name} takes the channels ahead of an image's axes, or "
        "last; move them there"
    )


def _mixed_order(y: Array, op: Operator, last: bool) -> Callable[[Array], Array]:
    """A part's outputs lie where x has its channels. A single one needs no axis."""
    xp, depth, member = namespace(y), 0, op
    while member._members() and len(op.measurement_shape) > 1:
        depth, member = depth + 1, member._members()[0]
    needed, found = tuple(op.measurement_shape), tuple(y.shape)
    place, rest = depth - len(needed), needed[:depth] + needed[depth + 1 :]
    if last and found[-len(needed) :] == (*rest, needed[depth]):
        return lambda a: xp.moveaxis(a, -1, place)
    if rest and needed[depth] == 1 and found[-len(needed) :] != needed:
        return lambda a: xp.expand_dims(a, axis=max(place, -a.ndim - 1))
    return lambda a: a


def _plain_order(y: Array, axis: int | None) -> Callable[[Array], Array]:
    """Put the channels first of all."""
    xp = namespace(y)
    if axis is None:
        return lambda a: a[None, ...]
    if not -y.ndim <= axis < y.ndim:
        raise ValueError(f"channel_axis is {axis}, but y has shape {y.shape}; name one of its axes")
    return lambda a: xp.moveaxis(a, axis, 0)


def _axis_of_planes(y: Array, op: Operator, given: int | None, ndim: int) -> int | None:
    """Channels that are last stay so. Others go ahead of the image, or of each frame's rows."""
    if given is None:
        return None
    axis = given % y.ndim - y.ndim
    within = not op._members() or axis >= -len(op.measurement_shape)
    frames = ndim == 3 and len((op._members() or (op,))[0].shape) == 2
    return -1 if axis == -1 else -3 if frames and within else -ndim - 1


def _row(y: Array, op: Operator, mixes: bool) -> Array:
    xp, rank = namespace(y), len(op.measurement_shape)
    require_shape(y.shape[not mixes :], tuple(op.measurement_shape), "y", op._name)
    row = xp.reshape(y, (*y.shape[: y.ndim - rank], -1))
    return row[..., None, :] if mixes else xp.moveaxis(row, 0, -2)


def _deviations(given: Any, arrays: Sequence[Array], parts: int) -> list[Array]:
    """Return one for each measurement, from one or an array of them for each part."""
    xp, first = namespace(*arrays), arrays[0]
    if len(arrays) > 1 and tuple(getattr(given, "shape", ()))[:1] == (parts,):
        given = [given[i, ...] for i in range(parts)]
    elif isinstance(given, list) and len(arrays) == 1 and first.shape[0] == parts == len(given):
        return [xp.stack(_deviations(given, [first[i, ...] for i in range(parts)], parts))]
    elif tuple(getattr(given, "shape", ())) == (parts,) == tuple(first.shape[:1]):
        given = given[(slice(None), *(None,) * (first.ndim - 1))]
    given = given if isinstance(given, list) else [given] * len(arrays)
    try:
        return [
            xp.broadcast_to(like(adopt(own)[0], y, floating(like(0, y), False).dtype), y.shape)
            for own, y in zip(given, arrays, strict=True)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            "noise does not match the parts of y; pass a list with a deviation, or an array that "
            "broadcasts against the part, for each"
        ) from None
