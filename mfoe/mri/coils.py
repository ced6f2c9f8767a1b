"""From the coils' raw samples of one image to the problem that is solved, and back to an image."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe.mri import joint
from mfoe.mri import maps as cartesian
from mfoe.operators.mri.cartesian import MRI
from mfoe.operators.mri.encoding import Encoding
from mfoe.operators.mri.noncartesian import NonCartesianMRI
from mfoe.operators.mri.whitening import whitener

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

    def problem(
        self,
        kspace: Host,
        *,
        maps: Host | None = None,
        calibration: Host | None = None,
        points: Host | None = None,
        shape: tuple[int, ...] = (),
    ) -> tuple[Host, Encoding]:
        """Return y and its operator for (coils, *samples), which are zero where none was taken.

        Estimated maps make x the root sum of squares of the coils as they were given.
        """
        sampled = np.asarray(kspace.any(axis=0))
        if not sampled.any():
            raise ValueError("k-space is all zero in a slice; leave that slice out")
        if points is not None and not sampled.all():
            whole = sampled.all(axis=-1) | ~sampled.any(axis=-1)
            taken = sampled.any(axis=-1) if sampled.ndim > 1 and whole.all() else sampled
            kspace, points = kspace[:, taken], points[taken]

        def operator(maps: Host | None) -> Encoding:
            return MRI(sampled, maps) if points is None else NonCartesianMRI(points, shape, maps)

        if maps is None and len(kspace) == 1:
            return balanced(kspace[0], operator(None))
        white = np.eye(len(kspace)) if self.whitening is None else self.whitening
        kept = compression(mix(white, kspace), self.count)
        matrix = kept @ white
        y = mix(matrix, kspace)
        view = None
        if maps is None:
            found = self._maps(
                y if calibration is None else mix(matrix, calibration), points, shape
            )
            back = np.linalg.solve(white, kept.conj().T)
            sets = _orthonormal(np.stack([mix(back, one) for one in found]))
            maps = sets if len(sets) > 1 else sets[0]
            if self.reference is not None:
                view = np.tensordot(self.reference.conj(), sets, (0, 1)).astype(sets.dtype)
        op = operator(maps)._mixed(matrix)
        op._set(_view=view)
        if self.whitening is None and (more := op._whitening(y)) is not None:
            y, op = mix(more, y), op._mixed(more)
        op._set(_whitened=self.whitening is None)
        return balanced(y, op)

    def _maps(self, kspace: Host, points: Host | None, shape: tuple[int, ...]) -> Host:
        """Return (sets, coils, *grid)."""
        if len(kspace) == 1:
            return np.ones((1, 1, *(shape or kspace.shape[1:])), np.complex64)
        if points is not None:
            return joint.estimate_maps(kspace, points, shape)[None]
        sets = cartesian.estimate_maps(kspace, self.sets).reshape(-1, *kspace.shape)
        # With the smooth phase in the maps, x is nearly real, and the prior fills in the side that
        # partial Fourier leaves out: 3.8 dB better from 5/8 of a simulated head's lines.
        return cartesian.with_image_phase(sets, cartesian.calibration(kspace))


def balanced(y: Host, op: Encoding) -> tuple[Host, Encoding]:
    """Return y and the operator with the weights that it asks for."""
    found = op._balanced()
    return (y, op) if found is None else (y * found[0], found[1])


def combined(x: Host, op: Encoding, keep_phase: bool) -> Host:
    """Return one image from those of all sets of maps: their root sum of squares."""
    if op.maps is None:
        return x if keep_phase else np.abs(x)
    # Where no coil sees, x is only the prior's continuation of the rim.
    images = x.reshape(-1, *op._grid) * op._sets.any(axis=1)
    size = np.hypot.reduce(np.abs(images), axis=0)
    if not keep_phase:
        return size
    seen = images[0] if op._view is None else np.sum(op._view * images, axis=0)
    return size * np.exp(1j * np.angle(seen))


def mix(matrix: Host, coils: Host) -> Host:
    """Apply a matrix along the first axis, in the precision of the coils."""
    return np.tensordot(matrix.astype(np.result_type(coils.dtype, np.complex64)), coils, 1)


def scan_whitening(noise: Host, coils: int) -> Host:
    """Return the whitening matrix for a noise scan of (coils, ...)."""
    if noise.ndim < 2 or len(noise) != coils:
        raise ValueError(
            f"the noise scan has shape {noise.shape}, but k-space has {coils} coils; "
            "give it as (coils, samples)"
        )
    flat = noise.reshape(coils, -1).astype(np.complex128)
    flat = flat[:, flat.any(axis=0)]
    if flat.shape[1] < 4 * coils:
        raise ValueError(
            f"the noise scan has {flat.shape[1]} samples, and {coils} coils need {4 * coils}; "
            "give a longer one, or none"
        )
    return whitener(flat @ flat.conj().T)


def compression(kspace: Host, count: int | None) -> Host:
    """Return the orthonormal rows that mix the coils into their `count` strongest components."""
    coils = len(kspace)
    if coils <= (count or FEWEST_COILS):
        return np.eye(coils)
    flat = kspace.reshape(coils, -1).astype(np.complex128)
    powers, modes = np.linalg.eigh(flat @ flat.conj().T)
    signal = np.cumsum(powers[::-1] - powers[0])  # the weakest holds little but noise
    count = count or max(int(np.searchsorted(signal, KEPT_SIGNAL * signal[-1])) + 1, FEWEST_COILS)
    return modes[:, ::-1][:, :count].conj().T


def _orthonormal(sets: Host) -> Host:
    """Apply Gram-Schmidt to each pixel's maps, in place. Those that are zero stay so."""
    for index, one in enumerate(sets):
        for earlier in sets[:index]:
            one -= earlier * np.sum(earlier.conj() * one, axis=0)
        size = np.linalg.norm(one, axis=0)
        one /= np.where(size > 0, size, 1)
    return sets
