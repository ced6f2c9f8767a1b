"""What the frames of a film, or the slices of a stack, tell of their noise beyond what one does.

A scene that stays cancels in the difference of two frames. So the estimator is shown such
differences on a blurred copy of the scene, where it has no texture to mistake.
"""

import math
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, fetch, is_complex, namespace, smooth, widen
from mfoe.estimate.analysis import HARMLESS_DOUBT, NoiseAnalysis
from mfoe.model.estimator.features import SIDE
from mfoe.noise.models import NoiseModel
from mfoe.noise.offsets import of_rows

LAG = 3  # frames. Nearer ones share noise where a stack was resampled, or its slices overlap.
AGREEING = 0.8  # the ratio of two estimates of a level that are as good as one
FROZEN = 1 / 3  # of a frame's level. If the differences give less, the frames repeat their noise.
MOVING = 2.0  # more than motion makes of the level. Grass that pans gives 1.4.
SHARED = 0.25  # a correlation between frames that shows something to stay
STEADY = 1.1  # a level that is off by this factor costs about 0.1 dB


@dataclass(frozen=True)
class Series:
    """The noise that some frames of a film share."""

    model: NoiseModel
    detail: float  #: their `roughness`, over the model's deviation

    def holds(self, y: Array) -> bool:
        """Tell whether another frame has that noise too."""
        expected = self.detail * self.model.typical_in(y)
        return expected / STEADY < roughness(y) < expected * STEADY


def roughness(y: Array) -> float:
    """Return the root mean square of the finest detail, which is mostly noise."""
    xp = namespace(y)
    return _size(xp.diff(xp.diff(y, axis=-1), axis=-2))


def middle(count: int) -> range:
    """Return which of `count` frames are compared."""
    first = max(count // 2 - LAG, 0)
    return range(first, min(first + 2 * LAG, count))


def is_film(frames: Array) -> bool:
    """Tell whether (channels, frames, height, width) share a scene, other than whole lines."""
    if frames.shape[1] < 2 or min(frames.shape[2:]) < SIDE or is_complex(frames):
        return False
    xp = namespace(frames)
    half = frames.shape[1] // 2
    shapes = xp.stack(
        [xp.mean(part, axis=1) for part in (frames[:, :half, ...], frames[:, half:, ...])]
    )
    shapes = smooth(shapes - xp.mean(shapes, axis=-1, keepdims=True))
    shapes = widen(shapes - xp.mean(shapes, axis=-2, keepdims=True), 2)
    shapes = shapes - widen(shapes, 4)
    chance = SIDE / math.sqrt(math.prod(frames.shape[2:]))
    return _correlation(shapes[0, ...], shapes[1, ...]) > SHARED + chance


def reread(
    analysis: NoiseAnalysis, frames: Array, alone: NoiseAnalysis | None = None
) -> NoiseAnalysis:
    """Return the `analysis`, or that of a film's differences if they contradict the frames `alone`.

    Offsets of lines are the sensor's if they change from frame to frame and nothing of them stays.
    """
    first, second = _pairs(frames)
    differences = (first - second) / math.sqrt(2)
    changes = NoiseAnalysis.of(differences + widen(widen(smooth((first + second) / 2), 2), 4))
    alone = alone or NoiseAnalysis.of(frames)
    assert changes is not None and alone is not None
    measured = _size(differences)
    low, high = sorted((measured, changes.deviation))
    # If the estimator finds less noise than the differences hold, motion has a part in them.
    still = changes.deviation > AGREEING * measured
    # Differences lack fixed-pattern noise, so they lower only a level that may include texture.
    certain = alone.mean("doubt") < HARMLESS_DOUBT
    still = still and high > (AGREEING if certain else FROZEN) * alone.deviation
    if still or low > MOVING * alone.deviation:
        agree = AGREEING * low < alone.deviation < high / AGREEING
        analysis = replace(analysis if agree else changes, confirmed=True)
    rows, columns = (
        changes.has(trait) and _correlation(*_pairs(of_rows(planes))) < SHARED
        for trait, planes in (("row offsets", frames), ("column offsets", frames.mT))
    )
    return replace(analysis, lines=(rows, columns))


def _pairs(frames: Array) -> tuple[Array, Array]:
    lag = min(LAG, frames.shape[1] - 1)
    return frames[:, :-lag, ...], frames[:, lag:, ...]


def _size(values: Array) -> float:
    xp = namespace(values)
    return math.sqrt(float(xp.mean(xp.astype(values, xp.float64) ** 2)))


def _correlation(a: Array, b: Array) -> float:
    xp = namespace(a)
    a, b = xp.astype(a, xp.float64), xp.astype(b, xp.float64)
    shared, power = fetch(xp.sum(a * b), xp.sum(a * a + b * b) / 2)
    return shared / power if power else 0.0
