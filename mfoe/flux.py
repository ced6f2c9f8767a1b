"""The light that a prior takes from faint points: putting it back, and noticing its loss."""

import math

from mfoe._util.arrays import Array, clip, count, is_complex, namespace, smooth, widen
from mfoe.estimate.chosen import Settings
from mfoe.noise.rician import Magnitude

SMOOTHED = 70 / 256  # the deviation of white noise after `smooth`, over that before
SIGNIFICANT = 5.0  # deviations by which a peak stands above its ring; noise alone seldom does
RING = 4  # pixels from a peak to the ground around it
LEAST_POINTS, NOTABLE_LOSS = 8, 0.1
SAMPLE = 384  # the side of the middle part that is searched


def returned(settings: Settings, x: Array) -> Array:
    """Return the solver's `x` in the user's units, with the smoothed residual added.

    The smoothing moves light by two pixels at most and loses none, so a sum over any region is
    that of the measurements, but for what crosses its rim.
    """
    found, treatment, xp = settings.measurements, settings.treatment, namespace(x)
    problem, op = found.problem, found.problem.op
    # A magnitude's mean is not its signal, so there the floor comes off last.
    floor = isinstance(treatment.transform, Magnitude)
    x = x if floor else found.from_user(settings.to_user(x))
    y = problem.y if treatment.offsets is None else problem.y - treatment.offsets
    residual = y - (x if op is None else op.forward(x))
    sides = settings.problem.sides
    for marks in settings.problem.missing, None if sides is None else sides != 0:
        residual = residual if marks is None else xp.where(marks, xp.zeros_like(y), residual)
    x = x + smooth(residual if op is None else op.start(residual), problem.ndim)
    if floor:
        return settings.to_user(x)
    return found.to_user(x if problem.bounds is None else clip(x, *problem.bounds))


def dimmed(settings: Settings, x: Array) -> bool:
    """Tell whether most peaks of a denoised image are lone points, and many of them lost light."""
    problem, xp = settings.problem, namespace(x)
    if problem.op is not None or is_complex(x) or min(x.shape[-2:]) <= 4 * RING:
        return False
    sides = (slice(max(n - SAMPLE, 0) // 2, min((n + SAMPLE) // 2, n)) for n in x.shape[-2:])
    middle = (slice(None), *(n // 2 for n in x.shape[1:-2]), *sides)
    before = smooth(problem.y[middle])
    height, width = before.shape[-2:]

    def at(image: Array, down: int = 0, across: int = 0) -> Array:
        return image[:, RING + down : height - RING + down, RING + across : width - RING + across]

    directions = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    peaks = at(before) > at(before, *directions[0])
    for direction in directions[1:]:
        peaks = peaks & (at(before) > at(before, *direction))
    reaches = [round(RING / math.hypot(*direction)) for direction in directions]
    places = [(reach * i, reach * j) for reach, (i, j) in zip(reaches, directions, strict=True)]
    ring = xp.stack([at(before, *place)[peaks] for place in places])
    ground = xp.mean(ring, axis=0)
    heights = at(before)[peaks] - ground
    strong = heights > SIGNIFICANT * SMOOTHED * settings.parameters.noise
    # On an edge, a ridge or a texture, some of the ring is nearly as high as the peak.
    lone = strong & (xp.max(abs(ring - ground), axis=0) < heights / 3)
    if count(lone) < max(LEAST_POINTS, count(strong) / 2):
        return False
    wide = widen(before, 2)
    lost = at(wide - widen(smooth(x[middle]), 2))[peaks]
    losers = lone & (lost > NOTABLE_LOSS * (at(wide)[peaks] - ground))
    return count(losers) >= max(LEAST_POINTS, count(lone) / 5)
