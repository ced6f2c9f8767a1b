"""Preparing an MRI scan: coil maps, and white noise."""

from collections.abc import Callable, Sequence

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.backends.dlpack import on_device_of
from mfoe.mri import gaps, joint
from mfoe.mri import maps as espirit
from mfoe.mri.centring import is_in_corners
from mfoe.mri.coils import compression, mix, scan_whitening
from mfoe.operators import inputs
from mfoe.operators.mri import MRI, NonCartesianMRI
from mfoe.tasks.arrays import adopt_with_nan, in_memory, to_numpy


def estimate_maps(
    kspace: Array,
    points: Array | None = None,
    shape: Sequence[int] | None = None,
    *,
    sets: int = 1,
) -> Array:
    """Estimate the coils' sensitivities from the centre of k-space.

    Parameters
    ----------
    kspace : array
        Centred (coils, height, width) or (coils, slices, height, width), zero, masked or NaN
        where it was not sampled. Its centre must be sampled, but for a few holes: 8 samples a side
        are needed, and 24 are used.
        With `points` it is ``(coils, *points.shape[:-1])``, and the centre may have gaps.
    points, shape : optional
        The trajectory and the image's shape, as `mfoe.operators.NonCartesianMRI` takes them.
    sets : int
        2 for a Cartesian scan of an object that is wider than the field of view. A solve then
        gives an image for each set, and their root sum of squares is the magnitude.

    Returns
    -------
    array
        ``(coils, *shape)``, of unit norm at each pixel; ``(sets, coils, *shape)`` for several
        sets. Cartesian maps are zero where there is no signal. Non-Cartesian ones take on the
        image's smooth phase, so to compare the phases of echoes, use one echo's maps for all.

    Notes
    -----
    Cartesian data go through ESPIRiT [1]_, and any other through nonlinear inversion [2]_.

    References
    ----------
    .. [1] Uecker et al., Magnetic Resonance in Medicine 71, 2014. doi:10.1002/mrm.24751
    .. [2] Uecker et al., Magnetic Resonance in Medicine 60, 2008. doi:10.1002/mrm.21691

    Examples
    --------
    >>> coils = np.array([0.6, 0.8j])[:, None, None] * np.pad(np.ones((12, 12)), 6)
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (1, 2))), (1, 2))
    >>> maps = mfoe.mri.estimate_maps(kspace + 1e-6)  # a zero would count as not sampled
    >>> print(abs(maps[:, 12, 12]).round(2))
    [0.6 0.8]
    """
    with on_device_of(kspace):
        values, restore = _checked(kspace, "kspace")
        return restore(_maps(values, points, shape, inputs.count(sets, "sets")))


def _maps(kspace: Array, points: Array | None, shape: Sequence[int] | None, sets: int) -> Array:
    if (points is None) != (shape is None):
        raise ValueError("points and shape go together; pass both, or neither for Cartesian data")
    if shape is not None:
        op = NonCartesianMRI(points, tuple(shape))
        if kspace.shape[1:] != op.measurement_shape:
            raise ValueError(
                f"kspace has shape {kspace.shape} but points has shape {op.points.shape}; pass "
                f"kspace as (coils, {', '.join(map(str, op.measurement_shape))})"
            )
        if sets > 1:
            raise ValueError("only Cartesian scans fold over; pass sets=1, and a wider shape")
        return joint.estimate_maps(
            gaps.zero_filled(gaps.without_spikes(kspace, op.points)), op.points, op.shape
        )
    if kspace.ndim not in (3, 4) or len(kspace) > max(kspace.shape[-1], 4):
        raise ValueError(
            f"kspace has shape {kspace.shape}; pass (coils, height, width), or "
            "(coils, slices, height, width), or for a trajectory its points and a shape"
        )
    if sets > len(kspace):
        raise ValueError(f"sets is {sets}, but there are {len(kspace)} coils; pass no more sets")
    if is_in_corners(kspace):
        raise ValueError(
            "kspace has its energy in the corners; centre it, as in fftshift(fft2(ifftshift(x)))"
        )
    kspace = gaps.without_spikes(kspace, None)
    maps = espirit.estimate_maps(gaps.zero_filled(kspace), espirit.calibration(kspace), sets)
    return maps[0] if sets == 1 else maps


def whiten(
    kspace: Array,
    noise: Array | None = None,
    *,
    points: Array | None = None,
    shape: Sequence[int] | None = None,
    coils: int | None = None,
) -> Array:
    """Mix the coils so that their noise is independent and alike, at the same mean variance.

    Estimate maps from the result. Maps that you already have go through the same mix with
    ``whiten(maps, noise)``. Without a noise scan, `mfoe.solve` whitens by itself.

    Parameters
    ----------
    kspace : array
        With the coils along its first axis.
    noise : array, optional
        A scan without excitation, (coils, ...). Without one, the noise is taken from what coil
        maps cannot explain, and `kspace` must be as `estimate_maps` takes it. If that noise is
        white, or too weak to tell, the coils stay as they are.
    points, shape : optional
        As for `estimate_maps`. Only needed without a noise scan.
    coils : int, optional
        Then compress to this many virtual coils, the principal components of `kspace`.

    Returns
    -------
    array
        Like `kspace`, but for the number of coils. A gap in one coil becomes a gap in all.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(2, 500, 2)) @ [1, 1j] * [[1], [7]]
    >>> print(noise.std(axis=1).round(), mfoe.mri.whiten(noise, noise).std(axis=1).round())
    [ 1. 10.] [7. 7.]
    """
    with on_device_of(kspace):
        values, restore = _checked(kspace, "kspace")
        count = len(values) if coils is None else inputs.count(coils, "coils")
        matrix: Host | None
        if noise is not None:
            matrix = scan_whitening(to_numpy(_checked(noise, "noise")[0]), len(values))
            clean = gaps.zero_filled(values)
        else:
            maps = _maps(values, points, shape, 1)
            op = None if points is None else NonCartesianMRI(points, maps.shape[1:], maps)
            clean = gaps.zero_filled(gaps.without_spikes(values, None if op is None else op.points))
            matrix = (op or MRI(clean.any(axis=0), maps))._whitening(clean)
        matrix = np.eye(len(values)) if matrix is None else matrix
        mixed = mix(compression(mix(matrix, clean), count) @ matrix, gaps.zero_filled(values))
        mixed = restore(np.where(gaps.missing_samples(values), np.nan, mixed))
        return np.ma.masked_invalid(mixed) if isinstance(kspace, np.ma.MaskedArray) else mixed


def _checked(values: Array, name: str) -> tuple[Array, Callable[[Array], Array]]:
    """Return samples with NaN where there are none, and what gives a result their kind."""
    array, restore = adopt_with_nan(values, name)
    if array.dtype.kind != "c" or array.ndim < 2:
        raise ValueError(
            f"{name} has dtype {array.dtype} and shape {array.shape}; pass complex samples, with "
            "the coils along the first axis"
        )
    array = np.where(np.isfinite(array := in_memory(array)), array, np.nan)
    if not gaps.live_coils(array).any():
        raise ValueError(f"{name} is all zero or masked; pass measured samples")
    return array, restore
