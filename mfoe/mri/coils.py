"""From the coils' raw samples of one image to the problem that is solved, and back to an image."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.mri import gaps, joint
from mfoe.mri import maps as cartesian
from mfoe.operators.mri.cartesian import MRI
from mfoe.operators.mri.encoding import Encoding
from mfoe.operators.mri.noncartesian import NonCartesianMRI
from mfoe.operators.mri.whitening import whitener
from mfoe.tasks.arrays import to_device_of, to_numpy
from mfoe.tasks.wild import is_outlier, robust_maximum

# Many coils are compressed to as few as hold this share of the signal, but to no fewer than these.
KEPT_SIGNAL, FEWEST_COILS = 0.995, 12


@dataclass(frozen=True)
class Coils:
    """How the coils of a scan are treated, alike for all its images."""

    whitening: Host | None = None  #: from a noise scan. Without one, each image's data tell it
    count: int | None = None  #: of the virtual coils. None chooses
    sets: int | None = None  #: of the maps. None takes two where the object folds over
    #: The mix of the coils whose phase a complex image gets, so that echoes can be compared.
    reference: Host | None = None
    outliers: bool = True  #: whether wild samples are left out

    def problem(
        self,
        kspace: Array,
        *,
        maps: Host | None = None,
        calibration: Array | None = None,
        points: Host | None = None,
        shape: tuple[int, ...] = (),
    ) -> tuple[Array, Encoding]:
        """Return y and its operator for (coils, *samples), with NaN or zeros where none was taken.

        Estimated maps make x the root sum of squares of the coils as they were given.
        """
        if self.outliers:
            kspace = gaps.without_spikes(kspace, points)
            calibration = None if calibration is None else gaps.without_spikes(calibration, None)
        with_holes, kspace = kspace, gaps.zero_filled(kspace)
        sampled = to_numpy(kspace.any(axis=0))
        if not sampled.any():
            raise ValueError("k-space is all zero in a slice; leave that slice out")
        if points is not None and not sampled.all():
            whole = sampled.all(axis=-1) | ~sampled.any(axis=-1)
            taken = sampled.any(axis=-1) if sampled.ndim > 1 and whole.all() else sampled
            kspace, points = kspace[:, to_device_of(taken, kspace)], points[taken]

        def operator(maps: Array | None) -> Encoding:
            return MRI(sampled, maps) if points is None else NonCartesianMRI(points, shape, maps)

        if maps is None and len(kspace) == 1:
            return balanced(kspace[0], operator(None))
        white = np.eye(len(kspace)) if self.whitening is None else self.whitening
        kept = compression(mix(white, kspace), self.count)
        matrix = kept @ white
        y = mix(matrix, kspace)
        view = None
        if maps is None:
            if len(y) == 1:
                found = to_device_of(np.ones((1, 1, *(shape or y.shape[1:])), np.complex64), y)
            elif points is not None:
                found = joint.estimate_maps(y, points, shape)[None]
            else:
                found = self._espirit(matrix, with_holes if calibration is None else calibration)
            back = np.linalg.solve(white, kept.conj().T)
            sets = to_numpy(_orthonormal(np.stack([mix(back, one) for one in found])))
            maps = sets if len(sets) > 1 else sets[0]
            if self.reference is not None:
                view = np.tensordot(self.reference.conj(), sets, (0, 1)).astype(sets.dtype)
        else:  # a coil that measures nothing says nothing of the image
            maps = maps * gaps.live_coils(kspace).reshape(-1, *(1,) * len(shape or sampled.shape))
        op = operator(maps)._mixed(matrix)
        op._set(_view=view)
        if self.whitening is None and (more := op._whitening(y)) is not None:
            y, op = mix(more, y), op._mixed(more)
        op._set(_whitened=self.whitening is None)
        return balanced(y, op)

    def _espirit(self, matrix: Host, kspace: Array) -> Array:
        """Return (sets, coils, *grid) for the coils that `matrix` makes of those given."""
        centre = mix(matrix, cartesian.calibration(kspace))
        sets = cartesian.estimate_maps(mix(matrix, gaps.zero_filled(kspace)), centre, self.sets)
        # With the smooth phase in the maps, x is nearly real, and the prior fills in the side that
        # partial Fourier leaves out: 3.8 dB better from 5/8 of a simulated head's lines.
        return cartesian.with_image_phase(sets, centre)


def balanced(y: Array, op: Encoding) -> tuple[Array, Encoding]:
    """Return y and the operator with the weights that it asks for."""
    found = op._balanced()
    return (y, op) if found is None else (y * to_device_of(found[0], y), found[1])


def combined(x: Array, op: Encoding, keep_phase: bool) -> Array:
    """Return one image from those of all sets of maps: their root sum of squares."""
    if op.maps is None:
        return x if keep_phase else np.abs(x)
    # Where no coil sees, x is only the prior's continuation of the rim.
    images = x.reshape(-1, *op._grid) * to_device_of(op._sets.any(axis=1), x)
    size = reduce(np.hypot, np.abs(images))
    if not keep_phase:
        return size
    seen = images[0] if op._view is None else np.sum(to_device_of(op._view, x) * images, axis=0)
    return size * np.exp(1j * np.angle(seen))


def mix(matrix: Host, coils: Array) -> Array:
    """Apply a matrix along the first axis, in the precision of the coils."""
    return np.tensordot(
        to_device_of(matrix.astype(np.result_type(coils.dtype, np.complex64)), coils), coils, 1
    )


def scan_whitening(noise: Host, coils: int) -> Host:
    """Return the whitening matrix for a noise scan of (coils, ...)."""
    if noise.ndim < 2 or len(noise) != coils:
        raise ValueError(
            f"the noise scan has shape {noise.shape}, but k-space has {coils} coils; "
            "give it as (coils, samples)"
        )
    flat = noise.reshape(coils, -1).astype(np.complex128)
    flat = gaps.zero_filled(flat)
    flat = flat[:, flat.any(axis=0)]
    if flat.size:
        sizes = np.abs(flat).max(axis=0)
        flat = flat[:, ~is_outlier(sizes, robust_maximum(sizes))]
    if flat.shape[1] < 4 * coils:
        raise ValueError(
            f"the noise scan has {flat.shape[1]} samples, and {coils} coils need {4 * coils}; "
            "give a longer one, or none"
        )
    return whitener(flat @ flat.conj().T)


def compression(kspace: Array, count: int | None) -> Host:
    """Return the orthonormal rows that mix the coils into their `count` strongest components."""
    coils = len(kspace)
    if coils <= (count or FEWEST_COILS):
        return np.eye(coils)
    flat = kspace.reshape(coils, -1).astype(np.complex128)
    powers, modes = np.linalg.eigh(to_numpy(flat @ flat.conj().T))
    signal = np.cumsum(powers[::-1] - powers[0])  # the weakest holds little but noise
    count = count or max(int(np.searchsorted(signal, KEPT_SIGNAL * signal[-1])) + 1, FEWEST_COILS)
    return modes[:, ::-1][:, :count].conj().T


def _orthonormal(sets: Array) -> Array:
    """Apply Gram-Schmidt to each pixel's maps, in place. Those that are zero stay so."""
    for index, one in enumerate(sets):
        for earlier in sets[:index]:
            one -= earlier * np.sum(earlier.conj() * one, axis=0)
        size = np.linalg.norm(one, axis=0)
        one /= np.where(size > 0, size, 1)
    return sets
