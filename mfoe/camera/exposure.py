"""A mosaic in balanced light, on a scale where white is 1, and its development into sRGB."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe.camera import noise
from mfoe.files.cameras import Sensor

CLIPPED = 1e-3  # the share of the picture that brightening may take to white


@dataclass(frozen=True, eq=False)
class Exposure:
    """Measurements whose variance, for each colour, is gain x light + offset."""

    light: Host  #: (rows, columns)
    colours: Host  #: likewise: 0, 1 or 2
    gains: Host
    offsets: Host
    matrix: Host  #: to linear sRGB
    #: The same line, and the level that became white, in the sensor's units above black.
    noise: tuple[float, float]
    white: float

    @classmethod
    def of(
        cls,
        mosaic: Host,
        sensor: Sensor,
        line: tuple[float, float] | None = None,
        white: float | None = None,
    ) -> "Exposure":
        """Take off the black, balance the colours, and find what is not given."""
        period = len(sensor.colours)
        colours, black = (_tiled(one, mosaic.shape) for one in (sensor.colours, sensor.black))
        signal, top = mosaic - black, sensor.white - float(sensor.black.max())
        gain, offset = line or _rounded(*noise.estimate(signal, period, top))
        # Where the first colour saturates, the others must stop too, or highlights turn pink.
        signal = np.minimum(signal * sensor.balance.astype(np.float32)[colours], top)
        white = white or _rounded(_brightest(signal, colours, period, top))[0]
        scales = sensor.balance / white
        return cls(
            (signal / white).astype(np.float32),
            colours,
            gain * scales,
            offset * scales**2,
            sensor.matrix,
            (gain, offset),
            white,
        )

    def developed(self, light: Host) -> Host:
        """Return (rows, columns, 3) of balanced light in sRGB, from 0 to 1."""
        linear = np.clip(light @ self.matrix.T.astype(light.dtype), 0, 1)
        return np.where(linear <= 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)


def _tiled(pattern: Host, shape: tuple[int, ...]) -> Host:
    repeats = [-(-side // len(pattern)) for side in shape]
    dtype = np.float32 if pattern.dtype.kind == "f" else np.uint8
    return np.tile(pattern.astype(dtype), repeats)[: shape[0], : shape[1]]


def _brightest(signal: Host, colours: Host, period: int, top: float) -> float:
    """Return the level that little of any colour exceeds, in means that average the noise away."""
    side = period * -(-4 // period)
    rows, columns = (n // side for n in signal.shape)
    whole, blocks = np.s_[: rows * side, : columns * side], (rows, side, columns, side)
    levels = [
        np.mean(signal[whole].reshape(blocks), (1, 3), where=colours[whole].reshape(blocks) == c)
        for c in range(3)
    ]
    brightest = np.quantile(np.max(levels, axis=0), 1 - CLIPPED) if rows and columns else top
    return float(np.clip(brightest, top / 256, top))


def _rounded(*values: float) -> tuple[float, ...]:
    """Keep the digits that are printed, so that passing them back repeats the run."""
    return tuple(float(f"{value:.4g}") for value in values)
