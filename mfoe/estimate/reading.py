"""What the trained estimator says of the noise in some planes, in the image's own units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace, to_host
from mfoe.backends import device
from mfoe.model.estimator import network
from mfoe.model.estimator.features import MOST_CELLS, SIDE, Cells, Routines, corners
from mfoe.model.estimator.network import LAWS, SHAPE, TRAITS, UNEVEN, Estimator

# Of a volume, only some slices are read: enough for this many cells, within these limits.
CELLS, FEWEST_SLICES, MOST_SLICES = 3000, 3, 16
# The log odds from which a trait is believed. In small crops of Set12, lesser ones come of the
# scene, and cost up to 8 dB. Correlated noise in validation images has 3 and more.
EVIDENCE = 1.5
FIELD_REACH = 2  # in cells, of the smoothing of a map of the level

_COLUMNS = "least", "span", "weight", "variance", "strength", *LAWS, *TRAITS, *SHAPE


@dataclass(frozen=True)
class Reading:
    """Planes that are taken to share their noise. Arrays have a first axis of planes."""

    table: Host  #: a row of `_COLUMNS` for each. The variance is over the square of the span.
    #: For each cell: its brightness and its variance, on the scale of the span, and its weight.
    cells: Array
    sides: tuple[int, ...]
    volume: bool = False  #: whether the planes are slices

    @classmethod
    def of(
        cls, image: Array, most: int = MOST_CELLS, estimator: Estimator | None = None
    ) -> "Reading | None":
        """Read (channels, [slices,] height, width), unless it is smaller than one window."""
        if min(sides := image.shape[-2:]) < SIDE:
            return None
        xp, planes = namespace(image), _some_slices(image, most) if image.ndim > 3 else image
        planes = xp.stack([xp.real(planes), xp.imag(planes)], 1) if is_complex(image) else planes
        planes = xp.reshape(planes, (-1, *sides))
        table, cells = device.replay(planes, _read, planes, most, estimator or network.shipped())
        return cls(to_host(table), cells, sides, image.ndim > 3)

    def channels(self, count: int) -> list["Reading"]:
        """Return the reading of each channel by itself."""
        each = len(self.table) // count
        parts = (slice(c * each, (c + 1) * each) for c in range(count))
        return [replace(self, table=self.table[p], cells=self.cells[p, ...]) for p in parts]

    def mean(self, column: str) -> float:
        """Return a logit, or a logarithm of the noise's shape or strength."""
        return float(self._shares @ self._column(column))

    def has(self, trait: str) -> bool:
        """Tell whether one of the `TRAITS` holds."""
        return self.mean(trait) > EVIDENCE

    @property
    def law(self) -> str:
        """The likeliest of the `LAWS`. A field can also follow texture, and so needs `EVIDENCE`."""
        law = max(LAWS, key=lambda law: self.mean(law) - EVIDENCE * (law == "field"))
        return "photon" if law == "even" and self.volume and self._growth() > UNEVEN else law

    @property
    def deviation(self) -> float:
        """That of a pixel, root mean square over those that have noise."""
        variances = self._column("variance") * (self._column("span") / self.span) ** 2
        return self.span * math.sqrt(self._shares @ variances)

    @property
    def strength(self) -> float:
        """The level that a denoiser is best set for, over the noise's deviation."""
        return math.exp(self.mean("strength"))

    @property
    def least(self) -> float:
        """The least value in the planes."""
        return float(self._column("least").min())

    def line(self, power: float) -> tuple[float, float]:
        """Return the slope and the intercept of the variance, to a `power`, over the brightness."""
        xp, (brightness, variance, weights) = namespace(self.cells), self._pooled
        values = expected = variance**power
        slope, intercept = 0.0, (self.deviation / self.span) ** (2 * power)
        # Errors are relative to the line. To the values, they would favour the cells that are low.
        for _ in range(3):
            w = weights / expected**2
            terms = xp.stack([w, w * brightness, w * brightness**2, w * values])
            terms = xp.concat([terms, terms[3:, :] * brightness])
            total, b, bb, v, vb = to_host(xp.sum(terms, axis=1))
            if not (total * vb > b * v and total * bb > (1 + 1e-9) * b * b):
                break
            slope = float((total * vb - b * v) / (total * bb - b * b))
            intercept = float((v - slope * b) / total)
            expected = xp.maximum(slope * brightness + intercept, values / 2)
        slope *= self.span ** (2 * power - 1)
        return slope, intercept * self.span ** (2 * power) - slope * self.least

    def over_cells(self) -> tuple[Array, Array, Array]:
        """Return each cell's brightness, deviation and weight, in the user's units."""
        brightness, variance, weights = self._pooled
        return brightness * self.span + self.least, variance**0.5 * self.span, weights

    def field(self, level: float) -> Array:
        """Return each pixel's deviation over a typical `level`, as (height, width)."""
        xp, (_, variance, weights) = namespace(self.cells), self._pooled
        shape = len(self.table), *self.cells.shape[2:]
        down, across = (
            like(_to_pixels(side, count), variance)
            for side, count in zip(self.sides, shape[1:], strict=True)
        )
        relative = variance * (self.span / level) ** 2
        sums, totals = (
            down @ xp.sum(xp.reshape(a, shape), axis=0) @ across.mT + 1e-2
            for a in (weights * relative, weights)
        )
        return xp.sqrt(sums / totals)

    def _growth(self) -> float:
        """Return how unevenly the `line` spreads the level over planes, which each look even."""
        means = to_host(namespace(self.cells).mean(self.cells[:, 0, ...], axis=(1, 2)))
        slope, intercept = self.line(1)
        variances = slope * (means * self._column("span") + self._column("least")) + intercept
        variances = variances[(self._shares > 0) & (variances > 0)]
        return float(np.log(variances).std() / 2) if variances.size else 0.0

    def _column(self, name: str) -> Host:
        return self.table[:, _COLUMNS.index(name)]

    @cached_property
    def _shares(self) -> Host:
        """Blank planes do not count. If all are blank, the shares are zero."""
        return self._column("weight") / max(self._column("weight").sum(), 1)

    @cached_property
    def span(self) -> float:
        """The widest range of values in a plane."""
        spans = self._column("span")[self._shares > 0]
        return float(spans.max()) if spans.size else 1.0

    @cached_property
    def _pooled(self) -> tuple[Array, Array, Array]:
        """The `cells` of all planes on one scale, in double precision."""
        xp = namespace(self.cells)
        cells = xp.astype(xp.reshape(self.cells, (len(self.table), 3, -1)), xp.float64)
        scale = like(self._column("span")[:, None] / self.span, cells)
        shift = like((self._column("least")[:, None] - self.least) / self.span, cells)
        parts = cells[:, 0, :] * scale + shift, cells[:, 1, :] * scale**2, cells[:, 2, :]
        brightness, variance, weights = (xp.reshape(part, (-1,)) for part in parts)
        return brightness, variance, weights


