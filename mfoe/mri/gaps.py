"""Missing and wild samples of (coils, *samples). NaN marks them, or zero in every coil."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfoe._util.arrays import Array, Host
from mfoe._util.linalg import conjugate_gradients
from mfoe.tasks.arrays import to_device_of, to_numpy
from mfoe.tasks.wild import is_outlier

RIVALS, NEIGHBOURS = 32, 24  # of a sample: as far from the centre, and around it
LONGEST = 3  # samples of one spike
# Of the strongest component of the centre's patches: the ridges under which its holes are filled.
# With four ridges, a missing zero frequency leaves the maps 60 times the error.
RIDGES, STEPS = np.geomspace(0.1, 1e-4, 14), 6


def with_nan(kspace: Array) -> Array:
    """Return k-space in single precision, with NaN for what is no number."""
    finite = np.maximum(np.abs(kspace.real), np.abs(kspace.imag)) < np.finfo(np.float32).max / 2
    return np.where(finite, kspace, np.nan).astype(np.complex64, copy=False)


def spikes(kspace: Array, points: Host | None) -> Host:
    """Mark the wild samples, of a centred grid or along a trajectory.

    What an object puts into one sample, it also puts beside it, or into the opposite one.
    """
    sizes = to_numpy(np.abs(np.where(np.isnan(kspace), 0, kspace)).max(axis=0))
    found, taken = np.zeros(sizes.shape, bool), np.nonzero(sizes)
    places = np.transpose(taken) - np.array(sizes.shape) // 2 if points is None else points[taken]
    order = np.argsort(np.linalg.norm(places, axis=1), kind="stable")
    if len(order) < 2 * RIVALS:
        return found
    sizes, places = sizes[taken][order], places[order]
    groups = np.pad(sizes, (0, -len(sizes) % RIVALS), "reflect").reshape(-1, RIVALS)
    rivals = np.repeat(np.sort(groups, axis=1)[:, -1 - LONGEST], RIVALS)[: len(sizes)]
    if (suspects := np.flatnonzero(is_outlier(sizes, rivals))).size:
        from scipy.spatial import KDTree

        tree = KDTree(places)
        around = np.sort(sizes[tree.query(places[suspects], 1 + NEIGHBOURS)[1]], axis=1)
        opposite = sizes[tree.query(-places[suspects])[1]]
        wild = is_outlier(sizes[suspects], np.maximum(around[:, -1 - LONGEST], opposite))
        found[tuple(index[order[suspects[wild]]] for index in taken)] = True
    return found


def without_spikes(kspace: Array, points: Host | None) -> Array:
    """Put NaN in their place."""
    return np.where(to_device_of(spikes(kspace, points), kspace), np.nan, kspace)


def live_coils(kspace: Array) -> Host:
    """Mark those that measure anything."""
    return to_numpy((np.abs(kspace) > 0).reshape(len(kspace), -1).any(axis=1))


def missing_samples(kspace: Array) -> Array:
    """Mark the samples that any live coil lacks. Coils get mixed, so they are lost to all."""
    return np.isnan(kspace)[np.flatnonzero(live_coils(kspace))].any(axis=0)


def zero_filled(kspace: Array) -> Array:
    """Return zero in place of those, and of NaN."""
    gaps = np.isnan(kspace)
    return np.where(gaps | missing_samples(kspace), 0, kspace) if gaps.any() else kspace


def low_rank_completion(centre: Host, holes: Host, side: int) -> Host:
    """Fill holes in (coils, *grid), so that its patches of this `side` span as little as they can.

    This is the low-rank completion of Shin et al. (2014), by reweighted least squares.
    """
    scale, rank = np.abs(centre[~holes]).max(), centre.ndim - 1
    filled, kernel = np.where(holes, 0, centre / scale), (side,) * rank
    index: Host = np.arange(centre.size).reshape(centre.shape)
    index = np.moveaxis(sliding_window_view(index, kernel, tuple(range(1, rank + 1))), 0, -1)
    index = index.reshape(-1, math.prod(kernel) * len(centre))

    def slope(values: Host) -> Host:
        weighed = (values.ravel()[index] @ precision).ravel()
        real, imaginary = (np.bincount(index.ravel(), p) for p in (weighed.real, weighed.imag))
        return np.asarray((real + 1j * imaginary).reshape(holes.shape) * holes, centre.dtype)

    for ridge in RIDGES:
        patches = filled.ravel()[index].astype(np.complex128)
        powers, modes = np.linalg.eigh(patches.conj().T @ patches)
        precision = (modes / (1 + powers / (ridge * powers[-1])) @ modes.conj().T).astype(
            centre.dtype
        )
        filled = filled - conjugate_gradients(slope, slope(filled), STEPS)
    return np.asarray(filled * scale)
