"""What a noise model does, and the models whose noise is the same everywhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from mfoe._util.arrays import Array, Host
from mfoe.noise.level import Level


class StabilisingTransform(Protocol):
    """A variance-stabilising transform: after it, the noise is equally strong everywhere."""

    @property
    def linear(self) -> bool:
        """Whether it only multiplies by positive numbers."""

    def forward(self, y: Array) -> Array:
        """Return the image with stabilised variance."""

    def inverse(self, z: Array) -> Array:
        """Return a restored image in the user's units."""


class Likelihood(Protocol):
    """A smooth data term in place of |r|^2 / 2, with a typical curvature of 1."""

    @property
    def ceiling(self) -> float:
        """The largest curvature."""

    def terms(self, residual: Array) -> tuple[Array, Array]:
        """Return the float64 term of each entry of the flat rows H x - y, and the derivative."""


@dataclass(frozen=True)
class Treatment:
    """How a solve deals with the noise in one image's measurements."""

    level: float  #: the deviation of the white noise that the parameters are chosen for
    transform: StabilisingTransform | None = None
    #: Gives the data term for residuals that are counted in this many of y's units.
    likelihood: Callable[[float], Likelihood] | None = None
    #: With it, gives the noise's deviations over `level` from the measurements without noise.
    deviations: Callable[[Array], Array] | None = None
    trust: Array | None = None  #: (`level` over each measurement's own deviation) squared
    strength: float = 1.0  #: multiplies the lam that is chosen
    mixing: Host | None = None  #: whitens the noise along the first axis of a measurement
    independent: bool = True  #: whether a good residual is unrelated to its neighbours
    weights: str | None = None  #: shipped ones that suit this noise better than the default
    offsets: Array | None = None  #: are taken off y before all else
    limits: tuple[float, float] | None = None  #: at which y was clipped, and so the result is


class NoiseModel(ABC):
    """A description of the noise, in y's units. Arrays have a first axis of channels."""

    @property
    @abstractmethod
    def typical(self) -> float:
        """One deviation that stands for it."""

    @abstractmethod
    def treat(self, y: Array, denoising: bool) -> Treatment:
        """Return what a solve does about this noise."""

    @abstractmethod
    def __str__(self) -> str:
        """Describe it to a user."""

    def typical_in(self, y: Array) -> float:
        """Return one deviation that stands for it in these measurements."""
        return self.typical

    def reported(self) -> Any:
        """Return what `Result.noise` holds. Passing it as `noise` gives this model again."""
        return Level(self)

    def spelled(self) -> "NoiseModel | None":
        """Return a model of few digits that the command line can state, if one does alike."""
        return None


@dataclass(frozen=True)
class White(NoiseModel):
    """Independent, and equally strong everywhere."""

    level: float

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        return Treatment(self.level)

    def __str__(self) -> str:
        return f"white, of deviation {self.level:.3g}"

    def reported(self) -> Any:
        return self.level

    def spelled(self) -> NoiseModel:
        return White(float(f"{self.level:.4g}"))


@dataclass(frozen=True, eq=False)
class CoilNoise(NoiseModel):
    """Shared among the coils of a scanner, and white after `matrix` has mixed them."""

    matrix: Host
    level: float

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        if denoising or len(self.matrix) not in y.shape[1 : max(y.ndim - 2, 2)]:
            raise ValueError(
                f"noise was found in the data of {len(self.matrix)} coils, which y is not; "
                "leave it out, or pass float(noise)"
            )
        return Treatment(self.level, mixing=self.matrix)

    def __str__(self) -> str:
        return f"unequal or shared among the coils, of mean deviation {self.level:.3g}"
