"""Coil sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker et al. 2014)."""

import math
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfoe._util.arrays import Array, Host, namespace
from mfoe.mri.gaps import live_coils, low_rank_completion
from mfoe.operators.mri.cartesian import MRI
from mfoe.tasks.arrays import to_device_of, to_numpy

# The values that ESPIRiT is commonly run with. A volume's kernel is narrower, to save time.
CALIBRATION, KERNEL, THRESHOLD = 24, {2: 6, 3: 4}, 0.02
LEAST_CALIBRATION = 8
# An eigenvalue of 1 means that there is signal. Cutting at 0.8 leaves a rim around the object.
LEAST_EIGENVALUE = 0.8
# The share of the centre's energy that a second set must hold. Simulated heads give up to 5e-4
# if they touch the rim, and from 3e-4 if they fold. A needless set costs little but time.
LEAST_FOLDED = 3e-4
AT_ONCE = 1 << 24  # entries of the pixels' matrices, on a GPU
POWER_STEPS, POWER_TOL = 4, 1e-3  # the latter is of the residual; the maps themselves err by 1e-2


def estimate_maps(kspace: Array, centre: Host, sets: int | None = 1) -> Array:
    """Return maps of unit norm on the object and zero outside, as (sets, coils, *grid).

    `kspace` is centred, and `centre` is its `calibration`. None is two sets if the object folds.
    """
    centre = centre.astype(np.complex128)
    maps = espirit(centre, kspace, sets or 2, _noise(kspace))
    return maps if sets or folded_share(centre, maps[1]) >= LEAST_FOLDED else maps[:1]


