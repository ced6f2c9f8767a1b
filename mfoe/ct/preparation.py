"""Preparing a CT scan: from raw counts to line integrals, and where the rotation axis is."""

from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.ct import axis
from mfoe.ct.counts import Calibration, as_frames, sample_rows
from mfoe.ct.gain import Gain
from mfoe.ct.stripes import evened
from mfoe.operators.ct.tomography import radians
from mfoe.operators.inputs import host_copy

_LEAST_TRANSMISSION = 1e-5  # below one count of a 16-bit detector
_DOUBT = 10  # times the deviation, for a dead detector's borrowed value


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
        Shaped like `counts`, in single precision.
    noise : array
        Likewise, with `return_noise`.

    Notes
    -----
    A ray's variance is about gain / counts, and the detector's gain is estimated from the data.
    A ray that counted nothing is given half a photon. A dead detector takes its neighbour's values.

    Examples
    --------
    >>> flats = np.full(64, 1000)
    >>> counts = np.random.default_rng(0).poisson(flats * np.exp(-1), (90, 64))
    >>> y, noise = mfoe.ct.line_integrals(counts, flats, return_noise=True)
    >>> print(f"{y.mean():.1f} {noise.mean():.2f}")
    1.0 0.05
    """
    counts = _views(counts, "counts")
    shape, counts = counts.shape, counts.astype(np.float32).reshape(_with_rows(counts))
    flats = as_frames(flats, shape[1:], "flats")
    darks = None if darks is None else as_frames(darks, shape[1:], "darks")
    positions = np.zeros(len(flats)) if flat_positions is None else flat_positions
    if (positions := host_copy(positions, "flat_positions")).shape != (len(flats),):
        raise ValueError(
            f"flat_positions has shape {positions.shape}, but there are {len(flats)} flats; "
            "pass for each the number of views before it"
        )
    detector = Calibration.of(flats, darks, positions)
    signal, beam = detector.mended(counts - detector.dark), detector.mended(detector.beam(counts))
    rows = sample_rows(counts)
    sample = np.asarray(signal[:, rows]), np.asarray(beam[..., rows, :])
    frames = flats[:, rows], None if darks is None else darks[:, rows]
    gain = Gain.estimate(*sample, *frames)

    least = _LEAST_TRANSMISSION * beam
    starved = np.minimum(np.maximum(least, gain.per_photon / 2), beam)
    y = -np.log(np.where(signal > least, signal, starved) / beam)
    y = y if keep_stripes else evened(y)
    if not return_noise:
        return y.reshape(shape)
    noise = gain.deviations(signal) * np.where(detector.dead, _DOUBT, 1).astype(np.float32)
    return y.reshape(shape), noise.reshape(shape)


def find_axis(y: Array, angles: Array, *, fan: bool = False) -> float:
    """Return the detector, counted from 0, on which the rotation axis falls.

    An operator's ``offset`` is this less ``(detectors - 1) / 2``.

    Parameters
    ----------
    y : array
        Line integrals, of shape (angles, detectors) or (angles, rows, detectors).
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
    y, angles = _views(y, "y"), radians(angles)
    if len(angles) != len(y):
        raise ValueError(
            f"y has shape {y.shape}, but there are {len(angles)} angles; put the views first"
        )
    y = y.reshape(_with_rows(y))
    rows = np.asarray(y[:, sample_rows(y)])
    return axis.find_axis(rows.mean(axis=1, dtype=np.float64), angles, fan)


def _views(values: Array, name: str) -> Array:
    values = values if hasattr(values, "rechunk") else np.asarray(values)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {values.dtype}; pass an array of real numbers")
    if values.ndim not in (2, 3) or values.size == 0 or values.shape[-1] < 3:
        raise ValueError(
            f"{name} has shape {values.shape}; pass (angles, detectors) or (angles, rows, "
            "detectors), with at least 3 detectors"
        )
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity; pass finite numbers")
    return values


def _with_rows(views: Array) -> tuple[int, ...]:
    return views.shape[0], *(1, *views.shape[1:])[-2:]
