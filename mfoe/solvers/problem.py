"""One image's problem, and the numbers that a solve of it needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace
from mfoe._util.linalg import inner, random_array
from mfoe.model.weights import Weights
from mfoe.noise.models import Likelihood
from mfoe.operators.base import Operator
from mfoe.operators.inputs import floating

# Under a blur along z, the prior covers this many voxels of the margin. The rest only supplies
# haze, and may be most of x. On training volumes this gains up to 0.4 dB over covering it all.
NEAR = 3


@dataclass(frozen=True)
class Parameters:
    """The four numbers that `mfoe.solve` chooses when they are not given."""

    noise: float  #: the deviation of the white noise that the others are chosen for
    lam: float
    sigma: float
    data_range: float


@dataclass(frozen=True)
class Problem:
    """Minimise |H x - y|^2 / 2 + lam lambda data_range^2 R_sigma(x / data_range).

    `y` and images have a first axis of channels.
    """

    y: Array
    op: Operator | None  #: with its margin; None is the identity
    weights: Weights
    bounds: tuple[float, float] | None = None
    solver: str = "lbfgs"
    crop: tuple[slice, ...] = (slice(None), slice(None))  #: the part of x that the user gets
    deviations: Array | None = None  #: of the noise, if the user gave one for each measurement
    default_weights: bool = False  #: whether `weights` were left open
    #: Like y: each measurement's weight in the data term. It is the inverse square of its
    #: deviation over the typical one, and so 0 where nothing is measured. None is all ones.
    trust: Array | None = None
    whole: Operator | None = None  #: `op` as the user gave it, which tiles are cut from
    #: In place of the square: see `Treatment.likelihood`.
    likelihood: Callable[[float], Likelihood] | None = None
    #: Like y: 1 where it only says "at least this much", -1 for "at most", and else 0.
    sides: Array | None = None
    #: The weights of a volume's planes normal to z, y and x: see `mfoe.estimate.voxels`.
    shares: tuple[float, float, float] = (1 / 3, 1 / 3, 1 / 3)
    basis: tuple[tuple[float, ...], ...] | None = None  #: see `Prior.basis`
    tilt: float = 0.0  #: this times the sum of x is added to the energy

    @property
    def ndim(self) -> int:
        """The number of axes of an image."""
        return len(self.crop)

    @property
    def missing(self) -> Array | None:
        """Marks of the entries of y that count for nothing, if there may be some."""
        return None if self.trust is None else self.trust == 0

    @property
    def least_squares(self) -> bool:
        """Whether the data term is the plain square."""
        return self.trust is self.sides is self.likelihood is None

    def cut(self, part: Callable[[Array], Array], **changes: Any) -> "Problem":
        """Return the problem with a `part` of y, and of each array that goes with it."""
        xp, arrays = namespace(self.y), {}
        for name in "y", "deviations", "trust", "sides":
            if (array := getattr(self, name)) is not None:
                arrays[name] = part(array if name == "y" else xp.broadcast_to(array, self.y.shape))
        return replace(self, **arrays, **changes)

    @property
    def guided(self) -> str | None:
        """The task of the guide's network that sets a second pass, if the weights have one."""
        guide = self.weights.guide
        return guide.task(self.op is None, self.ndim) if guide else None

    @cached_property
    def depth(self) -> float:
        """Over how many slices, at the brightness of the brightest, a blur spreads each one."""
        parts = () if self.op is None or self.ndim == 2 else self.op._parts()
        psfs = (part.impulse_response() for part in parts)
        planes = [np.abs(psf).sum(axis=(1, 2)) for psf in psfs if psf is not None]
        return max((float(light.sum() / light.max()) for light in planes), default=1.0)

    @property
    def blurs_slices(self) -> bool:
        """Whether a convolution spreads a volume's slices into one another."""
        return self.depth > 1

    @property
    def window(self) -> tuple[slice, ...] | None:
        """The part of x that the prior covers, if not all: see `NEAR`."""
        if self.op is None or not self.blurs_slices:
            return None
        window = tuple(
            slice(max(part.start - NEAR, 0), min(part.stop + NEAR, side)) if part.stop else part
            for part, side in zip(self.crop, self.op.shape, strict=True)
        )
        kept = math.prod(self.start[..., *window].shape) / math.prod(self.start.shape)
        return window if kept < 0.8 else None

    @cached_property
    def norm(self) -> float:
        """|H|."""
        return 1.0 if self.op is None else float(self.op.norm())

    @cached_property
    def start(self) -> Array:
        """The initial image: the operator's own rough reconstruction."""
        return self.y if self.op is None else self.op.start(self.y)

    @property
    def planes(self) -> tuple[int, ...]:
        """The shape of x as real planes: (planes, [slices,] height, width)."""
        return self.start.shape[0] * (1 + is_complex(self.start)), *self.start.shape[1:]

    @cached_property
    def offset(self) -> Array:
        """The mean of the initial image."""
        return namespace(self.y).mean(self.start)

    @property
    def response(self) -> Array:
        """H applied to one fixed image of white noise, of norm 1."""
        return self._probed[0]

    @property
    def gain(self) -> float:
        """The root mean square of H's singular values, over all of x's dimensions."""
        return self._probed[1]

    @property
    def spectrum(self) -> Host | None:
        """H^T H / |H|^2 as a convolution, if the operator can tell."""
        spectrum = None if self.op is None else self.op.normal_spectrum()
        return None if spectrum is None else spectrum / self.norm**2

    @property
    def _probed(self) -> tuple[Array, float]:
        op, xp = self.op, namespace(self.y)
        assert op is not None

        def probe() -> tuple[Array, float]:
            shape = op.shape if op._channels == 1 else (op._channels, *op.shape)
            white = random_array(np.random.default_rng(0), shape, op.complex_image)
            dtype = floating(xp.zeros_like(self.y[(0,) * self.y.ndim]), op.complex_image).dtype
            response = op.forward(like(white / math.sqrt(inner(white, white)), self.y, dtype))
            response = xp.reshape(response, op.measurement_shape)
            return response, math.sqrt(inner(response, response))

        return op._cached(("response", *op._place(self.y)), probe)
