"""An operator of several parts or channels, in the form that a solve takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.operators.base import Operator


@dataclass(frozen=True, eq=False)
class Joined(Operator):
    """y is flat, and `shape` is that of one channel.

    A solve keeps channels along the batch axis. So where `op` mixes them, `_channels` images of a
    batch make one measurement.
    """

    op: Operator

    def __post_init__(self) -> None:
        op = self.op
        self._set(shape=tuple(op.shape[op._mixes :]), _channels=op.shape[0] if op._mixes else 1)
        self._set(measurement_shape=(math.prod(op.measurement_shape),))
        self._set(complex_image=op.complex_image, complex_measurements=op.complex_measurements)

    def forward(self, x: Array) -> Array:
        y = self.op.forward(self._grouped(x))
        batch = y.shape[: y.ndim - len(self.op.measurement_shape)]
        return namespace(y).reshape(y, (*batch, -1))

    def adjoint(self, y: Array) -> Array:
        return self._apart(self.op.adjoint(self._shaped(y)))

    def start(self, y: Array) -> Array:
        return self._apart(self.op.start(self._shaped(y)))

    def norm(self) -> float:
        return self.op.norm()

    def check(self, y: Array) -> None:
        self.op.check(self._shaped(y))

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        whole, interior = self.op.with_margin()
        return self if whole is self.op else joined(whole), interior[self.op._mixes :]

    def normal_spectrum(self) -> Host | None:
        return self.op.normal_spectrum()

    def estimate_noise(self, y: Array) -> float | None:
        return self.op.estimate_noise(self._shaped(y))

    def impulse_response(self) -> None:
        return None

    def measured_entries(self) -> Host | None:
        marks = self.op.measured_entries()
        return None if marks is None else np.broadcast_to(marks, self.op.measurement_shape).ravel()

    def likely_faults(self) -> str:
        return self.op.likely_faults()

    @property
    def _name(self) -> str:
        return self.op._name

    def _normal(self, x: Array) -> Array:
        return self._apart(self.op._normal(self._grouped(x)))

    def _parts(self) -> tuple[Operator, ...]:
        """Return this one, and then those that it is made of and that see all of x."""
        return self, *(op for op in self.op._leaves() if len(op.shape) == len(self.shape))

    def _leaves(self) -> list[Operator]:
        return [self]

    def _members(self) -> tuple[Operator, ...]:
        return self.op._members()

    def _pieces(self) -> tuple[Operator, ...]:
        return tuple(joined(piece) if piece._mixes else piece for piece in self.op._pieces())

    def _with_member_weights(self, shares: Sequence[float]) -> Operator:
        other = self.op._with_member_weights(shares)
        return self if other is self.op else Joined(other)

    def _has_coils(self) -> bool:
        return self.op._has_coils()

    def _probe(self, values: Host) -> Array:
        return self.op._probe(values)

    def _shaped(self, y: Array) -> Array:
        return namespace(y).reshape(y, (*y.shape[:-1], *self.op.measurement_shape))

    def _grouped(self, x: Array) -> Array:
        return namespace(x).reshape(x, (-1, *self.op.shape)) if self.op._mixes else x

    def _apart(self, x: Array) -> Array:
        return namespace(x).reshape(x, (-1, *self.shape)) if self.op._mixes else x


def joined(op: Operator) -> Operator:
    """Return `op` in that form. It is made once, so that what a solve learns of it is kept."""
    return op._cached("joined", lambda: Joined(op))
