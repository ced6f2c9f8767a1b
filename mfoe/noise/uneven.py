"""Noise with a deviation for each measurement, or with a model for each channel."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mfoe._util.arrays import Array, like, namespace
from mfoe.noise.level import Level
from mfoe.noise.models import NoiseModel, Treatment


@dataclass(frozen=True, eq=False)
class Deviations(NoiseModel):
    """Independent, with positive deviations that broadcast against y. Infinite ones may be."""

    values: Array
    reference: float | None = None  #: the typical deviation, if it is that of a larger whole

    @cached_property
    def typical(self) -> float:
        if self.reference:
            return self.reference
        xp = namespace(self.values)
        # The geometric mean, which a few nearly blind measurements do not sway.
        return math.exp(float(xp.mean(xp.log(self.values[xp.isfinite(self.values)]))))

    def treat(self, y: Array, denoising: bool) -> Treatment:
        xp = namespace(y)
        sides = zip(self.values.shape, y.shape, strict=False)
        if self.values.ndim != y.ndim or any(side not in (1, n) for side, n in sides):
            raise ValueError("noise was found for y of another shape; leave it out")
        deviations = xp.astype(self.values / self.typical, xp.finfo(y.dtype).dtype)
        return Treatment(self.typical, trust=xp.broadcast_to(deviations**-2, y.shape))

    def __str__(self) -> str:
        xp = namespace(self.values)
        finite = self.values[xp.isfinite(self.values)]
        least, most = float(xp.min(finite)), float(xp.max(finite))
        return f"of deviations from {least:.3g} to {most:.3g}"


@dataclass(frozen=True, eq=False)
class Varying(NoiseModel):
    """Of a level that changes slowly across the frame, whatever the brightness."""

    level: float
    strength: float = 1.0  #: the level that a denoiser is best set for, over the noise's
    correlated: bool = False
    #: Each pixel's deviation over `level`. It is measured for each image, and each tile.
    field: Array | None = None

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        transform = None
        if denoising and self.field is not None:
            transform = _Divided(float(namespace(y).mean(y)), like(self.field, y))
        return Treatment(self.level * self.strength, transform, independent=not self.correlated)

    def __str__(self) -> str:
        return f"varying across the frame, around a deviation of {self.level:.3g}"

    def reported(self) -> Any:
        return Level(replace(self, field=None))


@dataclass(frozen=True, eq=False)
class _Divided:
    """The field is smooth, so dividing by it adds no detail to the scene."""

    mean: float
    field: Array

    linear = False

    def forward(self, y: Array) -> Array:
        return (y - self.mean) / self.field

    def inverse(self, z: Array) -> Array:
        return z * self.field + self.mean


@dataclass(frozen=True)
class ByChannel(NoiseModel):
    """A model for each of some unrelated channels, which are each divided by their level."""

    models: tuple[NoiseModel, ...]

    @property
    def typical(self) -> float:
        return math.hypot(*(model.typical for model in self.models)) / len(self.models) ** 0.5

    def treat(self, y: Array, denoising: bool) -> Treatment:
        if y.shape[0] != len(self.models):
            raise ValueError(f"noise was found for {len(self.models)} channels; leave it out")
        each = [model.treat(y[c : c + 1, ...], denoising) for c, model in enumerate(self.models)]
        independent = all(treatment.independent for treatment in each)
        treatment = Treatment(1.0, _ChannelTransform(tuple(each)), independent=independent)
        if all(one.offsets is None for one in each):
            return treatment
        xp, zero = namespace(y), namespace(y).zeros_like(y[:1, ...])
        offsets = [zero if one.offsets is None else zero + one.offsets for one in each]
        return replace(treatment, offsets=xp.concat(offsets))

    def __str__(self) -> str:
        return "; ".join(f"channel {c}: {model}" for c, model in enumerate(self.models))


@dataclass(frozen=True)
class Stains(NoiseModel):
    """In three channels that show different things, and so are not red, green and blue."""

    pixels: NoiseModel

    @property
    def typical(self) -> float:
        return self.pixels.typical

    def treat(self, y: Array, denoising: bool) -> Treatment:
        return replace(self.pixels.treat(y, denoising), weights="general.npz")

    def __str__(self) -> str:
        return f"in unrelated channels, {self.pixels}"


@dataclass(frozen=True)
class _ChannelTransform:
    each: tuple[Treatment, ...]

    @property
    def linear(self) -> bool:
        return all(one.transform is None for one in self.each)

    def forward(self, y: Array) -> Array:
        return namespace(y).stack([
            (y[c, ...] if one.transform is None else one.transform.forward(y[c, ...])) / one.level
            for c, one in enumerate(self.each)
        ])  # fmt: skip

    def inverse(self, z: Array) -> Array:
        scaled = [(one.transform, z[c, ...] * one.level) for c, one in enumerate(self.each)]
        return namespace(z).stack([x if undo is None else undo.inverse(x) for undo, x in scaled])