def _read(planes: Array, most: int, estimator: Estimator) -> tuple[Array, Array]:
    """Return a reading's table and cells."""
    xp, using = namespace(planes), Routines(device.matmul, device.sort_short)
    cells = Cells.of(planes, most, using)
    found = network.forward(estimator.like(planes), cells.features, cells.brightness, using)
    log_unit, count = cells.log_unit[:, 0, :], xp.sum(cells.varied, axis=(1, 2))[:, None]
    variance = xp.exp(found.variance[:, None] + log_unit)
    columns = [cells.least[:, 0, :], cells.span[:, 0, :], count, variance]
    columns += found.strength, found.laws, found.traits, found.shape
    weights = network.sigmoid(found.intact) * cells.varied
    each = cells.brightness, xp.exp(found.variances + cells.log_unit), weights
    return xp.concat(columns, axis=1), xp.stack(each, axis=1)


def _some_slices(volume: Array, most: int) -> Array:
    xp, (_, slices, *sides) = namespace(volume), volume.shape
    wanted = CELLS // math.prod(len(corners(side, most)) for side in sides)
    count = min(max(wanted, FEWEST_SLICES), MOST_SLICES, slices)
    picks = (2 * np.arange(count) + 1) * slices // (2 * count)
    return xp.take(volume, like(picks, volume, xp.int64), axis=1)


def _to_pixels(length: int, cells: int) -> Host:
    """Return the matrix that spreads each cell's value over the pixels near it."""
    centres = corners(length, cells) + (SIDE - 1) / 2
    distances = np.subtract.outer(np.arange(length), centres) * cells / length
    return np.exp(-np.minimum((distances / FIELD_REACH) ** 2 / 2, 30))
