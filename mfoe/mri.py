"""From an MRI scan to an image, or to coil maps and white noise. Results are NumPy arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.operators import inputs
from mfoe.operators.mri import MRI, NonCartesianMRI, joint, shifts
from mfoe.operators.mri import maps as espirit
from mfoe.operators.mri.coils import compression, mix, scan_whitening

__all__ = ["estimate_maps", "reconstruct", "whiten"]


def reconstruct(
    scan: Any,
    *,
    mask: Any = None,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    maps: Any = None,
    sets: int | None = None,
    noise_scan: Any = None,
    coils: int | None = None,
    single_coil: bool = False,
    complex: bool = False,
    as_is: bool = False,
    volume: bool = False,
    **options: Any,
) -> Host:
    """Do what ``mfoe mri`` does: whiten and compress the coils, find their maps, and solve.

    What was found and corrected goes to the logger ``"mfoe"``, at the level INFO.

    Parameters
    ----------
    scan : array or path
        k-space as ([slices,] coils, height, width) or ([slices,] coils, samples...), or any file
        that the command reads. Samples that are zero were not taken.
    mask, trajectory, maps, noise_scan : array or path, optional
        What was sampled; the points of a non-Cartesian scan, as (samples..., ndim) in any usual
        unit; the coils' sensitivities; and their noise alone. By default the data tell.
    shape : tuple of int, optional
        That of a trajectory's image.
    sets, coils : int, optional
        The number of sets of maps, and of the coils to compress to. Chosen by default.
    single_coil : bool
        Whether the scan has no axis of coils.
    complex : bool
        Return the complex image, and not its magnitude.
    as_is : bool
        Do not correct a trajectory for gradient delays.
    volume : bool
        Solve the slices together.
    **options
        `weights`, `noise`, `lam`, `sigma`, `data_range`, `bounds`, `solver`, `tol`, `max_iter`,
        `progress`, `per_slice`, `outliers` and `spacing`, as for `mfoe.solve`.

    Returns
    -------
    ndarray
        The image, after any axes of slices.

    Examples
    --------
    >>> coils = np.array([0.6, 0.8j])[:, None, None] * np.pad(np.ones((12, 12)), 6)
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (1, 2)), norm="ortho"), (1, 2))
    >>> kspace += np.random.default_rng(0).normal(0, 0.01, (2, 24, 24, 2)) @ [1, 1j]
    >>> print(mfoe.mri.reconstruct(kspace)[12, 12].round(1))
    1.0
    """
    from mfoe.tasks import solving, task
    from mfoe.tasks.mri import problem

    arrays = {"mask": mask, "trajectory": trajectory, "maps": maps, "noise_scan": noise_scan}
    described: dict[str, Any] = {name: task.InMemory.of(a, name) for name, a in arrays.items()}
    if sets not in (None, 1, 2):
        raise ValueError(f"sets is {sets!r}; pass 1, 2, or None to have it chosen")
    described |= {
        "shape": None if shape is None else [inputs.count(side, "shape") for side in shape],
        "sets": sets,
        "coils": None if coils is None else inputs.count(coils, "coils"),
        "single_coil": single_coil,
        "complex": complex,
        "as_is": as_is,
        "volume": volume,
    }
    return solving.from_python(problem.task, scan, described, options)


def estimate_maps(
    kspace: Array,
    points: Array | None = None,
    shape: Sequence[int] | None = None,
    *,
    sets: int = 1,
) -> Host:
    """Estimate the coils' sensitivities from the centre of k-space.

    Parameters
    ----------
    kspace : array
        Centred (coils, height, width) or (coils, slices, height, width), zero where it was not
        sampled. Its centre must be fully sampled: 8 samples a side are needed, and 24 are used.
        With `points` it is ``(coils, *points.shape[:-1])``, and the centre may have gaps.
    points, shape : optional
        The trajectory and the image's shape, as `mfoe.operators.NonCartesianMRI` takes them.
    sets : int
        2 for a Cartesian scan of an object that is wider than the field of view.

    Returns
    -------
    ndarray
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
    kspace, sets = _checked(kspace, "kspace"), inputs.count(sets, "sets")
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
        return joint.estimate_maps(kspace, op.points, op.shape)
    if kspace.ndim not in (3, 4) or len(kspace) > max(kspace.shape[-1], 4):
        raise ValueError(
            f"kspace has shape {kspace.shape}; pass (coils, height, width), or "
            "(coils, slices, height, width), or for a trajectory its points and a shape"
        )
    if sets > len(kspace):
        raise ValueError(f"sets is {sets}, but there are {len(kspace)} coils; pass no more sets")
    if shifts.is_in_corners(kspace):
        raise ValueError(
            "kspace has its energy in the corners; centre it, as in fftshift(fft2(ifftshift(x)))"
        )
    return espirit.estimate_maps(kspace, sets)


def whiten(
    kspace: Array,
    noise: Array | None = None,
    *,
    points: Array | None = None,
    shape: Sequence[int] | None = None,
    coils: int | None = None,
) -> Host:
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
    ndarray
        Shaped like `kspace`, but for the number of coils.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(2, 500, 2)) @ [1, 1j] * [[1], [7]]
    >>> print(noise.std(axis=1).round(), mfoe.mri.whiten(noise, noise).std(axis=1).round())
    [ 1. 10.] [7. 7.]
    """
    kspace = _checked(kspace, "kspace")
    count = len(kspace) if coils is None else inputs.count(coils, "coils")
    matrix: Host | None
    if noise is not None:
        matrix = scan_whitening(_checked(noise, "noise"), len(kspace))
    else:
        maps = estimate_maps(kspace, points, shape)
        if points is None:
            matrix = MRI(kspace.any(axis=0), maps)._whitening(kspace)
        else:
            matrix = NonCartesianMRI(points, maps.shape[1:], maps)._whitening(kspace)
    kspace = kspace if matrix is None else mix(matrix, kspace)
    return mix(compression(kspace, count), kspace)


def _checked(values: Array, name: str) -> Host:
    array = inputs.host_copy(values, name, real=False)
    if array.dtype.kind != "c" or array.ndim < 2:
        raise ValueError(
            f"{name} has dtype {array.dtype} and shape {array.shape}; pass complex samples, with "
            "the coils along the first axis"
        )
    if not np.any(array):
        raise ValueError(f"{name} is all zero; pass measured samples")
    return array
