"""The part of a scanned object that is wanted, when the rays cross more of it."""

from dataclasses import dataclass

from mfoe._util.arrays import Array, namespace
from mfoe.operators.base import Operator


@dataclass(frozen=True, eq=False)
class Interior(Operator):
    """`whole` on a region of its grid. A solve takes the rest for an unknown margin."""

    whole: Operator
    region: tuple[slice, ...]

    def __post_init__(self) -> None:
        shape = tuple(part.stop - part.start for part in self.region)
        self._set(shape=shape, measurement_shape=self.whole.measurement_shape)

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        shape = *x.shape[: -len(self.shape)], *self.whole.shape
        padded = namespace(x).zeros(shape, dtype=x.dtype, device=x.device)
        padded[..., *self.region] = x
        return self.whole.forward(padded)

    def adjoint(self, y: Array) -> Array:
        return self.whole.adjoint(y)[..., *self.region]

    def start(self, y: Array) -> Array:
        return self.whole.start(y)[..., *self.region]

    def check(self, y: Array) -> None:
        self.whole.check(y)

    def with_margin(self) -> tuple[Operator, tuple[slice, ...]]:
        return self.whole, self.region
