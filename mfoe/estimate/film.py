"""Estimates a film's noise from the differences of its frames.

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
SAME_LEVEL_RATIO = 0.8  # the ratio of two estimates of a level that are as good as one
LEAST_CHANGING_SHARE = (
    1 / 3
)  # of a frame's level. If the differences give less, the frames repeat their noise.
MOST_MOTION_FACTOR = 2.0  # more than motion makes of the level. Grass that pans gives 1.4.
LEAST_CORRELATION = 0.25  # a correlation between frames that shows something to stay
LEVEL_TOLERANCE = 1.1  # a level that is off by this factor costs about 0.1 dB


@dataclass(frozen=True)
class FilmNoise:
    """The noise that some frames of a film share."""

    model: NoiseModel
    detail: float  #: their `fine_detail_rms`, over the model's deviation

    def holds(self, y: Array) -> bool:
        """Tell whether another frame has that noise too."""
        expected = self.detail * self.model.typical_in(y)
        return expected / LEVEL_TOLERANCE < fine_detail_rms(y) < expected * LEVEL_TOLERANCE


def fine_detail_rms(y: Array) -> float:
    """Return the root mean square of the finest detail, which is mostly noise."""
    xp = namespace(y)
    return _rms(xp.diff(xp.diff(y, axis=-1), axis=-2))


def compared_frames(count: int) -> range:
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
    return _correlation(shapes[0, ...], shapes[1, ...]) > LEAST_CORRELATION + chance


def refine_by_differences(
    analysis: NoiseAnalysis, frames: Array, alone: NoiseAnalysis | None = None
) -> NoiseAnalysis:
    """Return the `analysis`, or that of the frames' differences if they overrule it.

    `alone` is the analysis of the frames themselves. Offsets of lines are taken for the sensor's if
    they are uncorrelated from frame to frame.
    """
    first, second = _pairs(frames)
    differences = (first - second) / math.sqrt(2)
    changes = NoiseAnalysis.of(differences + widen(widen(smooth((first + second) / 2), 2), 4))
    alone = alone or NoiseAnalysis.of(frames)
    assert changes is not None and alone is not None
    measured = _rms(differences)
    low, high = sorted((measured, changes.deviation))
    # If the estimator finds less noise than the differences hold, motion has a part in them.
    still = changes.deviation > SAME_LEVEL_RATIO * measured
    # Differences lack fixed-pattern noise, so they lower only a level that may include texture.
    certain = alone.mean("doubt") < HARMLESS_DOUBT
    still = (
        still and high > (SAME_LEVEL_RATIO if certain else LEAST_CHANGING_SHARE) * alone.deviation
    )
    if still or low > MOST_MOTION_FACTOR * alone.deviation:
        agree = SAME_LEVEL_RATIO * low < alone.deviation < high / SAME_LEVEL_RATIO
        analysis = replace(analysis if agree else changes, confirmed=True)
    rows, columns = (
        changes.has(trait) and _correlation(*_pairs(of_rows(planes))) < LEAST_CORRELATION
        for trait, planes in (("row offsets", frames), ("column offsets", frames.mT))
    )
    return replace(analysis, lines=(rows, columns))


def _pairs(frames: Array) -> tuple[Array, Array]:
    lag = min(LAG, frames.shape[1] - 1)
    return frames[:, :-lag, ...], frames[:, lag:, ...]


def _rms(values: Array) -> float:
    xp = namespace(values)
    return math.sqrt(float(xp.mean(xp.astype(values, xp.float64) ** 2)))


def _correlation(a: Array, b: Array) -> float:
    xp = namespace(a)
    a, b = xp.astype(a, xp.float64), xp.astype(b, xp.float64)
    shared, power = fetch(xp.sum(a * b), xp.sum(a * a + b * b) / 2)
    return shared / power if power else 0.0
