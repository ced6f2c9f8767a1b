"""A volume whose slices are each measured by a 2-D operator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.noise.floor import among_slices
from mfoe.operators.base import Composition, Kind, Operator
from mfoe.operators.blur import QuietBlur, is_plain_blur
from mfoe.operators.downsample import Downsample
from mfoe.operators.folds import most_detailed_slab
from mfoe.operators.mask import Mask


def on_slices(op: Operator, count: int) -> Operator:
    """Return the 3-D operator that applies `op` to each of `count` slices."""
    shape = count, *op.shape
    if isinstance(op, Composition):
        return on_slices(op.outer, count) @ on_slices(op.inner, count)
    if is_plain_blur(op) and op.psf.ndim == 2:
        return QuietBlur(op.psf, shape, op.boundary)
    if type(op) is Mask:
        return Mask(np.broadcast_to(op.mask, shape))
    if type(op) is Downsample:
        return Downsample((1, *op._factors), shape, op.kernel)
    return Slicewise((op,), count)


@dataclass(frozen=True, eq=False)
class Slicewise(Operator):
    """Operators of like shapes, side by side. x and y both have a first axis of slices."""

    each: tuple[Operator, ...]  #: one for each slice, or one for all
    count: int

    def __post_init__(self) -> None:
        first = self.each[0]
        self._set(
            shape=(self.count, *first.shape),
            measurement_shape=(self.count, *first.measurement_shape),
            complex_image=first.complex_image,
            complex_measurements=first.complex_measurements,
        )

    def at(self, index: int) -> Operator:
        """Return one slice's operator."""
        return self.each[index % len(self.each)]

    def forward(self, x: Array) -> Array:
        return self._map(lambda op: op.forward, self._image(x), self.shape)

    def adjoint(self, y: Array) -> Array:
        return self._map(lambda op: op.adjoint, self._measurements(y), self.measurement_shape)

    def start(self, y: Array) -> Array:
        return self._map(lambda op: op.start, self._measurements(y), self.measurement_shape)

    def norm(self) -> float:
        return max(op.norm() for op in self.each)

    def check(self, y: Array) -> None:
        y = self._measurements(y)
        if len(self.each) == 1:
            self.each[0].check(y)

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        wholes, crops = zip(*(op.with_margin() for op in self.each), strict=True)
        if wholes[0] is self.each[0]:
            return super().with_margin()
        whole = self._cached("margin", lambda: Slicewise(wholes, self.count))
        return whole, (slice(None), *crops[0])

    def normal_spectrum(self) -> Host | None:
        spectrum = self.at(self.count // 2).normal_spectrum()
        return None if spectrum is None else np.repeat(spectrum[None], self.count, axis=0)

    def estimate_noise(self, y: Array) -> float | None:
        y = self._measurements(y)
        return among_slices(lambda i: self.at(i).estimate_noise(y[i, ...]), self.count)

    def impulse_response(self) -> Host | None:
        psf = self.each[0].impulse_response() if len(self.each) == 1 else None
        return None if psf is None else psf[None]

    def measurement_kind(self) -> Kind | None:
        return self.each[0].measurement_kind()

    def measured_entries(self) -> Host | None:
        masks = [mask for op in self.each if (mask := op.measured_entries()) is not None]
        if len(masks) < len(self.each):
            return None
        rank = len(self.measurement_shape) - 1
        return np.stack([mask[(None,) * (rank - mask.ndim)] for mask in masks])

    def likely_faults(self) -> str:
        return self.each[0].likely_faults()

    def _held_out(self) -> Host:
        shape = self.measurement_shape[1:]
        return np.stack([np.broadcast_to(op._held_out(), shape) for op in self.each])

    def _sample(self, y: Array) -> tuple[tuple[slice, ...], Operator]:
        some = most_detailed_slab(y, 0)
        each = self.each if len(self.each) == 1 else self.each[some]
        return (some,), Slicewise(each, some.stop - some.start)

    def _keeps_grid(self) -> bool:
        return self.each[0]._keeps_grid()

    def _slices(self) -> tuple[Operator, ...]:
        return tuple(map(self.at, range(self.count)))

    @property
    def _name(self) -> str:
        return self.each[0]._name

    def _probe(self, values: Host) -> Array:
        return self.each[0]._probe(values)

    def _whitening(self, y: Array) -> Host | None:
        """The matrix is for the axis after the slices."""
        return self.each[0]._whitening(y[self.count // 2, ...]) if len(self.each) == 1 else None

    def _mixed(self, matrix: Host) -> Operator:
        return Slicewise(tuple(op._mixed(matrix) for op in self.each), self.count)

    def _balanced(self) -> tuple[Host, Operator] | None:
        found = self.each[0]._balanced() if len(self.each) == 1 else None
        return None if found is None else (found[0], Slicewise((found[1],), self.count))

    def _map(
        self,
        method: Callable[[Operator], Callable[[Array], Array]],
        a: Array,
        shape: tuple[int, ...],
    ) -> Array:
        if len(self.each) == 1:
            return method(self.each[0])(a)
        axis = a.ndim - len(shape)
        ahead = (slice(None),) * axis
        results = [method(op)(a[(*ahead, i, ...)]) for i, op in enumerate(self.each)]
        return namespace(a).stack(results, axis=axis)
