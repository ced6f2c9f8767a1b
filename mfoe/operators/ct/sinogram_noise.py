"""The noise in a sinogram, from short runs of detectors, since its views may be far apart."""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe._util.constants import constant
from mfoe.noise.floor import noise_floor, sample_blocks

# A run is expanded in orthonormal polynomials, whose degree stands for the frequency.
_RUN, _FIRST_FINE = 16, 6
# Over the noise in air: a transmission of one in nine. Jagged phantoms alias into white detail too.
_MOST = 3.0


def sinogram_noise(y: Array, most: float = _MOST) -> float | None:
    """Return the noise behind the object where that can be told, or else in the quietest runs."""
    xp, (views, detectors) = namespace(y), y.shape
    if detectors < _RUN:
        return None
    y = xp.astype(y, xp.float64)
    # Detectors that never change are padding, and say nothing of the noise.
    live, zero = xp.max(y, axis=0) > xp.min(y, axis=0), y == 0
    index = constant(y, _runs, views, detectors, dtype=xp.int64)
    usable = xp.all(xp.reshape(xp.take(live, index % detectors), (-1, _RUN)), axis=1)
    usable = usable | ~xp.any(usable)
    runs = xp.reshape(xp.take(xp.reshape(y, (-1,)), index), (-1, _RUN, 1))
    energy = xp.sum(runs * constant(y, _basis), axis=1) ** 2
    shadowed = usable & (energy[:, 0] > xp.max(xp.where(usable, energy[:, 0], 0.0)) / 4**2)
    marks = zero & live, zero[:, 1:] != zero[:, :-1], shadowed
    counts = xp.stack([xp.sum(xp.astype(where, y.dtype)) for where in marks])
    fine = xp.where(usable, xp.mean(energy[:, _FIRST_FINE:], axis=1), -1.0)
    found = to_host(xp.concat([counts, _smoothest(energy, shadowed, counts[2] // 3), fine]))
    (uncovered, edges, dark), spectrum, variances = np.split(found, [3, 3 + _RUN - _FIRST_FINE])
    # Exact zeros around a shadow that moves are those of a simulation without noise. Noise that was
    # clipped at zero leaves zeros too, but scattered ones.
    if uncovered >= edges > 0 and edges <= 4 * views:
        return 0.0
    floor = noise_floor(variances[variances >= 0], _RUN - _FIRST_FINE)
    behind = _behind_the_object(spectrum, floor) if dark >= 150 else None
    return min(behind, most * floor) if behind and floor else floor


def _basis() -> Host:
    return np.linalg.qr(np.vander(np.linspace(-1, 1, _RUN), _RUN, increasing=True))[0]


def _smoothest(energy: Array, among: Array, count: Array) -> Array:
    """Return the mean fine spectrum of the `count` marked runs that are least curved."""
    xp = namespace(energy)
    order = xp.argsort(xp.where(among, xp.sum(energy[:, 3:_FIRST_FINE], axis=1), math.inf))
    chosen = constant(energy, np.arange, order.shape[0])[:, None] < count
    fine = xp.where(chosen, xp.take(energy[:, _FIRST_FINE:], order, axis=0), 0.0)
    return xp.sum(fine, axis=0) / xp.where(count > 0, count, 1.0)


def _runs(views: int, detectors: int) -> Host:
    """Return the flat indices of the runs that are looked at."""
    view, block = np.divmod(sample_blocks(views * (detectors // _RUN)), detectors // _RUN)
    return np.ravel((view * detectors + _RUN * block)[:, None] + np.arange(_RUN))


def _behind_the_object(spectrum: Host, floor: float) -> float | None:
    """Return the noise of attenuated rays, if it stands out from both `floor` and the image.

    Fewer photons make these rays noisier than those in air, and they are the ones that count.
    """
    middle, top = spectrum[:3].mean(), spectrum[-5:].mean()
    # The detail of validation slices falls by 3.4 or more between the two bands. Under a fall of
    # 2, it can add at most 0.7 times the variance of white noise to the top one.
    if middle >= 2 * top or top <= 2 * floor**2:
        return None
    return math.sqrt(spectrum.mean())
