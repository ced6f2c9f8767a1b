"""A colour camera's frame that is to stay a mosaic, as astronomers' do until they are stacked."""

from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, like
from mfoe.camera import joint
from mfoe.camera.exposure import Exposure
from mfoe.files.cameras import Sensor
from mfoe.tasks.arrays import to_numpy

WINDOW, SMOOTHING = 512, 4.0  # pixels: the middle that is looked at, and the scale of a colour
# Times the power at a frequency nearby. A pattern of a fifth of the noise's deviation reaches it.
PEAK = 10
LEAST_SIDE = 64  # in a smaller frame, chance does too


def shows_mosaic(frame: Host) -> bool:
    """Tell whether a frame has the carriers of Bayer's pattern, which stripes alone do not give."""
    if min(frame.shape) < LEAST_SIDE:
        return False

    def peak(down: int, across: int) -> bool:
        nearby = _power(frame, 0.75 * down, 0.75 * across)
        return _power(frame, down, across) > PEAK * nearby

    return peak(1, 1) or (peak(1, 0) and peak(0, 1))


def exposure(mosaic: Array, line: tuple[float, float] | None, white: float | None) -> Exposure:
    """Return the exposure of a frame whose sensor is known from its values alone.

    Programs disagree on which row a stated pattern starts in, so green is the diagonal whose two
    places agree best. Red and blue may be exchanged, which the prior hardly notices.
    """
    from scipy.ndimage import gaussian_filter

    middle = _middle(frame := to_numpy(mosaic))
    places = [[middle[i::2, j::2] for j in (0, 1)] for i in (0, 1)]
    differences = places[0][0] - places[1][1], places[0][1] - places[1][0]
    falling, rising = (np.abs(gaussian_filter(one, SMOOTHING)).mean() for one in differences)
    colours = np.array([[1, 0], [2, 1]] if falling < rising else [[0, 1], [1, 2]])
    black = float(np.nanquantile(frame, 1e-3))
    means = [[np.nanmean(frame[i::2, j::2]) - black for j in (0, 1)] for i in (0, 1)]
    levels = np.array([np.mean(means, where=colours == c) for c in range(3)])
    balance = levels.max() / levels if levels.min() > 0 else np.ones(3)
    if line:  # which is stated for the frame's own values
        line = line[0], max(line[1] + line[0] * black, 0)
    top = black + float(balance.max()) * (float(np.nanmax(frame)) - black)  # so nothing is cut
    sensor = Sensor(colours, np.full((1, 1), black), top, balance, np.eye(3))
    return Exposure.of(mosaic, sensor, line, white)


def restore(shot: Exposure, weights: Any, **options: Any) -> Array:
    """Return the denoised mosaic in the frame's own units, with its gaps filled in."""
    light = np.empty_like(shot.light)
    for window, part in joint.solve_tiles(shot, weights, **options):
        light[window] = np.take_along_axis(part, shot.colours[window][..., None], -1)[..., 0]
    scales = like(shot.white / shot.sensor.balance, light)
    return light * scales[shot.colours] + like(shot.sensor.black, light)


def _middle(frame: Host) -> Host:
    """Return whole cells, with the brightest stars and any gaps levelled."""
    starts = [max(side - WINDOW, 0) // 4 * 2 for side in frame.shape]
    part = frame[starts[0] :, starts[1] :][:WINDOW, :WINDOW].astype(np.float64)
    part = part[: len(part) // 2 * 2, : part.shape[1] // 2 * 2]
    if not (known := np.isfinite(part)).any():
        return np.zeros_like(part)
    low, median, high = np.quantile(part[known], [0.01, 0.5, 0.99])
    return np.where(known, part.clip(low, high), median) - median


def _power(frame: Host, down: float, across: float) -> float:
    """Return the power around a frequency, which is given in half cycles a pixel."""
    from scipy.ndimage import gaussian_filter

    part, rim = _middle(frame), int(3 * SMOOTHING)
    rows, columns = np.arange(len(part))[:, None], np.arange(part.shape[1])
    carrier = np.exp(1j * np.pi * down * rows) * np.exp(1j * np.pi * across * columns)
    return float(
        np.mean(np.abs(gaussian_filter(part * carrier, SMOOTHING)[rim:-rim, rim:-rim]) ** 2)
    )
