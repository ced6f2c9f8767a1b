"""The level of the noise in k-space.

Outer k-space holds edges and noise. In its image the edges keep to their places, and the noise is
everywhere, so the quiet parts of that image tell the noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.constants import constant
from mfoe.noise.floor import noise_floor
from mfoe.operators.inputs import host_copy

RUN = 32  # samples of a readout that are transformed together


@dataclass(frozen=True, eq=False)
class Rings:
    """The samples by their distance from the zero frequency. Its methods make `constant`s."""

    distance: Host  #: negative where there is no sample

    def quantiles(self, *shares: float) -> list[float] | None:
        """Return the distances within which these shares of the samples lie, if they differ."""
        count = len(self._ordered)
        if count < 64:
            return None
        found = [float(self._ordered[min(int(count * share), count - 1)]) for share in shares]
        return found if min(np.diff(found)) > 0 else None

    def between(self, inner: float, outer: float = math.inf) -> Host:
        """Mark the samples of a shell."""
        return (self.distance > inner) & (self.distance <= outer)

    def indices(self, inner: float, outer: float = math.inf) -> Host:
        """Return their flat indices."""
        return np.flatnonzero(self.between(inner, outer))

    def beyond(self, edge: float) -> Host:
        """Return how far each sample lies beyond a distance, or 0."""
        return np.maximum(self.distance - edge, 0)

    @cached_property
    def _ordered(self) -> Host:
        return np.sort(self.distance[self.distance >= 0])


@dataclass(frozen=True)
class CoilSamples:
    """The coils' samples of one image."""

    coils: Array  #: (coils, *samples)
    rings: Rings
    back: Callable[[Array], Array]  #: the adjoint of the orthonormal transform, for each coil

    @classmethod
    def of(cls, coils: Array, rings: Rings, back: Callable[[Array], Array]) -> "CoilSamples":
        """Leave out the samples that are zero in all coils, which are padding and not quiet."""
        xp = namespace(coils)
        sampled = constant(coils, Rings.between, rings, -0.5, dtype=xp.bool)
        if bool(xp.any(padding := sampled & xp.all(coils == 0, axis=0))):
            rings = Rings(np.where(host_copy(padding, "y"), -1, rings.distance))
        return cls(coils, rings, back)


def noise_level(scan: CoilSamples) -> float | None:
    """Return the deviation of each part of the noise, as the root mean square over the coils."""
    xp = namespace(scan.coils)
    if (edges := scan.rings.quantiles(2 / 3, 1)) is None:
        return None
    # A sharp cut would make edges ring across the background.
    images = scan.back(scan.coils * constant(scan.coils, Rings.beyond, scan.rings, edges[0]))
    count, pixels = images.shape[0], math.prod(images.shape[1:])
    squares = scan.rings.beyond(edges[0]) ** 2
    second, fourth = float(squares.sum()) / pixels, float(np.sum(squares**2)) / pixels
    share = min(second**2 / fourth, 1.0)  # of the pixels, as if these were independent
    power = xp.mean(xp.astype(xp.abs(images), xp.float64) ** 2, axis=0) / (2 * second)
    # Aliases spread along whole rows or columns, so thin strips each way find what they spare.
    means = []
    for axis, side in enumerate(power.shape):
        thickness = min(max(4, math.ceil(16 * side / (share * count * pixels))), side)
        strips = side // thickness
        kept = xp.moveaxis(power, axis, 0)[: strips * thickness, ...]
        means.append(xp.mean(xp.reshape(kept, (strips, -1)), axis=1))
    each = np.split(
        to_host(xp.concat(means)), np.cumsum([m.shape[0] for m in means[:-1]], dtype=int)
    )
    return min(noise_floor(one, 2 * share * count * pixels / len(one)) for one in each)


def noise_along_readouts(coils: Array, cells: Host) -> float | None:
    """Return the noise from what an oversampled readout sees beyond the image; or None.

    `coils` is (coils, *samples), and `cells` is (*samples, ndim) in cycles a field of view.
    """
    xp = namespace(coils)
    long = [axis for axis, side in enumerate(cells.shape[:-1]) if side >= RUN]
    if not long:
        return None
    axis = min(long, key=lambda a: np.median(np.linalg.norm(np.diff(cells, axis=a), axis=-1)))
    length = cells.shape[axis] // RUN * RUN
    runs = np.moveaxis(cells, axis, -2)[..., :length, :].reshape(-1, RUN, cells.shape[-1])
    distance = np.linalg.norm(runs, axis=-1).min(axis=1)
    dense = np.linalg.norm(np.diff(runs, axis=1), axis=-1).max(axis=1) < 0.55
    chosen = np.flatnonzero(dense & (distance >= np.median(distance)))
    if len(chosen) < 16:
        return None
    values = xp.reshape(xp.moveaxis(coils, axis + 1, -1)[..., :length], (coils.shape[0], -1, RUN))
    values = xp.take(values, like(chosen, coils, xp.int64), axis=1)
    # The image ends below 0.28 cycles a sample, and a scanner's filter sets in above 0.4.
    window = np.hanning(RUN + 2)[1:-1]
    waves = np.exp(2j * np.pi * np.outer(np.arange(RUN), [-0.36, 0.36]))
    band = values @ like(waves * (window / np.linalg.norm(window))[:, None], values)
    power = xp.astype(xp.abs(band), xp.float64)[:, xp.all(values != 0, axis=(0, 2)), :] ** 2
    return math.sqrt(float(xp.mean(power)) / 2) if power.shape[1] else None
