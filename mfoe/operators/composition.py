"""One operator after another."""

from dataclasses import dataclass

from mfoe.arrays import Array, Host
from mfoe.operators.base import Operator
from mfoe.operators.inputs import floating


@dataclass(frozen=True, eq=False)
class Composition(Operator):
    """``outer @ inner``. Only `inner` sees the image, so only its margin can be solved for."""

    outer: Operator
    inner: Operator

    def __post_init__(self) -> None:
        outer, inner = self.outer, self.inner
        if tuple(inner.measurement_shape) != tuple(outer.shape):
            raise ValueError(
                f"{inner._name} gives shape {inner.measurement_shape} but {outer._name} takes "
                f"{outer.shape}; in outer @ inner, the operator on the right acts first"
            )
        if inner.complex_measurements and not outer.complex_image:
            raise TypeError(
                f"{inner._name} gives complex numbers but {outer._name} takes real ones; "
                "in outer @ inner, the operator on the right acts first"
            )
        self._set(
            shape=inner.shape,
            measurement_shape=outer.measurement_shape,
            complex_image=inner.complex_image,
            complex_measurements=outer.complex_measurements,
        )

    def forward(self, x: Array) -> Array:
        return self.outer.forward(floating(self.inner.forward(x), self.outer.complex_image))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(floating(self.outer.adjoint(y), self.inner.complex_measurements))

    def start(self, y: Array) -> Array:
        return self.inner.start(floating(self.outer.start(y), self.inner.complex_measurements))

    def check(self, y: Array) -> None:
        self.outer.check(y)

    def with_margin(self) -> tuple[Operator, tuple[slice, slice]]:
        inner, interior = self.inner.with_margin()
        if inner is self.inner:
            return self, interior
        return self._cached("margin", lambda: Composition(self.outer, inner)), interior

    def normal_spectrum(self) -> Host | None:
        outer, inner = self.outer.normal_spectrum(), self.inner.normal_spectrum()
        if outer is None or inner is None or not self.inner._keeps_grid():
            return None
        # A margin makes the inner grid a little finer: take the nearest frequencies.
        for axis, (have, need) in enumerate(zip(outer.shape, inner.shape, strict=True)):
            outer = outer.take([round(k * have / need) % have for k in range(need)], axis=axis)
        return outer * inner

    def estimate_noise(self, y: Array) -> float | None:
        return self.outer.estimate_noise(y)

    @property
    def _name(self) -> str:
        return f"{self.outer._name} @ {self.inner._name}"

    def _parts(self) -> tuple[Operator, ...]:
        return *self.outer._parts(), *self.inner._parts()

    def _keeps_grid(self) -> bool:
        return self.outer._keeps_grid() and self.inner._keeps_grid()

    def _norm_ceiling(self) -> float:
        return self.outer.norm() * self.inner.norm()
