"""Finds noise that the estimator took for the scene, by predicting held-out lines.

The two lines next to a held-out one predict a scene best, and a wide mean predicts best under
noise. Whole lines are held out, so that noise that trails along a scan cannot predict itself.
"""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, namespace, to_host
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.diagnosis import white_noise_bound
from mfoe.noise.blocks import sample
from mfoe.noise.models import NoiseModel, White
from mfoe.noise.poisson import Photon

LEAST_LEVEL_RATIO = 2.0  # the factor between two estimates of the level that calls for the test
SIDE, BLOCKS, LEVELS = 12, 300, 6
NEAR, WIDE = 1 + 1 / 2, 1 + 1 / 20  # the two predictions' squared errors, under white noise of 1
# Of the wide mean's squared error over the near one's. Noise has 0.7, a scene more than 1, and
# fine stripes less than noise.
LEAST_ERROR, MOST_ERROR = 0.6, 0.9


def noise_from_held_out_lines(analysis: NoiseAnalysis, y: Array) -> NoiseModel | None:
    """Return the noise of held-out pixels, if it is far above the `analysis`'s."""
    least = LEAST_LEVEL_RATIO * analysis.safety_factor * analysis.deviation
    if analysis.detail < least or analysis.has("noiseless") or is_complex(y):
        return None
    xp, most = namespace(y), min(BLOCKS, 4 * math.prod(y.shape) // SIDE**2)
    blocks = xp.astype(sample(y, SIDE, most), xp.float64)
    parts = xp.mean(blocks, axis=(1, 2)), *_errors(blocks), *_errors(blocks.mT)
    table = to_host(xp.stack(parts))
    if not (table := table[:, (table[1:] > 0).all(axis=0)]).size:
        return None
    near, wide = min(table[1:3], table[3:], key=lambda pair: np.median(pair[1] / pair[0]))
    chance = 8 / math.sqrt(math.prod(y.shape[-2:]))
    if not LEAST_ERROR < np.median(wide / near) < MOST_ERROR - chance:
        return None
    # Lines of a scene that are each their own, as in a kymograph, have no fine detail along them.
    if white_noise_bound(y) < least:
        return None
    return _model(table[0], np.minimum(near / NEAR, wide / WIDE), float(xp.mean(y)))


def _errors(blocks: Array) -> tuple[Array, Array]:
    """Return the mean squared errors of predicting rows from the next two, and from a square."""
    xp, inner = namespace(blocks), SIDE - 4

    def at(down: int, across: int) -> Array:
        return blocks[:, 2 + down : 2 + down + inner, 2 + across : 2 + across + inner]

    near = (at(-1, 0) + at(1, 0)) / 2
    wide = sum(at(down, across) for down in (-2, -1, 1, 2) for across in range(-2, 3)) / 20
    first, second = (xp.mean((at(0, 0) - guess) ** 2, axis=(1, 2)) for guess in (near, wide))
    return first, second


def _model(brightness: Host, variances: Host, mean: float) -> NoiseModel:
    groups = np.array_split(np.argsort(brightness), min(LEVELS, len(brightness)))
    levels, powers = (np.array([a[g].mean() for g in groups]) for a in (brightness, variances))
    # Brightnesses that differ by no more than the noise cannot show a slope.
    if np.ptp(levels) > math.sqrt(powers.mean()):
        gain, offset = map(float, np.polyfit(levels, powers, 1, w=1 / powers))
        if gain > 0:
            return Photon(gain, offset, mean, strength=1.0)
    return White(math.sqrt(powers.mean()))
