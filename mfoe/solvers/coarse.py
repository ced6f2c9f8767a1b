"""The same energy on pixels twice as wide, where edges travel further in a cheaper step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, like, namespace
from mfoe._util.trees import Tree
from mfoe.operators.base import Operator
from mfoe.operators.fourier import fast_length
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature
from mfoe.solvers.prior import Prior
from mfoe.solvers.probe import data_weights

# An edge is half as many pixels long, and a volume's has a quarter of the area. In CT from 20
# views, a weight of 1 loses 0.4 dB, and 4 0.2.
PRIOR_WEIGHT = 2


@dataclass(frozen=True)
class Coarse:
    """Moves flat rows between a grid of (planes, *an image) and one of half the sides."""

    fine: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fine[0], *(math.ceil(side / 2) for side in self.fine[1:])

    def energy(self, energy: Energy) -> Energy:
        """Return about the energy of an enlarged image, as a function of the small one."""
        return replace(
            energy,
            prior=self._prior(energy.prior),
            forward=_Enlarged(self, energy.forward, False),
            adjoint=_Enlarged(self, energy.adjoint, True),
            normal=None,
        )

    def binned_energy(self, energy: Energy, op: Operator, halved: Operator) -> Energy:
        """Return much the same by weighted least squares, with `op` only in its `halved` form."""
        xp, norm = namespace(energy.y), op.norm()

        def binned(rows: Array) -> Array:
            values = xp.reshape(rows, (-1, *op.measurement_shape))
            for axis, side in enumerate(halved.measurement_shape, start=1 - values.ndim):
                if side < values.shape[axis]:
                    pairs = xp.moveaxis(values, axis, 0)[: 2 * side, ...]
                    values = xp.moveaxis(pairs[0::2, ...] + pairs[1::2, ...], 0, axis)
            return xp.reshape(values, (rows.shape[0], -1))

        def on_rows(linear: Callable[[Array], Array], rows: Array, shape: tuple[int, ...]) -> Array:
            return xp.reshape(linear(xp.reshape(rows, (-1, *shape))), (rows.shape[0], -1))

        weights = data_weights(energy)
        roots = xp.sqrt(binned(weights))
        y = binned(weights * energy.y) / xp.where(roots > 0, roots, xp.ones_like(roots))
        roots = roots / norm
        return Energy(
            y,
            self._prior(energy.prior),
            lambda z: on_rows(halved.forward, z, halved.shape) * roots,
            lambda r: on_rows(halved.adjoint, r * roots, halved.measurement_shape),
            bounds=energy.bounds,
            pure=energy.pure,
        )

    def curvature(self, data: Curvature) -> Curvature:
        """Return the lower half of the frequencies, and the coverage of the wider pixels."""
        xp, shape, spectrum = namespace(data.spectrum), self.shape[1:], data.spectrum
        grid = tuple(map(fast_length, shape))
        for axis, (have, need) in enumerate(zip(data.grid, grid, strict=True), start=-len(grid)):
            frequencies = (np.fft.rfftfreq if axis == -1 else np.fft.fftfreq)(need) / 2
            nearest = np.round(frequencies * have).astype(int) % have
            spectrum = xp.take(spectrum, like(nearest, spectrum, xp.int64), axis=axis)
        coverage = xp.reshape(xp.broadcast_to(data.coverage, data.shape), (1, -1))
        coverage = xp.reshape(self.shrink(coverage), shape)
        return Curvature(
            shape, grid, spectrum, coverage, None, self._pixels * data.peak, data.share
        )

    def enlarge(self, rows: Array) -> Array:
        """Interpolate linearly."""
        xp = namespace(rows)
        images = xp.reshape(rows, (-1, *self.shape[1:]))
        for axis in range(images.ndim - 1, 0, -1):
            images = _doubled(xp.moveaxis(images, axis, 1), self.fine[axis])
            images = xp.moveaxis(images, 1, axis)
        return xp.reshape(images, (rows.shape[0], -1))

    def shrink(self, rows: Array) -> Array:
        """Average, by a multiple of the adjoint of `enlarge`."""
        xp = namespace(rows)
        images = xp.reshape(rows, (-1, *self.fine[1:]))
        for axis in range(1, images.ndim):
            images = xp.moveaxis(_halved(xp.moveaxis(images, axis, 1)), 1, axis)
        return xp.reshape(images, (rows.shape[0], -1))

    @property
    def _pixels(self) -> int:
        """How many make a coarse one."""
        return 1 << len(self.fine[1:])

    def _prior(self, prior: Prior) -> Prior:
        window = prior.window and tuple(
            slice(part.start // 2, (part.stop + 1) // 2) if part.stop else part
            for part in prior.window
        )
        lam = prior.lam * PRIOR_WEIGHT ** (len(self.fine) - 2)
        return replace(prior, shape=self.shape, lam=lam, window=window)


@dataclass(frozen=True, eq=False)
class _Enlarged(Tree):
    """A map of fine images as one of coarse ones, or the adjoint of that."""

    grid: Coarse
    fine: Callable[[Array], Array]
    adjoint: bool

    def __call__(self, rows: Array) -> Array:
        if self.adjoint:
            return self.grid.shrink(self.fine(rows)) * self.grid._pixels
        return self.fine(self.grid.enlarge(rows))


def _doubled(images: Array, height: int) -> Array:
    xp = namespace(images)
    padded = xp.concat([images[:, :1, ...], images, images[:, -1:, ...]], axis=1)
    slopes = (padded[:, 1:, ...] - padded[:, :-1, ...]) / 4
    pairs = xp.stack([images - slopes[:, :-1, ...], images + slopes[:, 1:, ...]], axis=2)
    return xp.reshape(pairs, (images.shape[0], -1, *images.shape[2:]))[:, :height, ...]


def _halved(images: Array) -> Array:
    xp = namespace(images)
    if images.shape[1] % 2:
        images = xp.concat([images, xp.zeros_like(images[:, :1, ...])], axis=1)
    upper, lower = images[:, 0::2, ...], images[:, 1::2, ...]
    sums, passed = upper + lower, (upper[:, 1:, ...] - lower[:, :-1, ...]) / 4
    sums[:, :-1, ...] += passed
    sums[:, 1:, ...] -= passed
    return sums / 2
