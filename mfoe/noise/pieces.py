"""Noise with a model for each picture or scan in one flat y."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe._util.trees import Tree
from mfoe.noise.models import Likelihood, NoiseModel, Treatment

MOST_NAMED = 6


@dataclass(frozen=True)
class Piece:
    """Where one picture or scan lies in a y of (channels, entries)."""

    channel: int
    begin: int
    shape: tuple[int, ...]
    real: bool

    @property
    def size(self) -> int:
        """Its number of entries."""
        return math.prod(self.shape)

    def of(self, y: Array) -> Array:
        """Return its part of an array like y, with a first axis of one channel."""
        xp, part = namespace(y), y[self.channel, self.begin : self.begin + self.size]
        return xp.reshape(xp.real(part) if self.real and is_complex(y) else part, (1, *self.shape))


def join_pieces(each: Sequence[Array], model: Array, dtype: object = None) -> Array:
    """Undo `Piece.of` for all the pieces of an array like `model`."""
    xp, dtype = namespace(model), model.dtype if dtype is None else dtype
    flat = [xp.reshape(xp.astype(part, dtype, copy=False), (-1,)) for part in each]
    return xp.reshape(xp.concat(flat), model.shape)


@dataclass(frozen=True)
class NoiseList(NoiseModel):
    """What the user said of each part of y, before it is known where the parts lie."""

    entries: tuple[NoiseModel | str | None, ...]

    @property
    def typical(self) -> float:
        return math.nan

    def treat(self, y: Array, denoising: bool) -> Treatment:
        raise ValueError("noise is a list, but y is not in parts; pass one deviation, or an array")

    def __str__(self) -> str:
        return ", ".join(map(str, self.entries))


@dataclass(frozen=True)
class ByPiece(NoiseModel):
    """A model for each piece. Each counts by the inverse of its variance."""

    pieces: tuple[Piece, ...]
    models: tuple[NoiseModel, ...]
    level: float  #: the deviation at which a measurement has the weight 1
    floors: tuple[float, ...]  #: so that a piece without noise has a finite weight

    @property
    def typical(self) -> float:
        return self.level

    def treat(self, y: Array, denoising: bool) -> Treatment:
        last, xp = self.pieces[-1], namespace(y)
        if denoising or tuple(y.shape) != (last.channel + 1, last.begin + last.size):
            raise ValueError("noise was found for y in other parts; leave it out")
        parts, real = [piece.of(y) for piece in self.pieces], xp.finfo(y.dtype).dtype
        each = [model.treat(part, False) for model, part in zip(self.models, parts, strict=True)]
        ones = [xp.ones_like(part, dtype=real) for part in parts]
        trust = [
            (self.level / max(own.level, floor)) ** 2
            * (1 if own.trust is None else own.trust)
            * one
            for own, floor, one in zip(each, self.floors, ones, strict=True)
        ]

        def likelihood(unit: float) -> Likelihood:
            starts = (piece.channel * y.shape[1] + piece.begin for piece in self.pieces)
            triples = zip(starts, self.pieces, each, strict=True)
            own = [(at, at + p.size, t.likelihood(unit)) for at, p, t in triples if t.likelihood]
            return _PiecewiseLikelihood(tuple(own))

        def deviations(expected: Array) -> Array:
            triples = zip(self.pieces, each, ones, strict=True)
            own = [t.deviations(p.of(expected)) if t.deviations else one for p, t, one in triples]
            return join_pieces(own, y, real)

        offsets = None
        if any(own.offsets is not None for own in each):
            pairs = zip(each, ones, strict=True)
            offsets = join_pieces(
                [o * (0 if t.offsets is None else t.offsets) for t, o in pairs], y
            )
        counted = any(own.likelihood for own in each)
        return Treatment(
            self.level,
            likelihood=likelihood if counted else None,
            deviations=deviations if counted else None,
            trust=join_pieces(trust, y, real),
            strength=sum(own.strength for own in each) / len(each),
            independent=all(own.independent for own in each),
            offsets=offsets,
        )

    def __str__(self) -> str:
        if len(self.models) > MOST_NAMED:
            levels = [model.typical for model in self.models]
            return f"in {len(levels)} parts, of deviations {min(levels):.3g} to {max(levels):.3g}"
        return "; ".join(self._named())

    def _named(self) -> Iterator[str]:
        for channel, group in groupby(zip(self.pieces, self.models), lambda p: p[0].channel):  # noqa: B905
            where = f"channel {channel}, " if self.pieces[-1].channel else ""
            yield from (f"{where}part {i}: {model}" for i, (_, model) in enumerate(group))


@dataclass(frozen=True, eq=False)
class _PiecewiseLikelihood(Tree):
    """Likelihoods of some runs of a row. The rest has the square."""

    runs: tuple[tuple[int, int, Likelihood], ...]

    @property
    def ceiling(self) -> float:
        return max(1.0, *(likelihood.ceiling for *_, likelihood in self.runs))

    def terms(self, residual: Array) -> tuple[Array, Array]:
        xp = namespace(residual)
        terms, slope = xp.astype(residual, xp.float64) ** 2 / 2, xp.asarray(residual, copy=True)
        for begin, end, likelihood in self.runs:
            terms[:, begin:end], slope[:, begin:end] = likelihood.terms(residual[:, begin:end])
        return terms, slope
