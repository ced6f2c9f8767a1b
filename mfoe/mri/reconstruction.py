"""From an MRI scan to its images."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from mfoe._util.arrays import Array
from mfoe.mri.setup import Setup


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
    apart: bool = False,
    **options: Any,
) -> Array:
    """Do what ``mfoe mri`` does: whiten and compress the coils, find their maps, and solve.

    What was found and corrected goes to the logger ``"mfoe"``, at the level INFO.

    Parameters
    ----------
    scan : array or path
        k-space as ([slices,] coils, height, width) or ([slices,] coils, samples...), or any file
        that the command reads. Samples that are zero, masked or NaN were not taken.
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
    apart : bool
        Solve the phases or repetitions of raw data one by one, and not as a film.
    **options
        `weights`, `noise`, `lam`, `sigma`, `data_range`, `bounds`, `solver`, `tol`, `max_iter`,
        `progress`, `per_slice`, `outliers` and `spacing`, as for `mfoe.solve`.

    Returns
    -------
    array
        The image, after any axes of slices. It is of the same kind as `scan`, and on its device.

    Examples
    --------
    >>> coils = np.array([0.6, 0.8j])[:, None, None] * np.pad(np.ones((12, 12)), 6)
    >>> kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils, (1, 2)), norm="ortho"), (1, 2))
    >>> kspace += np.random.default_rng(0).normal(0, 0.01, (2, 24, 24, 2)) @ [1, 1j]
    >>> print(mfoe.mri.reconstruct(kspace)[12, 12].round(1))
    1.0
    """
    from mfoe.mri import problem  # which imports the readers of files
    from mfoe.tasks.scans import reconstructed

    setup = Setup(
        mask=mask,
        trajectory=trajectory,
        shape=shape,
        maps=maps,
        sets=sets,
        noise_scan=noise_scan,
        coils=coils,
        single_coil=single_coil,
        complex=complex,
        as_is=as_is,
        volume=volume,
        apart=apart,
        outliers=options.get("outliers"),
    )
    return reconstructed(scan, partial(problem.task, setup=setup), **options)
