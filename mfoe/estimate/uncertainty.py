"""Each pixel's error: a local bootstrap's, times a calibrated factor from local features."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, clip, is_complex, like, namespace, smooth, widen
from mfoe.estimate.bootstrap import Bootstrap, Finish, power
from mfoe.estimate.chosen import Settings

#: "features" has each one's weight, and its least and greatest value in training, which bound it,
#: and then its weights in any hidden units. "units" has the weights of those.
#: "contrast" is the exponent of the deviations within an image.
Calibration = dict[str, Any]
CALIBRATION = Path(__file__).with_name("uncertainty.json")
COVERAGE, QUANTILE = 0.9, 1.645  # so many errors lie within so many deviations
FLOOR = 0.02  # is added to each ratio of powers, so that its logarithm is bounded
MEASURED = 0.35  # the share of a window around a hole's pixel that must have been measured
ROUNDING = 1e-14  # the least power, over the range's square


@cache
def shipped() -> dict[str, Calibration]:
    """Return what ``python -m training.uncertainty`` fitted to each task."""
    return dict(json.loads(CALIBRATION.read_text(encoding="utf-8")))


def deviations(settings: Settings, x: Array, finish: Finish) -> Array:
    """Return the deviation of each pixel that the user gets, from the solver's `x`."""
    xp, found = namespace(x), Bootstrap.of(settings, x, finish)
    unit = local_error(found)
    calibration = shipped()["denoising" if found.denoising else "inverse"]
    deviation = xp.exp(log_deviations(calibration, features(found, unit), xp.log(unit) / 2))
    deviation = deviation * user_scale(settings, x, found)
    if (holes := settings.measurements.holes) is None:
        return deviation
    spread = _spread_around(holes, settings.measurements.from_user(settings.to_user(x)))
    spread = xp.astype(spread, deviation.dtype)
    # Padding is handed back as it came, and has no deviation.
    return xp.where(holes & (deviation > 0), xp.hypot(deviation, spread), deviation)


def _spread_around(holes: Array, x: Array) -> Array:
    """Return the deviation of the measured pixels, in a window that grows with a hole's depth."""
    xp = namespace(x)
    x = xp.astype(x, xp.float64) - xp.mean(x)
    moments = [xp.astype(~holes, x.dtype) * values for values in (1, x, x * x)]
    variance, waiting = xp.zeros_like(x), holes
    for level in range(max(x.shape).bit_length()):
        weight, first, second = moments = [widen(m, 2**level, x.ndim - 1) for m in moments]
        weight = weight + ROUNDING
        variance = xp.where(waiting, second / weight - (first / weight) ** 2, variance)
        waiting = waiting & (weight < MEASURED)
    return xp.sqrt(clip(variance, low=0.0))


def log_deviations(
    calibration: Calibration, named: Iterable[tuple[str, Array]], start: Array
) -> Array:
    """Return the logarithms of one image's deviations, from those of the bootstrap's errors."""
    xp, total = namespace(start), start
    hidden: list[Array] = [0.0] * len(calibration["units"])
    for name, feature in named:
        weight, low, high, *weights = calibration["features"][name]
        feature = clip(feature, low, high)
        total = total + weight * feature
        hidden = [unit + weight * feature for unit, weight in zip(hidden, weights, strict=True)]
    for weight, unit in zip(calibration["units"], hidden, strict=True):
        total = total + weight * xp.tanh(unit)
    return calibration["contrast"] * total + (1 - calibration["contrast"]) * xp.mean(total)


def user_scale(settings: Settings, x: Array, found: Bootstrap) -> Array:
    """Return what one unit of the bootstrap's errors is in the user's units, at each pixel."""
    xp, span = namespace(x), settings.parameters.data_range
    # A step below the rounding of x would be lost.
    least = 256 * float(xp.finfo(x.dtype).eps) * float(xp.max(abs(x))) / span
    step = max(math.sqrt(float(xp.mean(power(found.errors[0]))) + ROUNDING), least)
    # A result that is held at the limit of clipped values is as uncertain as one beside it.
    settings = replace(settings, treatment=replace(settings.treatment, limits=None))
    change = settings.to_user(x + span * step) - settings.to_user(x - span * step)
    return abs(change[(..., *settings.problem.crop)]) / (2 * step)


def local_error(found: Bootstrap) -> Array:
    """Return the mean square of the bootstrap's errors, within a few pixels."""
    sharp, textured = (local_powers(error, 2, 3, 5) for error in found.errors)
    return (sharp[2] + textured[2] + sharp[3] + textured[3]) / 4 + FLOOR * sharp[5] + ROUNDING


