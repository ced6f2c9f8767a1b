"""Coil sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker et al. 2014)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfoe._util.arrays import Host

# The values that ESPIRiT is commonly run with.
CALIBRATION, KERNEL, THRESHOLD = 24, 6, 0.02
LEAST_CALIBRATION = 8
# An eigenvalue of 1 means that there is signal. Cutting at 0.8 leaves a rim around the object.
LEAST_EIGENVALUE = 0.8


def estimate_maps(kspace: Host) -> Host:
    """Return maps of unit norm on the object and zero outside, from centred (coils, rows, columns).

    Patches of k-space lie in a subspace. Projecting on it is a convolution, so in the image it is
    one matrix for each pixel, of which the sensitivities are the eigenvector with eigenvalue 1.
    """
    coils, height, width = kspace.shape
    centre = _calibration(kspace).astype(np.complex128)
    kernel = min(KERNEL, min(centre.shape[1:]) // 2)
    patches = sliding_window_view(centre, (kernel, kernel), axis=(1, 2))
    patches = np.moveaxis(patches, 0, 2).reshape(-1, coils * kernel**2)
    _, strengths, basis = np.linalg.svd(patches, full_matrices=False)
    basis = basis[strengths > THRESHOLD * strengths[0]]
    projector = (basis.T @ basis.conj()).reshape(2 * (coils, kernel, kernel))

    taps = np.zeros((2 * kernel - 1, 2 * kernel - 1, coils, coils), complex)
    for i, j in np.ndindex(kernel, kernel):
        shifted = taps[kernel - 1 - i :, kernel - 1 - j :][:kernel, :kernel]
        shifted += projector[..., i, j].transpose(1, 2, 0, 3) / kernel**2
    down, across = (
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(1 - kernel, kernel)) / n)
        for n in (height, width)
    )
    # An eigenvector's phase is arbitrary. That of the strongest mix of the coils is smooth.
    mix = np.linalg.svd(centre.reshape(coils, -1), full_matrices=False)[0][:, 0]
    maps = np.empty(kspace.shape, np.complex64)
    for row in range(height):
        values, vectors = np.linalg.eigh(np.tensordot(across, np.tensordot(down[row], taps, 1), 1))
        phase = np.exp(-1j * np.angle(vectors[..., -1] @ mix.conj()))
        maps[:, row] = vectors[..., -1].T * phase * (values[:, -1] > LEAST_EIGENVALUE)
    return maps


def _calibration(kspace: Host) -> Host:
    """Return the fully sampled block that grows from the centre, a side at a time."""
    sampled = np.asarray(kspace.any(axis=0))
    sides = [0, 0]

    def block(sides: list[int]) -> tuple[slice, ...]:
        starts = [n // 2 - side // 2 for n, side in zip(sampled.shape, sides, strict=True)]
        return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))

    for axis in CALIBRATION * [0, 1]:
        larger = [side + (other == axis) for other, side in enumerate(sides)]
        if larger[axis] <= sampled.shape[axis] and sampled[block(larger)].all():
            sides = larger
    if min(sides) < LEAST_CALIBRATION:
        raise ValueError(
            f"the fully sampled centre of k-space is {sides[0]}x{sides[1]}, and coil maps need "
            f"{LEAST_CALIBRATION}x{LEAST_CALIBRATION}; give them with --maps"
        )
    return kspace[:, *block(sides)]
