"""Which axes of a user's array are the stack, the channels and the measurement."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from array_api_compat import device

from mfoe._util import checks
from mfoe._util.arrays import Array, is_complex, mirror, namespace
from mfoe.backends.dlpack import adopt
from mfoe.estimate.options import Options
from mfoe.estimate.weights import weights_for
from mfoe.model.weights import Weights
from mfoe.operators import as_operator
from mfoe.operators.base import Operator
from mfoe.operators.inputs import require_shape
from mfoe.operators.slicewise import on_slices
from mfoe.solvers.problem import Problem
from mfoe.stacks.joint import packed


@dataclass(frozen=True)
class Layout:
    """Maps the user's arrays to the axes (*stack, channels, *one item), and images back."""

    stack: tuple[int, ...]
    channel_axis: int | None  #: of y, counted from the end
    rank: int  #: the number of axes of one measurement
    ndim: int  #: and of one image
    image_axis: int | None = None  #: of the channels in x, where y's axes do not tell

    @classmethod
    def of(
        cls, shape: tuple[int, ...], op: Operator | None, axis: int | None, ndim: int
    ) -> "Layout":
        """Return the layout of a y of this shape."""
        rank = ndim if op is None else len(op.measurement_shape)
        others = [side for i, side in enumerate(shape, start=-len(shape)) if i != axis]
        return cls(tuple(others[:-rank]), axis, rank, ndim)

    def arrange(self, y: Array) -> Array:
        """Return measurements in the working order."""
        xp = namespace(y)
        if self.channel_axis is None:
            return xp.expand_dims(y, axis=len(self.stack))
        return xp.moveaxis(y, self.channel_axis, len(self.stack))

    def arrange_noise(self, deviations: Array, shape: tuple[int, ...]) -> Array:
        """Return deviations for a y of this `shape` in the working order. Sides of 1 stay so."""
        xp, found = namespace(deviations), tuple(deviations.shape)
        if found == self.stack:
            return xp.reshape(deviations, (*found, *(1,) * (self.rank + 1)))
        full = (*(1,) * (len(shape) - len(found)), *found)
        if len(full) > len(shape) or any(n not in (1, m) for n, m in zip(full, shape, strict=True)):
            raise ValueError(
                f"noise has shape {found}, but y has {shape}; pass one deviation, one for each "
                "image, or an array that broadcasts against y"
            )
        return self.arrange(xp.reshape(deviations, full))

    @property
    def image_channel_axis(self) -> int | None:
        """Where channels lie in the user's images, counted from the end."""
        if (axis := self.channel_axis) is None or self.image_axis is not None:
            return self.image_axis
        return axis + self.rank - self.ndim if axis < -self.rank else max(axis, -self.ndim)

    def to_user(self, x: Array) -> Array:
        """Return one image, or the stack of them, in the user's order."""
        xp, axis = namespace(x), self.image_channel_axis
        if axis is None:
            return xp.squeeze(x, axis=x.ndim - self.ndim - 1)
        return xp.moveaxis(x, -self.ndim - 1, max(axis, -x.ndim))


