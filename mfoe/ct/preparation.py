"""Preparing a CT scan: from raw counts to line integrals, and where the rotation axis is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.backends.dlpack import on_device_of
from mfoe.ct import axis
from mfoe.ct.counts import as_frames, with_nan
from mfoe.ct.gaps import sample_rows
from mfoe.ct.readings import Readings, seen_views
from mfoe.ct.stripes import destripe_views
from mfoe.operators.ct.tomography import radians
from mfoe.operators.inputs import host_copy
from mfoe.tasks.arrays import adopt_with_nan, to_numpy


def line_integrals(
    counts: Array,
    flats: Array,
    darks: Array | None = None,
    *,
    flat_positions: Array | None = None,
    keep_stripes: bool = False,
    return_noise: bool = False,
) -> Any:
    """Turn a detector's raw counts into line integrals, -log((counts - dark) / (flat - dark)).

    Parameters
    ----------
    counts : array
        Of shape (angles, detectors) or (angles, rows, detectors). A Dask array stays lazy.
        What is masked or NaN was not measured.
    flats, darks : array
        One frame or several, without the object and without the beam.
    flat_positions : array, optional
        For each flat, how many views were taken before it. The beam is then interpolated from one
        series of flats to the next. By default, all of them are averaged.
    keep_stripes : bool
        Leave the small offset that the flats leave in each detector, which becomes a ring. It is
        always left where there are fewer than 60 views.
    return_noise : bool
        Also return each ray's standard deviation, for the ``noise`` of `mfoe.solve`.

    Returns
    -------
    y : array
        Of the kind and shape of `counts`, and with its gaps, in single precision.
    noise : array
        Likewise, with `return_noise`. It is infinite where nothing is measured.

    Notes
    -----
    A ray's variance is about gain / counts, and the detector's gain is estimated from the data.
    A ray that counted nothing is given half a photon. Zingers, blocked views, and dead, stuck or
    blocked detectors are interpolated from their neighbours, and get an infinite deviation.

    Examples
    --------
    >>> flats = np.full(64, 1000)
    >>> counts = np.random.default_rng(0).poisson(flats * np.exp(-1), (90, 64))
    >>> y, noise = mfoe.ct.line_integrals(counts, flats, return_noise=True)
    >>> print(f"{y.mean():.1f} {noise.mean():.2f}")
    1.0 0.05
    """
    with on_device_of(counts):
        values, shape, restore = _views(counts, "counts")
        flats = as_frames(adopt_with_nan(flats, "flats")[0], shape[1:], "flats")
        darks = (
            None
            if darks is None
            else as_frames(adopt_with_nan(darks, "darks")[0], shape[1:], "darks")
        )
        positions = np.zeros(len(flats)) if flat_positions is None else flat_positions
        if (positions := host_copy(positions, "flat_positions")).shape != (len(flats),):
            raise ValueError(
                f"flat_positions has shape {positions.shape}, but there are {len(flats)} flats; "
                "pass for each the number of views before it"
            )
        views = Readings.of(values).as_counts(flats, darks, positions)
        y: Array = (views if keep_stripes else destripe_views(views)).y
        y = restore(np.reshape(np.where(np.isnan(values), values, y), shape))
        y = np.ma.masked_invalid(y) if isinstance(counts, np.ma.MaskedArray) else y
        return (y, restore(views.deviations.reshape(shape))) if return_noise else y


def find_axis(y: Array, angles: Array, *, fan: bool = False) -> float:
    """Return the detector, counted from 0, on which the rotation axis falls.

    An operator's ``offset`` is this less ``(detectors - 1) / 2``.

    Parameters
    ----------
    y : array
        Line integrals, of shape (angles, detectors) or (angles, rows, detectors). What is masked
        or NaN was not measured.
    angles : array
        One for each view, in radians.
    fan : bool
        Whether the rays spread from a source, as in a fan or a cone.

    Warns
    -----
    RuntimeWarning
        If the data do not tell. The middle of the detector is then returned.

    Notes
    -----
    Opposite views are mirror images about the axis. That finds it in half a turn of parallel rays
    or a full turn of a fan, even if the object is wider than the detector. In a shorter scan the
    centre of mass finds it, for which the whole object must be in view.

    Examples
    --------
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> angles = np.arange(60) * np.pi / 60
    >>> y = mfoe.operators.ParallelBeam(square.shape, angles, 49, offset=3).forward(square)
    >>> round(mfoe.ct.find_axis(y, angles))
    27
    """
    with on_device_of(y):
        (values, shape, _), angles = _views(y, "y"), radians(angles)
        if len(angles) != len(values):
            raise ValueError(
                f"y has shape {shape}, but there are {len(angles)} angles; put the views first"
            )
        readings = Readings.of(to_numpy(values[:, sample_rows(values)]))
    sample = readings.as_line_integrals(readings.values)
    seen = seen_views(sample)
    return axis.find_axis(sample.each(lambda values: values[seen]), angles[seen], fan)


def _views(given: Array, name: str) -> tuple[Array, tuple[int, ...], Callable[[Array], Array]]:
    """Return (views, rows, detectors), the shape that they had, and what gives back their kind."""
    values, restore = adopt_with_nan(given, name)
    if values.dtype.kind == "c":
        raise TypeError(f"{name} has dtype {values.dtype}; pass an array of real numbers")
    if values.ndim not in (2, 3) or values.size == 0 or values.shape[-1] < 3:
        raise ValueError(
            f"{name} has shape {values.shape}; pass (angles, detectors) or (angles, rows, "
            "detectors), with at least 3 detectors"
        )
    return with_nan(values if values.ndim == 3 else values[:, None]), values.shape, restore
