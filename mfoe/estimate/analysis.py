"""The noise estimator's output for some planes, in the image's own units."""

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
LEAST_LOG_ODDS = 1.5
# With this few cells, twice as much is asked. In 448 training crops of 32x32 pixels, texture
# reaches log odds of 6.9 for correlated noise, which costs up to 11 dB.
FEW_CELLS = 36
DOUBT_SHARE = 0.25  # of a doubt up to 1 about correlated noise. Validation CT slices gain 0.1 dB.
HARMLESS_DOUBT = math.log(2)  # Wiener's filter harms only from twice the true power
FIELD_REACH = 2  # in cells, of the smoothing of a map of the level

_SIZES = "least", "span", "weight", "detail", "variance"
_COLUMNS = *_SIZES, "strength", "doubt", *LAWS, *TRAITS, *SHAPE


@dataclass(frozen=True)
class NoiseAnalysis:
    """The estimator's output for planes that share their noise, with a first axis of planes."""

    table: Host  #: a row of `_COLUMNS` for each. Variances are over the square of the span.
    #: For each cell: its brightness and its variance, on the scale of the span, and its weight.
    cells: Array
    sides: tuple[int, ...]
    volume: bool = False  #: whether the planes are slices
    #: Whether the rows, and the columns, are known to have offsets that are no part of the scene.
    lines: tuple[bool, bool] = (False, False)
    confirmed: bool = False  #: whether the differences of frames bear the level out

    @classmethod
    def of(
        cls, image: Array, most: int = MOST_CELLS, estimator: Estimator | None = None
    ) -> "NoiseAnalysis | None":
        """Analyse (channels, [slices,] height, width), unless it is smaller than one window."""
        if min(sides := image.shape[-2:]) < SIDE:
            return None
        xp, planes = namespace(image), _some_slices(image, most) if image.ndim > 3 else image
        planes = xp.stack([xp.real(planes), xp.imag(planes)], 1) if is_complex(image) else planes
        planes = xp.reshape(planes, (-1, *sides))
        table, cells = device.replay(planes, _analyse, planes, most, estimator or network.shipped())
        return cls(to_host(table), cells, sides, image.ndim > 3)

    def channels(self, count: int) -> list["NoiseAnalysis"]:
        """Return the analysis of each channel by itself."""
        each = len(self.table) // count
        parts = (slice(c * each, (c + 1) * each) for c in range(count))
        return [replace(self, table=self.table[p], cells=self.cells[p, ...]) for p in parts]

    def mean(self, column: str) -> float:
        """Return a logit, or a logarithm of the noise's shape or strength."""
        return float(self._shares @ self._column(column))

    def has(self, trait: str) -> bool:
        """Tell whether one of the `TRAITS` holds."""
        return self.mean(trait) > LEAST_LOG_ODDS

    @property
    def correlation_unproven(self) -> bool:
        """Whether the noise seems correlated, but is too faint or the sample too small."""
        needed = (
            LEAST_LOG_ODDS
            * self._small_sample_factor
            * max(self.detail / (self.deviation or math.inf), 1) ** 2
        )
        return not self.confirmed and LEAST_LOG_ODDS < self.mean("correlated") < needed

    @property
    def may_include_texture(self) -> bool:
        """Whether the level may include texture.

        Clearly correlated noise is exempt: the estimator often doubts that of real cameras and
        scanners, which is there nonetheless.
        """
        return not self.confirmed and (self.correlation_unproven or not self.has("correlated"))

    @property
    def safety_factor(self) -> float:
        """The factor that lowers the level to where an overestimate does no harm."""
        beyond = max(self.mean("doubt") - HARMLESS_DOUBT, 0) if self.may_include_texture else 0
        # In few cells, a large doubt understates how wrong the level can be.
        return math.exp(
            -beyond * (1 + min(beyond, 1) ** 4 * (self._small_sample_factor - 1) / 2) / 2
        )

    @property
    def law(self) -> str:
        """The likeliest of the `LAWS`. "field" needs a margin, since texture can imitate it."""
        law = max(LAWS, key=lambda law: self.mean(law) - LEAST_LOG_ODDS * (law == "field"))
        if law == "speckle" and self.mean(law) < self.mean("photon") + LEAST_LOG_ODDS:
            law = "photon"  # a line fits speckle better than a logarithm fits counts
        if law == "photon" and self.mean(law) < self.mean("even") + LEAST_LOG_ODDS:
            return law if self._growth() > UNEVEN else "even"
        return "photon" if law == "even" and self.volume and self._growth(True) > UNEVEN else law

    @property
    def deviation(self) -> float:
        """The noise's standard deviation, root mean square over the pixels that have noise."""
        return self._root_mean("variance")

    @property
    def detail(self) -> float:
        """The deviation that white noise would have, if it made all of the fine detail."""
        return self._root_mean("detail")

    @property
    def strength(self) -> float:
        """The noise level that gives the best denoising, over the noise's standard deviation."""
        doubt = min(max(self.mean("doubt"), 0), 1) if self.has("correlated") else 0
        return math.exp(self.mean("strength") - DOUBT_SHARE * doubt / 2)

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

    def _growth(self, by_plane: bool = False) -> float:
        """Return how unevenly the `line` spreads the level over cells, or over whole planes."""
        xp, cells = namespace(self.cells), self.cells[:, 0, ...]
        cells = xp.reshape(cells, (len(self.table), -1))
        means = to_host(xp.mean(cells, axis=1, keepdims=True) if by_plane else cells).T
        slope, intercept = self.line(1)
        variances = slope * (means * self._column("span") + self._column("least")) + intercept
        variances = variances[(self._shares > 0) & (variances > 0)]
        return float(np.log(variances).std() / 2) if variances.size else 0.0

    def _root_mean(self, column: str) -> float:
        variances = self._column(column) * (self._column("span") / self.span) ** 2
        return self.span * math.sqrt(self._shares @ variances)

    def _column(self, name: str) -> Host:
        return self.table[:, _COLUMNS.index(name)]

    @property
    def _small_sample_factor(self) -> float:
        return float(1 + FEW_CELLS / max(self._column("weight").sum(), 1))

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


def _analyse(planes: Array, most: int, estimator: Estimator) -> tuple[Array, Array]:
    """Run the estimator, and return the `table` and the `cells` of an analysis."""
    xp, using = namespace(planes), Routines(device.matmul, device.sort_short)
    cells = Cells.of(planes, most, using)
    found = network.forward(estimator.like(planes), cells.features, cells.brightness, using)
    log_unit, count = cells.log_unit[:, 0, :], xp.sum(cells.varied, axis=(1, 2))[:, None]
    variance = xp.exp(found.variance[:, None] + log_unit)
    sizes = cells.least[:, 0, :], cells.span[:, 0, :], count, xp.exp(log_unit), variance
    columns = [xp.concat(sizes, axis=1)]  # CuPy uploads for more than eight at once
    columns += found.strength, found.doubt, found.laws, found.traits, found.shape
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