@dataclass(frozen=True)
class Stack:
    """A user's y and operator, checked, and ready to be cut into one problem for each image."""

    y: Array  #: in the working order
    layout: Layout
    whole: Operator | None  #: as the user gave it
    op: Operator | None  #: with its margin
    crop: tuple[slice, ...]  #: cuts the margin off
    weights: Weights
    default_weights: bool
    options: Options
    deviations: Array | None  #: in the working order
    missing: Array | None  #: likewise
    restore: Callable[[Array], Array]  #: to the user's kind of array

    @classmethod
    def check(
        cls, y: Any, op: Any, weights: Any, options: Options, shape: Any, channel_axis: Any
    ) -> "Stack":
        """Check everything about the user's data, and bring it to the working form."""
        if (flat := packed(y, op, options, shape, channel_axis)) is None:
            return cls._of_array(y, op, weights, options, shape, channel_axis)
        options = replace(options, deviations=flat.deviations)
        stack = cls._of_array(flat.y, flat.op, weights, options, None, -2)
        axis = flat.image_axis
        layout = replace(stack.layout, channel_axis=axis and -2, image_axis=axis)
        return replace(stack, layout=layout, restore=flat.restore)

    @classmethod
    def _of_array(
        cls, y: Any, op: Any, weights: Any, options: Options, shape: Any, channel_axis: Any
    ) -> "Stack":
        masked = np.ma.getmaskarray(y) if _is_masked(y) else None
        y, restore = adopt(y)
        y = checks.floating(y, "y", finite=False)
        if (missing := checks.not_finite(y)) is not None or masked is not None:
            missing = missing if masked is None else masked if missing is None else masked | missing
            y = namespace(y).where(missing, namespace(y).zeros_like(y), y)
        xp = namespace(y)
        mixed = op._channels if isinstance(op, Operator) else 1
        axis, loaded = channels(channel_axis, y, op is None, weights, options.ndim, mixed)
        if op is None and shape is not None:
            raise ValueError("shape is for a flat operator; without one, reshape y itself")
        if op is not None:
            # With the channels in front, they are one more axis of the operator's batch.
            fronted = y if axis is None else xp.moveaxis(y, axis, 0)
            op = operator_for(op, fronted, axis is not None, shape, options.ndim)
            op.check(fronted)
            if op.complex_measurements:
                y = xp.astype(y, xp.result_type(y.dtype, xp.complex64), copy=False)
        options = with_ndim(options, op)
        layout = Layout.of(y.shape, op, axis, options.ndim or 2)
        whole = op
        op, crop = (None, (slice(None),) * layout.ndim) if op is None else op.with_margin()
        if (deviations := options.deviations) is not None:
            deviations = checks.deviations(adopt(deviations)[0], y)
            deviations = layout.arrange_noise(deviations, tuple(y.shape))
            options = replace(options, deviations=None)
        missing = None if missing is None else layout.arrange(missing)
        y, default = layout.arrange(y), weights is None
        if isinstance(y, np.ndarray) and axis is not None:
            y = np.ascontiguousarray(y)  # a pass over interleaved channels is many times as slow
        stack = cls(
            y, layout, whole, op, crop, loaded, default, options, deviations, missing, restore
        )
        if options.bounds and stack._complex_image:
            raise ValueError("bounds need a real image, but this one is complex; leave them out")
        return stack

    def problem(self, index: tuple[int, ...] = ()) -> Problem:
        """Return one image's problem."""
        deviations = self.deviations
        if deviations is not None:
            at = (min(i, side - 1) for i, side in zip(index, deviations.shape, strict=False))
            deviations = deviations[(*at, ...)]
        xp, trust = namespace(self.y), None
        if self.missing is not None and bool(xp.any(missing := self.missing[(*index, ...)])):
            trust = xp.astype(~missing, xp.finfo(self.y.dtype).dtype)
        return Problem(
            self.y[(*index, ...)],
            self.op,
            self.weights,
            self.options.bounds,
            self.options.solver,
            self.crop,
            deviations,
            self.default_weights,
            trust,
            self.whole,
        )

    def require_measurements(self) -> None:
        """Refuse a y that is all gaps. One image of a stack may be."""
        if self.missing is not None and bool(namespace(self.y).all(self.missing)):
            raise ValueError("all of y is masked or NaN, so nothing is measured")

    def split(self, images: Any, name: str) -> list[Array]:
        """Check an array that is shaped like the result, and return its images with the margin."""
        images = checks.floating(adopt(images)[0], name)
        xp, layout = namespace(self.y), self.layout
        if namespace(images) is not xp or device(images) != device(self.y):
            raise TypeError(f"{name} must be the same kind of array as y, on the same device")
        if is_complex(images) and not self._complex_image:
            raise TypeError(f"{name} is complex, but the image is real; pass its real part")
        sides = self.y.shape[-layout.ndim :] if self.op is None else self.op.shape
        kept = [range(side)[part] for side, part in zip(sides, self.crop, strict=True)]
        channels, axis = self.y.shape[len(layout.stack)], layout.image_channel_axis
        channels *= 1 if self.op is None else self.op._channels
        wanted = [*layout.stack, *map(len, kept)]
        if axis is not None:
            wanted.insert(len(wanted) + 1 + axis, channels)
        if tuple(images.shape) != tuple(wanted):
            raise ValueError(
                f"{name} has shape {tuple(images.shape)}; it needs the result's, {tuple(wanted)}"
            )
        if axis is not None:
            images = xp.moveaxis(images, axis, len(layout.stack))
        images = xp.reshape(images, (-1, channels, *map(len, kept)))
        for along, (side, part) in enumerate(zip(sides, kept, strict=True), start=2):
            images = mirror(images, along, part.start, side - part.stop)
        real = xp.finfo(self.y.dtype).dtype
        images = xp.astype(
            images, xp.result_type(real, xp.complex64) if self._complex_image else real
        )
        return [images[i, ...] for i in range(math.prod(layout.stack))]

    def join(self, images: Sequence[Array]) -> Array:
        """Return all the images as the user's result."""
        xp = namespace(self.y)
        # A large image is spared a copy.
        stacked = xp.stack(list(images)) if len(images) > 1 else _packed(images[0])[None, ...]
        return self.to_user(xp.reshape(stacked, (*self.layout.stack, *stacked.shape[1:])))

    def to_user(self, x: Array) -> Array:
        """Return one image, or all, in the user's form."""
        return self.restore(self.layout.to_user(x))

    @property
    def _complex_image(self) -> bool:
        return is_complex(self.y) if self.op is None else self.op.complex_image