def espirit(centre: Host, kspace: Array, sets: int, noise: float) -> Array:
    """Return (sets, coils, *grid) from a block of `kspace` with noise of this deviation.

    Patches of k-space lie in a subspace. Projecting on it is a convolution, so in the image it is
    one matrix for each pixel, of which the sensitivities are the eigenvectors with eigenvalue 1.
    """
    xp, (coils, *grid), taps = namespace(kspace), kspace.shape, _projection(centre, noise)
    waves = [
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(m) - m // 2) / n)
        for n, m in zip(grid, taps.shape, strict=False)
    ]
    taps, *waves = (to_device_of(values.astype(np.complex64), kspace) for values in (taps, *waves))
    # A processor starts each row from the last. A GPU is better off with many at once.
    step = 1 if xp is np else max(AT_ONCE // (math.prod(grid[1:]) * coils**2), 1)
    leading = xp.zeros((min(step, grid[0]), *grid[1:], coils, 1), dtype=np.complex64)
    maps = xp.zeros((*grid, coils, sets), dtype=np.complex64)
    for first in range(0, grid[0], step):
        matrices = np.tensordot(waves[0][first : first + step], taps, 1)
        for axis, wave in enumerate(waves[1:], start=1):
            matrices = np.moveaxis(np.tensordot(wave, matrices, (1, axis)), 0, axis)
        maps[first : first + step] = _eigenvectors(matrices, leading[: len(matrices)], sets)
    maps = np.moveaxis(maps, (-1, -2), (0, 1))
    return _in_phase(xp.asarray(maps, order="C"), strongest_mix(centre))


def _eigenvectors(matrices: Array, leading: Array, sets: int) -> Array:
    """Return each matrix's first eigenvectors, zeroed unless their values show signal.

    `leading` has the first ones of a neighbouring row, and is updated. Power iteration from there
    settles most pixels. The others, and those that may have a second set, are decomposed.
    """
    found = namespace(matrices).zeros((*matrices.shape[:-1], sets), dtype=np.complex64)
    squares = _squared(matrices)  # the sum of the squared eigenvalues
    lit = squares > LEAST_EIGENVALUE**2
    matrices, vectors = matrices[lit], leading[lit]
    for _ in range(POWER_STEPS):
        vectors = matrices @ vectors
    vectors /= np.sqrt(_squared(vectors) + 1e-30)[:, None, None]
    images = matrices @ vectors
    values = np.sqrt(_squared(images))[:, None, None]
    settled = _squared(images - values * vectors) < POWER_TOL**2
    others = squares[lit] - values.ravel() ** 2
    hard = ~settled | (others > np.minimum(values.ravel(), LEAST_EIGENVALUE) ** 2)
    chosen = found[lit]
    chosen[..., :1] = vectors * (values > LEAST_EIGENVALUE)
    values, modes = np.linalg.eigh(matrices[hard])
    chosen[hard] = (modes * (values[:, None] > LEAST_EIGENVALUE))[..., : -sets - 1 : -1]
    vectors[hard] = modes[..., -1:]
    found[lit], leading[lit] = chosen, vectors
    return found


def _squared(matrices: Array) -> Array:
    flat = matrices.reshape(*matrices.shape[:-2], math.prod(matrices.shape[-2:]))
    return namespace(flat).vecdot(flat, flat).real


def strongest_mix(kspace: Host) -> Host:
    """Return the weights of the coils that gather the most energy."""
    flat = kspace.reshape(len(kspace), -1).astype(np.complex128)
    mix = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    return mix * np.exp(-1j * np.angle(mix[np.abs(mix).argmax()]))


def _in_phase(sets: Array, mix: Host) -> Array:
    """Give each pixel's maps the phase, arbitrary so far, that makes this mix of them real."""
    seen = np.tensordot(to_device_of(mix.conj(), sets), sets, (0, 1))
    return sets * np.exp(-1j * np.angle(seen)).astype(sets.dtype)[:, None]


def folded_share(centre: Host, second: Array) -> float:
    """Return the share of the centre's energy that lies along the second set of maps."""
    if not second.any():
        return 0.0
    images = _blurred(centre, second)
    return float(np.linalg.norm(np.sum(second.conj() * images, 0)) / np.linalg.norm(images)) ** 2


def with_image_phase(sets: Array, centre: Host) -> Array:
    """Move the image's smooth phase into the maps, which leaves x nearly real."""
    seen = np.sum(sets.conj() * _blurred(centre, sets[0]), axis=1, keepdims=True)
    return sets * np.exp(1j * np.angle(seen))


def _blurred(centre: Host, maps: Array) -> Array:
    """Return the coils' images from the centre of k-space alone, up to a factor."""
    taper = reduce(np.multiply.outer, [np.hanning(side + 2)[1:-1] for side in centre.shape[1:]])
    kspace, grid = namespace(maps).zeros(maps.shape, dtype=np.complex64), maps.shape[1:]
    kspace[:, *_block(grid, centre.shape[1:])] = to_device_of(
        centre * taper / np.abs(centre).max(), maps
    )
    return MRI(np.ones(grid, bool)).adjoint(kspace)


def calibration(kspace: Array) -> Host:
    """Return the sampled block that grows from the centre. Holes that would halve it are filled."""
    from scipy.ndimage import uniform_filter

    grid = tuple(min(side, CALIBRATION) for side in kspace.shape[1:])
    centre = to_numpy(kspace[:, *_block(kspace.shape[1:], grid)])
    live, taken = live_coils(centre), np.asarray((np.abs(centre) > 0).any(axis=0))
    holes = (np.isnan(centre) | ~taken) & live.reshape(-1, *(1,) * len(grid))
    # A lone line that is missing leaves 4/5 of its surroundings, and the gaps of a pattern less.
    whole, most = (
        _sampled_block(taken & ~holes.any(axis=0)),
        _sampled_block(taken | (uniform_filter(1.0 * taken, 5) > 0.7)),
    )
    least = [min(LEAST_CALIBRATION, side) for side in grid]
    enough = all(np.greater_equal(whole, least)) and 2 * math.prod(whole) > math.prod(most)
    sides = whole if enough else most
    if any(np.less(sides, least)):
        found, needed = ("x".join(map(str, shape)) for shape in (whole, least))
        raise ValueError(
            f"the fully sampled centre of k-space is {found}, and coil maps need {needed}; "
            "give maps from another scan (--maps on the command line)"
        )
    centre, holes = (a[:, *_block(grid, sides)] for a in (np.nan_to_num(centre), holes))
    return low_rank_completion(centre, holes, _kernel(centre)) if holes.any() else centre


def _sampled_block(sampled: Host) -> tuple[int, ...]:
    """Return the sides of the central block that is all sampled, as it grows a side at a time."""
    sides = (0,) * sampled.ndim
    for axis in CALIBRATION * list(range(sampled.ndim)):
        larger = tuple(side + (other == axis) for other, side in enumerate(sides))
        if larger[axis] <= sampled.shape[axis] and sampled[_block(sampled.shape, larger)].all():
            sides = larger
    return sides


def _kernel(centre: Host) -> int:
    return max(min(KERNEL[centre.ndim - 1] - 1, min(centre.shape[1:]) // 2), 1)


def _block(grid: tuple[int, ...], sides: tuple[int, ...]) -> tuple[slice, ...]:
    starts = [n // 2 - side // 2 for n, side in zip(grid, sides, strict=True)]
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def _noise(kspace: Array) -> float:
    sampled = to_numpy(kspace.any(axis=0))
    return MRI(sampled, np.ones(kspace.shape, np.float32)).estimate_noise(kspace) or 0.0


def _projection(centre: Host, noise: float) -> Host:
    """Return the projection on the patches' subspace as a convolution: (*lags, coils, coils)."""
    coils, rank = len(centre), centre.ndim - 1
    kernel = tuple(max(min(KERNEL[rank], side // 2), 1) for side in centre.shape[1:])
    patches = sliding_window_view(centre, kernel, axis=tuple(range(1, rank + 1)))
    patches = np.moveaxis(patches, 0, -1).reshape(-1, math.prod(kernel) * coils)
    _, strengths, basis = np.linalg.svd(patches, full_matrices=False)
    # Noise alone reaches this high. Kept, it would make every pixel look like several objects.
    edge = noise * math.sqrt(2) * sum(map(math.sqrt, patches.shape))
    # Each place in the kernel resolves one part of the object. The brightest quarter may be a
    # marker or a vessel, beside which the tissue would fall below the threshold.
    typical = strengths[min(math.prod(kernel) // 4, len(strengths) - 1)]
    basis = basis[strengths > np.clip(edge, THRESHOLD * typical, 0.1 * strengths[0])]
    projector = (basis.T @ basis.conj()).reshape(2 * (*kernel, coils)) / math.prod(kernel)
    taps = np.zeros((*(2 * side - 1 for side in kernel), coils, coils), complex)
    for place in np.ndindex(kernel):
        lags = (
            slice(side - 1 - i, 2 * side - 1 - i) for side, i in zip(kernel, place, strict=True)
        )
        taps[*lags] += projector[..., *place, :]
    return taps
