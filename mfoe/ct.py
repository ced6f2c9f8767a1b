"""From a CT scan to its slices, or to line integrals and the rotation axis."""

from typing import Any, Literal

from mfoe._util.arrays import Host
from mfoe.operators import inputs
from mfoe.operators.ct.preparation import find_axis, line_integrals

__all__ = ["find_axis", "line_integrals", "reconstruct"]


def reconstruct(
    scan: Any,
    *,
    angles: Any = None,
    angle_step: float | None = None,
    angle_unit: Literal["degrees", "radians"] | None = None,
    flats: Any = None,
    darks: Any = None,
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
) -> Host:
    """Do what ``mfoe ct`` does: calibrate a scan, correct what it can, and solve.

    What was found and corrected goes to the logger ``"mfoe"``, at the level INFO.

    Parameters
    ----------
    scan : array or path
        Counts or line integrals, as (angles, detectors) or (angles, rows, detectors), or any file
        or folder that the command reads.
    angles : array or path, optional
        One for each view. By default they are the file's, or evenly spaced.
    angle_step : float, optional
        In place of `angles`: the degrees between views.
    angle_unit : {"degrees", "radians"}, optional
        That of `angles`. By default the data tell.
    flats, darks : array or path, optional
        Frames without the object, and without the beam.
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
        Do not look for a tilted or horizontal axis, a drifting source, beam hardening or metal.
    volume : bool
        Solve the slices of parallel rays or of fans together.
    **options
        `weights`, `noise`, `lam`, `sigma`, `data_range`, `bounds`, `solver`, `tol`, `max_iter`,
        `progress`, `per_slice`, `outliers` and `spacing`, as for `mfoe.solve`.

    Returns
    -------
    ndarray
        The attenuation per mm, or without a pitch per detector, as ([slices,] height, width).

    Examples
    --------
    >>> square, angles = np.pad(np.full((12, 12), 0.05), 10), np.arange(40) * np.pi / 40
    >>> y = mfoe.operators.ParallelBeam(square.shape, angles, 32).forward(square)
    >>> counts = np.random.default_rng(0).poisson(20_000 * np.exp(-y))
    >>> print(f"{mfoe.ct.reconstruct(counts, angles=angles)[16, 16]:.2f}")
    0.05
    """
    from mfoe.tasks import solving, task
    from mfoe.tasks.ct import problem

    if angles is not None and angle_step is not None:
        raise ValueError("angles and angle_step say the same; pass one or the other")
    if angle_unit not in (None, "degrees", "radians"):
        raise ValueError(f"angle_unit is {angle_unit!r}; pass 'degrees' or 'radians'")
    if rows is not None and not (isinstance(rows, slice) and rows.step in (None, 1)):
        raise ValueError(f"rows is {rows!r}; pass neighbouring rows, as in slice(10, 20)")

    def checked(check: Any, **values: Any) -> dict[str, Any]:
        return {name: None if v is None else check(v, name) for name, v in values.items()}

    def number(value: Any, name: str) -> float:
        return float(inputs.host_copy(value, name))

    distances = {"source_to_axis": source_to_axis, "source_to_detector": source_to_detector}
    described = {
        **checked(task.InMemory.of, angles=angles, flats=flats, darks=darks),
        **checked(inputs.length, air=air, pitch=pitch, **distances),
        **checked(inputs.count, size=size, width=width),
        **checked(number, angle_step=angle_step, center=center, center_row=center_row),
        **{"angle_unit": angle_unit, "rows": rows, "fans": fans, "volume": volume},
        **{"keep_stripes": keep_stripes, "as_is": as_is},
    }
    return solving.from_python(problem.task, scan, described, options)
