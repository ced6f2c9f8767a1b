"""Why an image does not explain its measurements, from where and how they differ.

It runs only once a check has failed, on copies on the host.
"""

import math
from collections.abc import Iterator

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators import Operator
from mfoe.operators.inputs import host_copy

FEW, MOST = 0.1, 0.6  # the misfit is in a few lines if this share of them holds this share of it
SHIFT = 0.7  # detectors, by which the views' centres of mass may miss
ALIKE = 0.25  # of the spread of the rows' sums, that of the columns' in a transposed sinogram
NARROW_ARC = 20  # the condition of fitting a point's path, over about 90 degrees
TRANSPOSED = "each column has much the same sum, as a view does; give a row for each view"


def likely_cause(op: Operator, y: Host, residual: Host, noise: float, overshoots: bool) -> str:
    """Name what the data point to. Arrays have a first axis of channels.

    `residual` is in units of the `noise`, and is zero where nothing is measured.
    """
    found = next(_evidence(op, y, residual, noise, overshoots), None)
    return found or f"The data point to no one cause; the usual ones are that {op.likely_faults()}"


def looks_transposed(sinogram: Host) -> bool:
    """Each view holds the whole object, so views have like sums, and detectors do not."""
    sums = (sinogram.mean(axis=axis, dtype=float) for axis in (0, 1))
    of_columns, of_rows = (np.ptp(np.quantile(each, [0.1, 0.9])) for each in sums)
    return bool(of_columns < ALIKE * of_rows)


def _evidence(op: Operator, y: Host, residual: Host, noise: float, rings: bool) -> Iterator[str]:
    kind, power = op.measurement_kind(), np.abs(residual) ** 2
    if kind == "k-space" and np.mean(y[power > 0] == 0) > 0.02:
        yield "The mask marks samples that are zero in y; mark only those that were taken"
    if kind == "projections":
        yield from _geometry(op, y[0].real)
    if (shown := op.estimate_noise(y[0]) or 0) > 2 * noise:
        yield f"y shows noise of {shown:.3g}, but noise is {noise:.3g}; raise it, or leave it out"
    if kind == "image":
        down, across = (slice(n := math.ceil(FEW * side / 2), side - n) for side in y.shape[-2:])
        if power[..., down, across].sum() < (1 - MOST) * power.sum():
            yield "The misfit lies along the frame, so the boundary is not the one that was stated"
    if kind in ("image", "projections"):
        yield from _lines(power)
    if op.impulse_response() is not None:
        narrower = "y has detail that this PSF would have removed, so the PSF is too wide"
        yield narrower if rings else "The PSF is not that of this image, or not all over it"
    if op._has_coils() and np.corrcoef(power.ravel() ** 0.5, np.abs(y).ravel())[0, 1] > 0.3:
        yield "The misfit follows the signal, so the coil maps do not fit this scan"


def _lines(power: Host) -> Iterator[str]:
    """Tell of a few rows, views or detectors that hold most of the misfit."""
    for axis in range(1, power.ndim):
        each = power.sum(axis=tuple(a for a in range(power.ndim) if a != axis))
        worst = np.argsort(-each)[: int(FEW * len(each))]
        if (enough := np.cumsum(each[worst]) > MOST * each.sum()).any():
            places = ", ".join(map(str, sorted(worst[: min(enough.argmax() + 1, 8)])))
            yield f"Most of the misfit lies at {places} along axis {axis - 1} of y; mask those"


def _geometry(op: Operator, y: Host) -> Iterator[str]:
    """Test a scan's geometry: the views' centres of mass must follow the path of one point."""

    def centres(views: Host) -> Host:
        profiles = views.reshape(len(views), -1, views.shape[-1]).sum(axis=1)
        return np.asarray(profiles @ np.arange(views.shape[-1]) / (profiles.sum(axis=1) + 1e-30))

    def of_point(down: float, across: float) -> Host:
        rows, columns = (np.linspace(-1, 1, side) for side in op.shape[-2:])
        blob = np.exp(-50 * np.add.outer((rows - down) ** 2, (columns - across) ** 2))
        seen = op.forward(op._probe(np.broadcast_to(blob, op.shape).astype(np.float32)))
        return centres(host_copy(seen, "y"))

    if op._slices() or len(y) < 8:
        return
    if y.ndim == 2 and looks_transposed(y):
        yield f"In y, {TRANSPOSED}"
    if np.abs(y[..., [0, -1]]).mean() > 0.2 * np.abs(y).mean():
        yield "The views do not end at zero, so the object is wider than the detector"
    middle = of_point(0, 0)
    basis = np.column_stack([middle * 0 + 1, of_point(0.3, 0) - middle, of_point(0, 0.3) - middle])
    moves = centres(y) - middle
    fit = np.linalg.lstsq(basis, moves)[0]
    if np.std(moves - basis @ fit) > max(0.4 * np.std(moves), SHIFT / 2):
        yield "The object does not turn as the angles say; check their order and their unit"
    # Over a narrow arc, a wrong step passes for a shift.
    if np.linalg.cond(basis / np.linalg.norm(basis, axis=0)) > NARROW_ARC:
        yield "The angles span far less than half a turn; check their step and their unit"
    if abs(fit[0]) > SHIFT:
        yield f"The rotation axis seems to lie {fit[0]:+.1f} detectors from the one that is used"
