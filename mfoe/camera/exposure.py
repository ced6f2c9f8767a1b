"""A mosaic in balanced light, on a scale where white is 1, and its development into sRGB."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like
from mfoe.camera import noise
from mfoe.files.cameras import Sensor, tiled
from mfoe.tasks.arrays import ndimage_for, to_device_of, to_numpy

CLIPPED = 1e-3  # the share of the picture that brightening may take to white


@dataclass(frozen=True, eq=False)
class Exposure:
    """Measurements whose variance, for each colour, is gain x light + offset."""

    light: Array  #: (rows, columns), before any shading is undone; NaN where none is measured
    colours: Array  #: likewise: 0, 1 or 2
    gains: Host
    offsets: Host
    sensor: Sensor
    #: The same line, and the level that became white, in the sensor's units above black.
    noise: tuple[float, float]
    white: float
    shading: Array | None = None  #: (rows, columns, 3): the gains that `developed` applies

    @classmethod
    def of(
        cls,
        mosaic: Array,
        sensor: Sensor,
        line: tuple[float, float] | None = None,
        white: float | None = None,
    ) -> "Exposure":
        """Take off the black, balance the colours, and find what is not given."""
        period = len(sensor.colours)
        colours = tiled(like(sensor.colours, mosaic, np.uint8), mosaic.shape)
        signal = mosaic - tiled(like(sensor.black, mosaic, np.float32), mosaic.shape)
        if sensor.dead is not None:
            signal[to_device_of(sensor.dead, signal)] = np.nan
        top = sensor.white - float(sensor.black.max())
        gain, offset = line or _rounded(*noise.estimate(signal, period, top))
        # Where the first colour saturates, the others must stop too, or highlights turn pink.
        signal = shown = np.minimum(signal * like(sensor.balance, signal, np.float32)[colours], top)
        shading = None
        if sensor.shading is not None:
            # The noise is even before the gains, so only the greens' difference is undone now.
            stated = to_device_of(sensor.shading, signal)
            shading, shown = _by_colour(stated, colours, period), signal * stated
            signal = shown / np.take_along_axis(shading, colours[..., None], -1)[..., 0]
        white = white or _rounded(_brightest(shown, colours, period, top))[0]
        scales = sensor.balance / white
        light = (signal / white).astype(np.float32)
        return cls(
            light,
            colours,
            gain * scales,
            offset * scales**2,
            sensor,
            (gain, offset),
            white,
            shading,
        )

    def known(self, window: tuple[slice, ...] = ()) -> Array:
        """Mark the colour that each pixel measures, along a last axis of three."""
        own = self.colours[window][..., None] == like([0, 1, 2], self.colours)
        return own & ~np.isnan(self.light[window][..., None])

    def developed(self, light: Array, window: tuple[slice, ...] = ()) -> Array:
        """Return (rows, columns, 3) of balanced light in sRGB, from 0 to 1."""
        if self.shading is not None:
            top = (self.sensor.white - float(self.sensor.black.max())) / self.white
            light = np.minimum(light * self.shading[window], top)
        linear = np.clip(light @ like(self.sensor.matrix.T, light), 0, 1)
        return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def _by_colour(values: Array, colours: Array, period: int) -> Array:
    """Return each colour's mean over the cell around each pixel."""
    uniform_filter = ndimage_for(values).uniform_filter

    def mean(own: Array) -> Array:
        sums, shares = (uniform_filter(v, period, mode="mirror") for v in (values * own, own))
        return sums / shares

    return np.stack([mean((colours == c).astype(np.float32)) for c in range(3)], axis=-1)


def _brightest(signal: Array, colours: Array, period: int, top: float) -> float:
    """Return the level that little of any colour exceeds, in means that average the noise away."""
    side = period * -(-4 // period)
    rows, columns = (n // side for n in signal.shape)
    whole, blocks = np.s_[: rows * side, : columns * side], (rows, side, columns, side)
    values, owners = signal[whole].reshape(blocks), colours[whole].reshape(blocks)
    levels = [
        to_numpy(np.where(own, values, 0).sum(axis=(1, 3)) / own.sum(axis=(1, 3)))
        for own in (owners == c for c in range(3))
    ]
    whole_blocks = (peaks := np.max(levels, axis=0))[~np.isnan(peaks)]
    brightest = np.quantile(whole_blocks, 1 - CLIPPED) if whole_blocks.size else top
    return float(np.clip(brightest, top / 256, top))


def _rounded(*values: float) -> tuple[float, ...]:
    """Keep the digits that are printed, so that passing them back repeats the run."""
    return tuple(float(f"{value:.4g}") for value in values)
