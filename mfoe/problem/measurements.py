"""A user's y and operator, checked and cut into one problem for each image of the batch."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import device

from mfoe._util.arrays import Array, is_complex, mirror, namespace
from mfoe.backends.dlpack import adopt
from mfoe.model.weights import Weights
from mfoe.operators import as_operator
from mfoe.operators.base import Operator
from mfoe.problem import checks
from mfoe.problem.problem import Problem
from mfoe.solvers import SOLVERS


@dataclass(frozen=True)
class Measurements:
    """Holds y with the axes (*batch, channels, *measurement), and maps images to and from them."""

    y: Array
    batch: tuple[int, ...]
    op: Operator | None  #: with its margin
    crop: tuple[slice, slice]  #: cuts the margin off
    weights: Weights
    channel_axis: int | None  #: of the user's images, counted from the end
    restore: Callable[[Array], Array]

    @classmethod
    def check(
        cls,
        y: Any,
        op: Any,
        weights: str | os.PathLike[str] | Weights | None,
        shape: Any,
        channel_axis: int | None,
    ) -> "Measurements":
        """Check everything about the user's data, and bring it to the working form."""
        if isinstance(y, np.ma.MaskedArray) and np.ma.is_masked(y):
            raise TypeError("y has masked entries; pass y.filled(0) and op=Mask(~y.mask)")
        y, restore = adopt(y)
        y = checks.floating(y, "y")
        xp = namespace(y)
        axis, weights = checks.channels(channel_axis, y, op is None, weights)
        if op is None:
            if shape is not None:
                raise ValueError("shape is for a flat operator; without one, reshape y itself")
            rank, crop = 2, (slice(None), slice(None))
        else:
            # With the channels in front, they are one more axis of the operator's batch.
            fronted = y if axis is None else xp.moveaxis(y, axis, 0)
            op = as_operator(op, fronted, shape)
            op.check(fronted)
            if op.complex_measurements:
                y = xp.astype(y, xp.result_type(y.dtype, xp.complex64), copy=False)
            rank = len(op.measurement_shape)
            op, crop = op.with_margin()
        if axis is None:
            y = xp.expand_dims(y, axis=-rank - 1)
        else:
            y = xp.moveaxis(y, axis, -rank - 1)
            axis = image_channel_axis(axis, rank)
        return cls(y, tuple(y.shape[: -rank - 1]), op, crop, weights, axis, restore)

    def problems(self, bounds: Any, solver: str) -> Iterator[Problem]:
        """Check the options, and return each image's problem in turn."""
        bounds = checks.interval(bounds)
        if bounds and self._complex_image:
            raise ValueError("bounds need a real image, but this one is complex; leave them out")
        if solver not in SOLVERS:
            raise ValueError(f"solver is {solver!r}; use one of {', '.join(map(repr, SOLVERS))}")
        return (
            Problem(self.y[(*index, ...)], self.op, self.weights, bounds, solver)
            for index in np.ndindex(self.batch)
        )

    def split(self, images: Any, name: str) -> list[Array]:
        """Check an array that is shaped like the result, and return its images with the margin."""
        images = checks.floating(adopt(images)[0], name)
        xp = namespace(self.y)
        if namespace(images) is not xp or device(images) != device(self.y):
            raise TypeError(f"{name} must be the same kind of array as y, on the same device")
        if is_complex(images) and not self._complex_image:
            raise TypeError(f"{name} is complex, but the image is real; pass its real part")
        sides = self.y.shape[-2:] if self.op is None else self.op.shape
        kept = [range(side)[part] for side, part in zip(sides, self.crop, strict=True)]
        channels = self.y.shape[len(self.batch)]
        wanted = [*self.batch, *map(len, kept)]
        if self.channel_axis is not None:
            wanted.insert(len(wanted) + 1 + self.channel_axis, channels)
        if tuple(images.shape) != tuple(wanted):
            raise ValueError(
                f"{name} has shape {tuple(images.shape)}; it needs the result's, {tuple(wanted)}"
            )
        if self.channel_axis is not None:
            images = xp.moveaxis(images, self.channel_axis, -3)
        images = xp.reshape(images, (-1, channels, *map(len, kept)))
        for axis, side, part in zip((-2, -1), sides, kept, strict=True):
            images = mirror(images, axis, part.start, side - part.stop)
        real = xp.finfo(self.y.dtype).dtype
        images = xp.astype(
            images, xp.result_type(real, xp.complex64) if self._complex_image else real
        )
        return [images[i, ...] for i in range(math.prod(self.batch))]

    def join(self, images: Sequence[Array]) -> Array:
        """Return all the images as the user's result."""
        xp = namespace(self.y)
        stacked = xp.stack([image[(..., *self.crop)] for image in images])
        return self._to_user(xp.reshape(stacked, (*self.batch, *stacked.shape[1:])))

    def one(self, image: Array) -> Array:
        """Return one image in the user's form."""
        return self._to_user(image[(..., *self.crop)])

    @property
    def _complex_image(self) -> bool:
        return is_complex(self.y) if self.op is None else self.op.complex_image

    def _to_user(self, x: Array) -> Array:
        xp = namespace(x)
        if self.channel_axis is None:
            return self.restore(xp.squeeze(x, axis=-3))
        return self.restore(xp.moveaxis(x, -3, max(self.channel_axis, -x.ndim)))


def image_channel_axis(axis: int, rank: int) -> int:
    """Return where channels lie in images, which have two axes where a measurement has `rank`."""
    return axis + rank - 2 if axis < -rank else max(axis, -2)
