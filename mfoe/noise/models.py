"""What a noise model does, and the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from mfoe._util.arrays import Array


class Evening(Protocol):
    """A change of each pixel's value, after which the noise is the same everywhere."""

    def forward(self, y: Array) -> Array:
        """Return the image with even noise."""

    def inverse(self, z: Array) -> Array:
        """Return a restored image in the user's units."""


class Misfit(Protocol):
    """A smooth, convex data term in place of |r|^2 / 2, with a curvature of about 1 on average."""

    @property
    def ceiling(self) -> float:
        """The largest curvature."""

    def value_and_slope(self, residual: Array) -> tuple[Array, Array]:
        """Return the float64 value of each flat real row H x - y, and the derivative."""


@dataclass(frozen=True)
class Treatment:
    """How a solve deals with the noise in one image's measurements."""

    level: float  #: the deviation of the white noise that the parameters are chosen for
    evening: Evening | None = None
    #: Gives the data term for residuals that are counted in this many of y's units.
    misfit: Callable[[float], Misfit] | None = None


class NoiseModel(ABC):
    """A description of the noise, in y's units. Arrays have a first axis of channels."""

    @abstractmethod
    def treat(self, y: Array, denoising: bool) -> Treatment:
        """Return what a solve does about this noise."""

    @abstractmethod
    def reported(self) -> Any:
        """Return what `Result.noise` holds. Passing it as `noise` gives this model again."""


@dataclass(frozen=True)
class White(NoiseModel):
    """Independent, and equally strong everywhere."""

    level: float

    def treat(self, y: Array, denoising: bool) -> Treatment:
        return Treatment(self.level)

    def reported(self) -> float:
        return self.level
