"""Random stand-ins for the operators that users have: a circular filter, and then a mask.

A filter's phase tells nothing more about an image, so all have real gains. On a patch, a scanner's
views are lines through the origin of the Fourier plane.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from mfoe._util.arrays import Array, Host, like
from mfoe.operators import Mask, Operator
from mfoe.operators.fourier import half_spectra, radii, real_images
from training.simulation.scenes import log_uniform, smooth_field

SCENE = 1.3e-4  # a photograph's power spectrum is about this over the squared frequency
PADDED = 0.25  # the share of pictures of which a large part is not measured


def filtered(x: Array, gains: Array) -> Array:
    """Multiply the spectra of the last two axes by even `gains`, given on the whole grid."""
    grid = tuple(x.shape[-2:])
    return real_images(half_spectra(x, grid) * gains[..., : grid[1] // 2 + 1], grid, grid)


@dataclass(frozen=True, eq=False)
class MaskedFilter(Operator):
    """An operator whose largest gain is 1, and the deviation of the noise that goes with it."""

    gains: Host
    mask: Host
    noise: float

    def __post_init__(self) -> None:
        self._set(shape=self.gains.shape, measurement_shape=self.gains.shape)

    @classmethod
    def at_random(
        cls, side: int, colour: bool, rng: Generator, more: bool = False
    ) -> "MaskedFilter":
        """Draw a kind of operator, and then one of that kind. `more` widens the choice."""
        kinds = {**(MORE_PICTURES if more else PICTURES), **({} if colour else SCANS)}
        shares = np.array(list(kinds.values()))
        kind = list(kinds)[rng.choice(len(kinds), p=shares / shares.sum())]
        gains, mask = kind(side, rng)
        noise = log_uniform(rng, 0.004 if more else 0.006, 0.045) / float(gains.max())
        mask = np.ones((side, side)) if mask is None else mask
        if more and kind not in SCANS and rng.random() < PADDED:
            field = smooth_field((side, side), rng)
            mask = mask * (field < np.quantile(field, rng.uniform(0.55, 0.9)))
        return cls((gains / gains.max()).astype(np.float32), mask.astype(np.float32), noise)

    def forward(self, x: Array) -> Array:
        return filtered(x, self._on(x, "gains")) * self._on(x, "mask")

    def adjoint(self, y: Array) -> Array:
        return filtered(y * self._on(y, "mask"), self._on(y, "gains"))

    def norm(self) -> float:
        return 1.0

    def start(self, y: Array) -> Array:
        wiener = self.gains / (self.gains**2 + (self.noise * radii(self.shape)) ** 2 / SCENE + 1e-9)
        return filtered(Mask(self.mask > 0).start(y), like(wiener, y))

    def normal_spectrum(self) -> Host:
        return self.gains**2 * self.mask.mean()

    def _on(self, reference: Array, name: str) -> Array:
        return self._constant(name, lambda: getattr(self, name), reference)


Parts = tuple[Host, Host | None]  # the gains, and the mask if there is one


def _turned_frequencies(side: int, angle: float | Host) -> tuple[Host, Host]:
    down, across = np.fft.fftfreq(side)[:, None], np.fft.fftfreq(side)
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * down + sin * across, cos * across - sin * down


def _even(power: Host) -> Host:
    """Return the gains with which a real image is measured."""
    return np.sqrt((power + np.roll(power[::-1, ::-1], 1, (0, 1)).astype(float)) / 2)


def _gaussian(side: int, rng: Generator, width: float | None = None) -> Parts:
    widths = (width or rng.triangular(0.2, 1.7, 2.6)) * rng.lognormal(0, 0.1, 2)
    first, second = _turned_frequencies(side, rng.uniform(0, np.pi))
    return _even(
        np.exp(-4 * np.pi**2 * ((widths[0] * first) ** 2 + (widths[1] * second) ** 2))
    ), None


def _shake(side: int, rng: Generator) -> Parts:
    """A camera that follows a smooth random path, at a changing speed."""
    steps = 48
    turns = np.cumsum(rng.normal(0, rng.uniform(0.05, 0.6), steps)) + rng.uniform(0, 2 * np.pi)
    speeds = np.exp(np.cumsum(rng.normal(0, 0.2, steps)))
    path = np.cumsum(speeds * np.exp(1j * turns)) * rng.uniform(8, 45) / speeds.sum()
    down, across = (
        np.exp(2j * np.pi * np.outer(np.fft.fftfreq(side), part)) for part in (path.real, path.imag)
    )
    lens = _gaussian(side, rng, rng.uniform(0.3, 0.7))[0]
    return lens * _even(np.abs(down @ across.T / steps) ** 2), None


def _streak(side: int, rng: Generator) -> Parts:
    """A camera that moves in a straight line, which leaves exact zeros in the spectrum."""
    angle = rng.uniform(0, np.pi) if rng.random() < 0.6 else rng.integers(2) * np.pi / 2
    lens = _gaussian(side, rng, rng.uniform(0.1, 0.6))[0]
    return lens * _even(
        np.sinc(rng.uniform(4, 22) * _turned_frequencies(side, angle)[0]) ** 2
    ), None


def _scratches(side: int, rng: Generator) -> Parts:
    mask, places = np.ones((side, side), bool), np.indices((side, side)) - side / 2
    for angle in rng.uniform(0, np.pi, rng.integers(3, 12)):
        across = np.cos(angle) * places[0] + np.sin(angle) * places[1]
        mask &= np.abs(across - side * rng.uniform(-0.5, 0.5)) > rng.uniform(0.5, 2.5)
    mask[0, 0] = True
    return np.ones((side, side)), mask


def _holes(side: int, rng: Generator) -> Parts:
    mask = rng.random((side, side)) < rng.uniform(0.15, 0.95)
    mask[0, 0] = True
    return np.ones((side, side)), mask


def _coarse(side: int, rng: Generator) -> Parts:
    factor, mask = rng.choice([2, 2, 3]), np.zeros((side, side))
    mask[::factor, ::factor] = 1
    return _gaussian(side, rng, factor * rng.uniform(0.3, 0.6))[0], mask


def _columns(side: int, rng: Generator) -> Parts:
    share, frequency = 1 / rng.uniform(3, 9), np.abs(np.fft.fftfreq(side))
    kept = (frequency <= 0.16 * share) | (rng.random(side) < 0.68 * share / (1 - 0.32 * share))
    return _even(np.broadcast_to(kept, (side, side))), None


def _points(side: int, rng: Generator) -> Parts:
    density = (rng.uniform(0.03, 0.12) / (radii((side, side)) + 1e-6)) ** rng.uniform(1, 2)
    return _even(rng.random((side, side)) < density), None


def _views(side: int, rng: Generator) -> Parts:
    count, frequency = rng.integers(8, 41), radii((side, side))
    angles = (np.arange(count)[:, None, None] + rng.random()) * np.pi / count
    lines = np.sum(np.abs(_turned_frequencies(side, angles)[0]) * side <= 0.5, axis=0)
    # The lines of a larger image are thinner, so a patch of it sees only some of these points.
    kept = _even(rng.random((side, side))) ** 2 < rng.uniform(0.35, 0.9)
    reach = rng.uniform(0.25, 0.5)
    detector = np.sinc(frequency / (2 * reach)) * (frequency < reach)
    return _even(lines * (kept | (frequency < 0.04))) * detector, None


Kinds = dict[Callable[[int, Generator], Parts], float]  # and how often each is drawn
PICTURES: Kinds = {_gaussian: 0.23, _shake: 0.27, _holes: 0.06, _coarse: 0.05}
MORE_PICTURES: Kinds = {_gaussian: 0.2, _shake: 0.24, _streak: 0.1}
MORE_PICTURES |= {_holes: 0.05, _scratches: 0.05, _coarse: 0.05}
SCANS: Kinds = {_columns: 0.18, _points: 0.04, _views: 0.17}
