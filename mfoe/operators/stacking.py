"""Operators side by side: several measurements of one image, or one for each frame."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from mfoe._util.arrays import Array, Host, mirror, namespace
from mfoe.backends.dlpack import adopt
from mfoe.operators.base import Operator, on_grid
from mfoe.operators.channels import OfChannels
from mfoe.operators.foreign import of_shape
from mfoe.operators.inputs import floating

Window = tuple[slice, ...]


class Parts(Operator):
    """Operators whose measurements lie along a first axis, or end to end if their shapes differ."""

    parts: tuple[Operator, ...]

    def __init__(self, parts: Sequence[Any], shape: tuple[int, ...] | None = None) -> None:
        if not isinstance(parts, list | tuple) or not parts:
            raise TypeError(f"{self._name} takes a list of operators, as in {self._name}([a, b])")
        ours = [part for part in parts if isinstance(part, Operator)]
        shape = shape or next((part.shape for part in ours), None)
        found = [part if isinstance(part, Operator) else of_shape(part, shape) for part in parts]
        widest = max(found, key=lambda part: (len(part.shape), part._mixes))
        sides = tuple(widest.shape)
        if mixes := widest._mixes or any(len(part.shape) < len(sides) for part in found):
            found = [_with_channels(part, sides) for part in found]
        for number, part in enumerate(found):
            if tuple(part.shape) != sides:
                raise ValueError(
                    f"part {number} of {self._name}, {part._name}, takes images of shape "
                    f"{tuple(part.shape)}, and {widest._name} {sides}; build all for one shape of x"
                )
            if part.complex_image != widest.complex_image:
                raise TypeError(
                    f"of {part._name} and {widest._name}, one takes a complex image and the other "
                    "a real one; build both for the same kind, as with MRI(..., real=True)"
                )
        shapes = [tuple(part.measurement_shape) for part in found]
        alike = len(set(shapes)) == 1
        self.parts = self._given = tuple(found)  # the second keeps no margins
        self.shape, self._mixes = sides, mixes
        self.measurement_shape = (len(shapes), *shapes[0]) if alike else (sum(self._sizes),)
        self.complex_image = widest.complex_image
        self.complex_measurements = any(part.complex_measurements for part in found)

    def __repr__(self) -> str:
        return f"{self._name}([{', '.join(part._name for part in self.parts)}])"

    def split(self, y: Array) -> list[Array]:
        """Return what each part measured, from the array that `forward` gives."""
        y = self._measurements(y)
        xp, batch = namespace(y), y.shape[: y.ndim - len(self.measurement_shape)]
        flat, ends = xp.reshape(y, (*batch, -1)), np.cumsum(self._sizes).tolist()
        return [
            floating(
                xp.reshape(flat[..., end - size : end], (*batch, *part.measurement_shape)),
                part.complex_measurements,
            )
            for part, size, end in zip(self.parts, self._sizes, ends, strict=True)
        ]

    def check(self, y: Array) -> None:
        for part, own in zip(self.parts, self.split(y), strict=True):
            part.check(own)

    def estimate_noise(self, y: Array) -> float | None:
        """Return the median of the parts' levels. A solve gives each its own."""
        levels = (p.estimate_noise(own) for p, own in zip(self.parts, self.split(y), strict=True))
        known = [level for level in levels if level is not None]
        return float(np.median(known)) if len(known) == len(self.parts) else None

    def impulse_response(self) -> None:
        return None

    def likely_faults(self) -> str:
        return "; ".join(dict.fromkeys(part.likely_faults() for part in self._given))

    def with_margin(self) -> tuple[Operator, Window]:
        def widened() -> tuple[Operator | None, Window]:
            wholes = [part.with_margin() for part in self.parts]
            if all(whole is part for (whole, _), part in zip(wholes, self.parts, strict=True)):
                return None, (slice(None),) * len(self.shape)
            margins = np.array([_margins(*pair) for pair in wholes])
            widest, other = margins.max(axis=0), copy.copy(self)
            pairs = zip(wholes, widest - margins, strict=True)
            other.parts = tuple(Padded(op, rest) if rest.any() else op for (op, _), rest in pairs)
            other.shape = other._shape_of(other.parts[0].shape)
            starts = zip(widest[:, 0].tolist(), self.parts[0].shape, strict=True)
            return other, self._window_of(tuple(slice(at, at + side) for at, side in starts))

        whole, interior = self._cached("margin", widened)
        return whole or self, interior

    @abstractmethod
    def _shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of x, given that of a part's."""

    @abstractmethod
    def _window_of(self, window: Window) -> Window:
        """Likewise for a window."""

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(part.measurement_shape) for part in self.parts]

    def _joined(self, each: Sequence[Array]) -> Array:
        """Undo `split`."""
        xp, rank = namespace(*each), len(self.parts[0].measurement_shape)
        batch = each[0].shape[: each[0].ndim - rank]
        rows = [xp.reshape(floating(y, self.complex_measurements), (*batch, -1)) for y in each]
        return xp.reshape(xp.concat(rows, axis=-1), (*batch, *self.measurement_shape))

    def _measurements(self, y: Array) -> Array:
        if isinstance(y, list | tuple) and len(y) == len(self.parts):
            y = self._joined([p._measurements(adopt(a)[0]) for p, a in zip(self.parts, y)])  # noqa: B905
        return super()._measurements(y)

    def _members(self) -> tuple[Operator, ...]:
        return self.parts

    def _pieces(self) -> tuple[Operator, ...]:
        return tuple(piece for part in self.parts for piece in part._pieces() or (part,))

    def _for_channels(self, count: int) -> Operator:
        return type(self)([part._for_channels(count) for part in self.parts])

    def _has_coils(self) -> bool:
        return all(part._has_coils() for part in self.parts)

    def _probe(self, values: Host) -> Array:
        sent = (part._probe(values) for part in self.parts)
        return next((array for array in sent if not isinstance(array, np.ndarray)), values)


