"""The same energy on pixels twice as wide, where edges travel further in a cheaper step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, like, namespace
from mfoe.operators.fourier import fast_length
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature

# An edge is half as many pixels long. In CT from 20 views, a weight of 1 loses 0.4 dB, and 4 0.2.
PRIOR_WEIGHT = 2


@dataclass(frozen=True)
class Coarse:
    """Moves flat rows between a grid of (planes, height, width) and one of half the sides."""

    fine: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fine[0], *(math.ceil(side / 2) for side in self.fine[1:])

    def energy(self, energy: Energy) -> Energy:
        """Return about the energy of an enlarged image, as a function of the small one."""
        return replace(
            energy,
            prior=replace(energy.prior, shape=self.shape, lam=energy.prior.lam * PRIOR_WEIGHT),
            forward=lambda z: energy.forward(self.enlarge(z)),
            adjoint=lambda r: self.shrink(energy.adjoint(r)) * 4,
            normal=None,
        )

    def curvature(self, data: Curvature) -> Curvature:
        """Return the lower half of the frequencies, and the coverage of the wider pixels."""
        xp, shape, spectrum = namespace(data.spectrum), self.shape[1:], data.spectrum
        grid = tuple(map(fast_length, shape))
        for axis, (have, need) in enumerate(zip(data.grid, grid, strict=True)):
            frequencies = (np.fft.rfftfreq if axis == 1 else np.fft.fftfreq)(need) / 2
            nearest = np.round(frequencies * have).astype(int) % have
            spectrum = xp.take(spectrum, like(nearest, spectrum, xp.int64), axis=axis)
        coverage = Coarse((1, *data.shape)).shrink(xp.reshape(data.coverage, (1, -1)))
        return Curvature(shape, grid, spectrum, xp.reshape(coverage, shape), peak=4 * data.peak)

    def enlarge(self, rows: Array) -> Array:
        """Interpolate linearly."""
        xp = namespace(rows)
        images = xp.reshape(rows, (-1, *self.shape[1:]))
        images = _doubled(_doubled(images.mT, self.fine[2]).mT, self.fine[1])
        return xp.reshape(images, (rows.shape[0], -1))

    def shrink(self, rows: Array) -> Array:
        """Apply a quarter of the adjoint of `enlarge`, which averages."""
        xp = namespace(rows)
        images = _halved(_halved(xp.reshape(rows, (-1, *self.fine[1:]))).mT).mT
        return xp.reshape(images, (rows.shape[0], -1))


def _doubled(images: Array, height: int) -> Array:
    xp = namespace(images)
    padded = xp.concat([images[:, :1, :], images, images[:, -1:, :]], axis=1)
    slopes = (padded[:, 1:, :] - padded[:, :-1, :]) / 4
    pairs = xp.stack([images - slopes[:, :-1, :], images + slopes[:, 1:, :]], axis=2)
    return xp.reshape(pairs, (images.shape[0], -1, images.shape[2]))[:, :height, :]


def _halved(images: Array) -> Array:
    xp = namespace(images)
    if images.shape[1] % 2:
        images = xp.concat([images, xp.zeros_like(images[:, :1, :])], axis=1)
    upper, lower = images[:, 0::2, :], images[:, 1::2, :]
    sums, passed = upper + lower, (upper[:, 1:, :] - lower[:, :-1, :]) / 4
    sums[:, :-1, :] += passed
    sums[:, 1:, :] -= passed
    return sums / 2