def operator_for(op: Any, y: Array, channels: bool, shape: Any, ndim: int | None) -> Operator:
    """Return the `Operator` for images of `ndim` axes. Any `channels` are y's first axis."""
    operator = as_operator(op, y, shape, ndim)
    if ndim in (None, len(operator.shape)):
        return operator
    if ndim == 2:
        raise ValueError(
            f"ndim is 2, but {operator._name} is for volumes of {operator.shape}; leave ndim out"
        )
    rank = len(operator.measurement_shape)
    require_shape(y.shape, tuple(operator.measurement_shape), "y", operator._name)
    if y.ndim - channels <= rank:
        raise ValueError(
            f"ndim is 3, but y holds what {operator._name} measures of one image; pass that of "
            "each slice along a first axis, or an operator for volumes"
        )
    return on_slices(operator, y.shape[-rank - 1])


def with_ndim(options: Options, op: Operator | None) -> Options:
    """Return the options with the `ndim` that the operator implies."""
    ndim = options.ndim or (2 if op is None else len(op.shape))
    if options.spacing is not None and ndim != 3:
        raise ValueError("spacing is for the voxels of a volume; pass ndim=3 too, or leave it out")
    return replace(options, ndim=ndim)


def _is_masked(y: Any) -> bool:
    return hasattr(y, "filled") and np.ma.is_masked(y)


def _packed(image: Array) -> Array:
    return (
        np.ascontiguousarray(image)
        if isinstance(image, np.ndarray)
        else namespace(image).asarray(image, copy=True)
    )


def channels(
    axis: Any, y: Array, denoising: bool, weights: Any, ndim: int | None, mixed: int = 1
) -> tuple[int | None, Weights]:
    """Return the channel axis, counted from the end, and the loaded weights, which fit it.

    Each of y's channels is `mixed` from so many of x's.
    """
    ndim = ndim or 2
    shape, least = tuple(y.shape), ndim if denoising else 1
    # No image is one or two pixels wide and stacked high, so these are grey, or two channels.
    if denoising and axis is None and y.ndim > ndim and shape[-1] <= 2 < min(shape[-3:-1]) - 2:
        axis = -1
    if y.ndim < least + (axis is not None):
        needed = f"{least} axes" + (", and one for the channels" if axis is not None else "")
        raise ValueError(f"y has shape {shape}, but needs at least {needed}")
    if axis is not None and not (
        isinstance(axis, numbers.Integral) and -y.ndim <= int(axis) < y.ndim
    ):
        raise ValueError(f"channel_axis is {axis!r}, but y has shape {shape}; name one of its axes")
    count = 1 if axis is None else shape[axis] * mixed
    weights = weights_for(weights, count)
    if weights.channels not in (1, count):
        raise ValueError(
            f"these weights are for {weights.channels} channels, but y has shape {shape} and "
            f"channel_axis is {axis}; name the axis that holds them, leave out any alpha, "
            "or use grey weights"
        )
    if denoising and axis is None and y.ndim > ndim and shape[-1] in (3, 4) and shape[-3] > 4:
        raise ValueError(
            f"y has shape {shape} but images are {ndim}-D; pass channel_axis=-1 for a colour "
            "image, or swap the last two axes of a stack of very narrow ones"
        )
    return None if axis is None else int(axis) % y.ndim - y.ndim, weights