class VStack(Parts):
    """Several measurements of one image: views, shots, or instruments.

    `mfoe.solve` takes y as a list, with an array for each part. Each has its own noise, outliers
    and gaps. `forward` gives one array, which `split` cuts up: it has the parts along its first
    axis, or end to end if their shapes differ.

    Parameters
    ----------
    parts : list of operators
        Anything that `mfoe.solve` takes as one. Beside one that mixes channels, an operator of one
        plane acts on each channel.
    shape : tuple of int, optional
        That of x, for other libraries' operators, where no other part tells it.

    Examples
    --------
    >>> from mfoe.operators import Blur, VStack
    >>> square, line = np.pad(np.ones((24, 24)), 20), np.ones((1, 9)) / 9
    >>> views = [Blur(line, square.shape), Blur(line.T, square.shape)]
    >>> rng = np.random.default_rng(0)
    >>> y = [view @ square + rng.normal(0, 0.02, square.shape) for view in views]
    >>> print(np.std(mfoe.solve(y, VStack(views)) - square) < 0.01)
    True
    """

    _shares: tuple[float, ...] | None = None  #: each part's weight in the data term, if not 1

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        return self._joined([part.forward(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return _summed(p.adjoint(own) for p, own in zip(self.parts, self.split(y), strict=True))

    def start(self, y: Array) -> Array:
        """Average the parts' starts. Unless each is a picture of x, go on towards least squares."""
        y = self._measurements(y)
        weights = np.array([part._norm_bound() for part in self.parts]) ** 2 * self._weights
        triples = zip(self.parts, self.split(y), (weights / weights.sum()).tolist(), strict=True)
        x = _summed(share * part.start(own) for part, own, share in triples)
        if all(part.measurement_kind() == "image" for part in self.parts):
            return x
        return x + super().start(y - self.forward(x))

    def normal_spectrum(self) -> Host | None:
        total: Any = 0.0
        for part, weight in zip(self.parts, self._weights, strict=True):
            if (spectrum := part.normal_spectrum()) is None:
                return None
            total = total + weight * spectrum
        return np.asarray(total)

    def likely_faults(self) -> str:
        return f"the parts do not show one scene, in one place and unit; {super().likely_faults()}"

    @property
    def _weights(self) -> tuple[float, ...]:
        return self._shares or (1.0,) * len(self.parts)

    def _with_member_weights(self, shares: Sequence[float]) -> Self:
        other = copy.copy(self)
        other._shares = tuple(shares)
        other._cached("norm", self.norm)
        return other

    def _normal(self, x: Array) -> Array:
        return _summed(part._normal(x) for part in self.parts)

    def _norm_ceiling(self) -> float:
        return math.hypot(*(part._norm_ceiling() for part in self.parts))

    def _shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _window_of(self, window: Window) -> Window:
        return window


class BlockDiag(Parts):
    """An operator for each frame or slice. x is a film or a volume, whose planes help one another.

    y has the frames along its first axis, or is a list. Each has its own noise, outliers and gaps.

    Parameters
    ----------
    parts : list of operators
        Anything that `mfoe.solve` takes as one, all for images of one shape.
    shape : tuple of int, optional
        That of one frame, for other libraries' operators, where no other part tells it.

    Examples
    --------
    >>> from mfoe.operators import MRI, BlockDiag, column_mask
    >>> op = BlockDiag([MRI(column_mask((32, 32), 4, 0.1, seed=t)) for t in range(6)])
    >>> op.shape
    (6, 32, 32)
    """

    def __init__(self, parts: Sequence[Any], shape: tuple[int, ...] | None = None) -> None:
        super().__init__(parts, shape)
        if len(self.shape) - self._mixes != 2:
            raise ValueError(
                f"the parts of BlockDiag take volumes of {self.shape}, but each is for one frame "
                "or slice; solve the volumes one by one"
            )
        self.shape = self._shape_of(self.shape)

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        return self._joined([part.forward(x[..., i, :, :]) for i, part in enumerate(self.parts)])

    def adjoint(self, y: Array) -> Array:
        return self._each(lambda part: part.adjoint, y)

    def start(self, y: Array) -> Array:
        """Where a frame is no picture of x, fill in what it lacks from a still scene's start."""
        if all(part.measurement_kind() == "image" for part in self.parts):
            return self._each(lambda part: part.start, y)
        y, still = self._measurements(y), VStack(self.parts)
        still._cached("norm", lambda: math.hypot(*(part._norm_bound() for part in self.parts)))
        x = still.start(y)
        return x[..., None, :, :] + self._each(lambda part: part.start, y - still.forward(x))

    def norm(self) -> float:
        return max(part.norm() for part in self.parts)

    def normal_spectrum(self) -> Host | None:
        total: Any = 0.0
        for part in self.parts:
            if (spectrum := part.normal_spectrum()) is None:
                return None
            total = total + spectrum / len(self.parts)
        return np.repeat(np.asarray(total)[None], len(self.parts), axis=0)

    def _each(self, method: Callable[[Operator], Callable[[Array], Array]], y: Array) -> Array:
        frames = [method(part)(own) for part, own in zip(self.parts, self.split(y), strict=True)]
        return namespace(*frames).stack(frames, axis=-3)

    def _normal(self, x: Array) -> Array:
        frames = [part._normal(x[..., i, :, :]) for i, part in enumerate(self.parts)]
        return namespace(x).stack(frames, axis=-3)

    def _shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-2], len(self.parts), *shape[-2:]

    def _window_of(self, window: Window) -> Window:
        return *window[:-2], slice(None), *window[-2:]


class Padded(Operator):
    """An operator on a wider x, of which it sees the inside."""

    def __init__(self, op: Operator, margins: Host) -> None:
        self.op, self.margins = op, margins.tolist()
        self.shape = tuple((op.shape + margins.sum(axis=1)).tolist())
        starts = zip(margins[:, 0].tolist(), op.shape, strict=True)
        self.inside = ..., *(slice(at, at + side) for at, side in starts)
        for name in "measurement_shape", "complex_image", "complex_measurements", "_mixes":
            setattr(self, name, getattr(op, name))

    def forward(self, x: Array) -> Array:
        return self.op.forward(x[self.inside])

    def adjoint(self, y: Array) -> Array:
        x = self.op.adjoint(y)
        shape = *x.shape[: x.ndim - len(self.shape)], *self.shape
        whole = namespace(x).zeros(shape, dtype=x.dtype, device=x.device)
        whole[self.inside] = x
        return whole

    def start(self, y: Array) -> Array:
        x = self.op.start(y)
        for axis, margin in zip(self._axes, self.margins, strict=True):
            x = mirror(x, axis, *margin) if any(margin) else x
        return x

    def norm(self) -> float:
        return self.op.norm()

    def normal_spectrum(self) -> Host | None:
        spectrum = self.op.normal_spectrum()
        return None if spectrum is None else on_grid(spectrum, self.shape[self._mixes :])

    def estimate_noise(self, y: Array) -> float | None:
        return self.op.estimate_noise(y)

    def measurement_kind(self) -> Any:
        return self.op.measurement_kind()

    def _leaves(self) -> list[Operator]:
        return self.op._leaves()

    def _pieces(self) -> tuple[Operator, ...]:
        return self.op._pieces() or (self.op,)

    def _norm_ceiling(self) -> float:
        return self.op._norm_ceiling()

    def _probe(self, values: Host) -> Array:
        return self.op._probe(values)


def as_stack(frames: Sequence[Operator]) -> Operator:
    """Return the operator of a film, from those of its frames."""
    return BlockDiag(frames)


def _with_channels(part: Operator, shape: tuple[int, ...]) -> Operator:
    if part._mixes:
        return part
    if len(part.shape) < len(shape):
        return part._for_channels(shape[0])
    return OfChannels(part, -len(shape))


def _margins(whole: Operator, interior: Window) -> list[tuple[int, int]]:
    kept = [range(side)[part] for side, part in zip(whole.shape, interior, strict=True)]
    return [(part.start, side - part.stop) for side, part in zip(whole.shape, kept, strict=True)]


def _summed(images: Any) -> Array:
    """Add up arrays as they come, so that memory does not grow with their number."""
    total = next(images)
    for image in images:
        total = total + image
    return total
