"""The noise in a sinogram, from short runs of detectors, since its views may be far apart."""

import math

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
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
    live = to_host(xp.max(y, axis=0) - xp.min(y, axis=0)) > 0
    if _shadow_is_clean(y, live):
        return 0.0
    view, block = np.divmod(sample_blocks(views * (detectors // _RUN)), detectors // _RUN)
    columns = _RUN * block[:, None] + np.arange(_RUN)
    usable = live[columns].all(axis=1) | (not live[columns].all(axis=1).any())
    index = like((view[:, None] * detectors + columns)[usable].ravel(), y, xp.int64)
    runs = xp.reshape(xp.take(xp.reshape(y, (-1,)), index), (-1, _RUN, 1))
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _RUN), _RUN, increasing=True))[0]
    energy = xp.sum(runs * like(basis, y), axis=1) ** 2
    floor = noise_floor(to_host(xp.mean(energy[:, _FIRST_FINE:], axis=1)), _RUN - _FIRST_FINE)
    behind = _behind_the_object(energy, floor)
    return min(behind, most * floor) if behind and floor else floor


def _behind_the_object(energy: Array, floor: float) -> float | None:
    """Return the noise of attenuated rays, if it stands out from both `floor` and the image.

    Fewer photons make these rays noisier than those in air, and they are the ones that count.
    """
    xp = namespace(energy)
    shadowed = energy[energy[:, 0] > xp.max(energy[:, 0]) / 4**2]
    if shadowed.shape[0] < 150:
        return None
    smoothest = xp.argsort(xp.sum(shadowed[:, 3:_FIRST_FINE], axis=1))[: shadowed.shape[0] // 3]
    spectrum = to_host(xp.mean(xp.take(shadowed, smoothest, axis=0), axis=0))[_FIRST_FINE:]
    middle, top = spectrum[:3].mean(), spectrum[-5:].mean()
    # The detail of validation slices falls by 3.4 or more between the two bands. Under a fall of
    # 2, it can add at most 0.7 times the variance of white noise to the top one.
    if middle >= 2 * top or top <= 2 * floor**2:
        return None
    return math.sqrt(spectrum.mean())


def _shadow_is_clean(y: Array, live: Host) -> bool:
    """Tell whether exact zeros surround a shadow that moves, as in a noise-free simulation."""
    xp, zero = namespace(y), y == 0
    uncovered, edges = (
        int(xp.sum(xp.astype(where, xp.int64)))
        for where in (zero & like(live, y, xp.bool), zero[:, 1:] != zero[:, :-1])
    )
    # Noise that was clipped at zero leaves zeros too, but scattered ones.
    return uncovered >= edges > 0 and edges <= 4 * y.shape[0]
