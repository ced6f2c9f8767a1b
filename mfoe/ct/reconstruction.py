"""From a CT scan to its slices."""

from functools import partial
from typing import Any, Literal

from mfoe._util.arrays import Array
from mfoe.ct.setup import Setup


def reconstruct(
    scan: Any,
    *,
    angles: Any = None,
    angle_step: float | None = None,
    angle_unit: Literal["degrees", "radians"] | None = None,
    flats: Any = None,
    darks: Any = None,
    mask: Any = None,
    air: float | None = None,
    center: float | None = None,
    rows: slice | None = None,
    size: int | None = None,
    width: int | None = None,
    pitch: float | None = None,
    source_to_axis: float | None = None,
    source_to_detector: float | None = None,
    center_row: float | None = None,
    fans: bool = False,
    keep_stripes: bool = False,
    as_is: bool = False,
    volume: bool = False,
    **options: Any,
) -> Array:
    """Do what ``mfoe ct`` does: calibrate a scan, correct what it can, and solve.

    What was found and corrected goes to the logger ``"mfoe"``, at the level INFO.

    Parameters
    ----------
    scan : array or path
        Counts or line integrals, as (angles, detectors) or (angles, rows, detectors), or any file
        or folder that the command reads. What is masked or NaN was not measured.
    angles : array or path, optional
        One for each view. By default they are the file's, or evenly spaced.
    angle_step : float, optional
        In place of `angles`: the degrees between views.
    angle_unit : {"degrees", "radians"}, optional
        That of `angles`. By default the data tell.
    flats, darks : array or path, optional
        Frames without the object, and without the beam.
    mask : array or path, optional
        Not zero where the scan is measured. It has the shape of a view, or of the scan.
    air : float, optional
        In place of `flats`: what a ray through air counts. By default it is found.
    center, center_row : float, optional
        The detector on which the rotation axis falls, which is found by default, and the row in
        line with a cone's source, by default the middle one.
    rows : slice, optional
        The detector's rows to reconstruct.
    size, width : int, optional
        The pixels across the detector's field, and the width of the result in detectors.
    pitch, source_to_axis, source_to_detector : float, optional
        The distance between detectors, and for a fan or a cone those from the source, in mm.
    fans : bool
        Take each row for a fan of its own, and not for a part of a cone.
    keep_stripes : bool
        Do not even out the detectors of counts.
    as_is : bool
        Do not look for stuck detectors, blocked views, a tilted or horizontal axis, a drifting
        source, beam hardening or metal.
    volume : bool
        Solve the slices of parallel rays or of fans together.
    **options
        `weights`, `noise`, `lam`, `sigma`, `data_range`, `bounds`, `solver`, `tol`, `max_iter`,
        `progress`, `per_slice`, `outliers` and `spacing`, as for `mfoe.solve`.

    Returns
    -------
    array
        The attenuation per mm, or without a pitch per detector, as ([slices,] height, width).
        It is of the same kind as `scan`, and on its device.

    Examples
    --------
    >>> square, angles = np.pad(np.full((12, 12), 0.05), 10), np.arange(40) * np.pi / 40
    >>> y = mfoe.operators.ParallelBeam(square.shape, angles, 32).forward(square)
    >>> counts = np.random.default_rng(0).poisson(20_000 * np.exp(-y))
    >>> print(f"{mfoe.ct.reconstruct(counts, angles=angles)[16, 16]:.2f}")
    0.05
    """
    from mfoe.ct import problem  # which imports the readers of files
    from mfoe.tasks.scans import reconstructed

    setup = Setup(
        angles=angles,
        angle_step=angle_step,
        angle_unit=angle_unit,
        flats=flats,
        darks=darks,
        mask=mask,
        air=air,
        center=center,
        rows=rows,
        size=size,
        width=width,
        pitch=pitch,
        source_to_axis=source_to_axis,
        source_to_detector=source_to_detector,
        center_row=center_row,
        fans=fans,
        keep_stripes=keep_stripes,
        as_is=as_is,
        volume=volume,
        noise=options.get("noise"),
        outliers=options.get("outliers"),
    )
    return reconstructed(scan, partial(problem.task, setup=setup), **options)