def features(found: Bootstrap, unit: Array) -> Iterator[tuple[str, Array]]:
    """Yield named images, most of them the logarithm of a local size over the `local_error`."""
    xp, x, ndim = namespace(found.x), found.x, found.x.ndim - 1

    def size(values: Array, over: Array) -> Array:
        return xp.log((values + ROUNDING) / (over + ROUNDING) + FLOOR) / 2

    def wide(values: Array) -> Array:
        return local_powers(values, 5)[5]

    blurred, (sharp, textured) = smooth(x, ndim), found.errors
    steps = xp.sqrt(sum(power(_central_difference(x, axis)) for axis in range(1, ndim + 1)))
    for name, image, levels in (
        ("error when sharpened", sharp, (1, 3, 5)),
        ("error when textured", textured, (0, 1, 3, 5)),
        ("detail", x - blurred, (0, 3, 5)),
        ("gradient", steps, (0, 4)),
    ):
        for level, values in local_powers(image, *levels).items():
            yield f"{name}, level {level}", size(values, unit)
    coarse, whole = smooth(textured, ndim), wide(textured)
    yield "coarse share of the error", size(wide(coarse), whole)
    yield "fine share of the error", size(wide(textured - coarse), whole)
    # Where the real residual is stronger than a simulated one, the scene holds more than x.
    real, simulated = found.gradient, found.simulated_gradient
    noise, residual = like(found.noise**2, unit), wide(real)
    yield "residual over the noise", size(residual, noise)
    yield "residual over the simulated", size(residual, wide(simulated))
    yield "coarse residual likewise", size(wide(smooth(real, ndim)), wide(smooth(simulated, ndim)))
    yield "mean error", xp.log(xp.mean(unit) / unit) / 2
    yield "mean error, where it is the larger", xp.log1p(0.3 * xp.mean(unit) / unit) / 2
    yield "error over the range", xp.log(unit) / 2
    yield "noise", size(noise, unit)
    # A pixel that was measured errs by about the noise, however wrong the holes around it are.
    among = (1 - found.unmeasured) * clip(4 * local_powers(found.unmeasured, 2)[2], high=1.0)
    yield "unmeasured", found.unmeasured
    yield "measured among holes", among
    yield "noise among holes", among * size(noise, unit)
    flags = {"independent": found.independent, "volume": ndim == 3, "constant": True}
    for name, flag in flags.items():
        yield name, like(float(flag), unit)
    if found.denoising:
        yield from _of_denoising(found, noise + ROUNDING)


def _of_denoising(found: Bootstrap, noise: Array) -> Iterator[tuple[str, Array]]:
    """Yield what tells of a peak, and of noise that is smoother than the simulated."""
    xp, ndim = namespace(found.x), found.x.ndim - 1

    def size(values: Array) -> Array:
        return xp.log(values / noise + FLOOR**3) / 2

    def octaves(image: Array) -> list[Array]:
        blurred = [image, smooth(image)]
        blurred += [wider := widen(widen(blurred[1], 2), 2), widen(widen(wider, 4), 4)]
        return [a - b for a, b in pairwise(blurred)]

    real = octaves(found.gradient)
    for number, (kept, removed) in enumerate(zip(octaves(found.x), real, strict=True)):
        typical = xp.mean(size(local_powers(kept, 2)[2]))
        yield f"height in octave {number}", xp.asinh(2 * _real(kept) / xp.sqrt(noise))
        yield f"size in octave {number}", size(local_powers(kept, 1)[1])
        yield f"typical size in octave {number}", typical
        yield f"mean residual in octave {number}", size(xp.mean(power(removed)))
    yield "height of the residual", xp.asinh(4 * _real(smooth(found.gradient)) / xp.sqrt(noise))
    for level, values in local_powers(found.returned, 0, 3).items():
        yield f"put back, level {level}", size(values)
    yield "height put back", xp.asinh(4 * _real(found.returned) / xp.sqrt(noise))
    yield "error of the pixel", size(power(smooth(found.errors[0], ndim)))


def local_powers(image: Array, *levels: int) -> dict[int, Array]:
    """Return local mean squares. Level 0 is the pixel, and level n reaches 2^n - 1 pixels."""
    values, found = power(image), {}
    for level in range(max(levels) + 1):
        values = widen(values, 2 ** (level - 1), image.ndim - 1) if level else values
        if level in levels:
            found[level] = values
    return found


def _real(x: Array) -> Array:
    """A complex number has no sign to tell a peak from a pit."""
    return abs(x) if is_complex(x) else x


def _central_difference(x: Array, axis: int) -> Array:
    xp, places = namespace(x), np.arange(x.shape[axis])
    ends = np.minimum(places + 1, places[-1]), np.maximum(places - 1, 0)
    after, before = (xp.take(x, like(end, x, xp.int64), axis=axis) for end in ends)
    return (after - before) / 2
