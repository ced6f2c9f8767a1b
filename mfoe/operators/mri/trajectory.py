"""The units of a trajectory, which every package chooses differently."""

import math
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.inputs import host_copy

# The corner of a rotated blade reaches 0.71 cycles a pixel.
MOST_CYCLES = 0.75
PER_PIXEL, PER_FIELD = "cycles a pixel", "cycles a field of view"
# Beyond these, a size that was read off a trajectory means that its unit is another.
LEAST_MATRIX, MOST_PIXELS_A_SAMPLE = 16, 100
# Samples with this many times the median power are signal, and so many of them show where it is.
STRONG, LEAST_STRONG = 30, 10


def checked_points(points: Any, shape: tuple[int, ...]) -> Host:
    """Return points in cycles a pixel, or say what else they look like."""
    points = host_copy(points, "points", real=False)
    if points.dtype.kind == "c":
        raise TypeError(
            "points is complex; for kx + i ky pass np.stack([k.real, k.imag], axis=-1), in the "
            "order of the image's axes, and for BART's pass the real part"
        )
    if points.ndim < 2 or points.shape[-1] != len(shape) or points.size == 0:
        first = points.ndim > 1 and len(points) == len(shape)
        remedy = "np.moveaxis(points, 0, -1)" if first else f"an array of (..., {len(shape)})"
        raise ValueError(f"points has shape {points.shape} but the image is {shape}; pass {remedy}")
    if (reach := np.abs(points).max()) > MOST_CYCLES:
        unit, divisor = recognise_unit(points, shape) or (None, None)
        if unit is None:
            remedy = "multiply cycles a metre, say, by the pixel's size in metres"
        else:
            spelled = f"np.array({shape})" if unit == PER_FIELD else f"{divisor:.6g}"
            remedy = f"they look like {unit}, so divide them by {spelled}"
        raise ValueError(
            f"points reach {reach:.4g}, but must be in cycles a pixel, from -0.5 to 0.5; {remedy}"
        )
    return host_copy(points.astype(np.float64), "points")


def recognise_unit(points: Host, shape: tuple[int, ...] | None) -> tuple[str, Any] | None:
    """Return the unit in which the points reach the edge of k-space, and its divisor; or None."""
    reach = np.abs(points).reshape(-1, points.shape[-1]).max(axis=0)
    if 0.2 < reach.max() <= MOST_CYCLES:
        return PER_PIXEL, 1.0
    if 0.9 < reach.max() < 1.1:
        return "half cycles a pixel", 2.0
    if 0.85 < reach.max() / math.pi < 1.1:
        return "radians a pixel", 2 * math.pi
    if shape is not None and 0.35 < (reach / shape).max() < 0.55:
        return PER_FIELD, np.array(shape)
    return None


def reaches_edge(reach: Host) -> bool:
    """Tell whether points that reach so far along each axis, in cycles a pixel, end at the edge."""
    return bool(reach.min() > 0.35 and reach.max() < 0.55)


def peaks_at_centre(kspace: Host, points: Host) -> bool:
    """Tell whether the strongest samples of (coils, *samples) lie near the centre, as they do."""
    power = np.sum(np.abs(kspace).astype(np.float64) ** 2, axis=0).ravel()
    radius = np.linalg.norm(points, axis=-1).ravel()[power > 0]
    power = power[power > 0]
    strong = power > STRONG * np.median(power) if power.size else power > 0
    if strong.sum() < LEAST_STRONG:  # a point, or noise
        return True
    strongest = np.argsort(power)[-max(LEAST_STRONG, strong.sum() // 10) :]
    return bool(np.median(radius[strongest]) < np.quantile(radius, 0.25))


def matrix_size(points: Host) -> tuple[int, ...]:
    """Return the smallest even shape that holds points in cycles a field of view."""
    reach = np.abs(points).reshape(-1, points.shape[-1]).max(axis=0)
    # A few spokes need not include one along each axis.
    radius = np.linalg.norm(points, axis=-1).max()
    reach = np.where((reach > 0.9 * reach.max()) & (radius < 1.1 * reach.max()), radius, reach)
    return tuple(max(2 * math.ceil(side - 0.01), 2) for side in reach)


def in_cycles(
    points: Host, shape: tuple[int, ...] | None, per_field: bool = False
) -> tuple[Host, tuple[int, ...], str]:
    """Return points of any unit in cycles a pixel, the image's shape, and the unit they had.

    `per_field` says that their format counts in cycles a field of view.
    """
    reach, samples = float(np.abs(points).max()), points.size // points.shape[-1]
    if shape is None and reach >= LEAST_MATRIX / 2:
        shape = matrix_size(points)
        if math.prod(shape) <= MOST_PIXELS_A_SAMPLE * samples:
            return points / shape, shape, PER_FIELD
        shape = None
    sides = np.abs(points).reshape(-1, points.shape[-1]).max(axis=0)
    if shape and reaches_edge(sides / shape[::-1]) and not reaches_edge(sides / shape):
        raise ValueError(
            f"the trajectory spans {'x'.join(map(str, matrix_size(points)))} pixels, which is the "
            "image's shape backwards; give its sides in the order of the trajectory's coordinates"
        )
    found = recognise_unit(points, shape)
    if shape and per_field and reach >= LEAST_MATRIX / 2 and (np.abs(points) <= shape).all():
        found = PER_FIELD, np.array(shape)
    if found is None or np.abs(points / found[1]).max() > MOST_CYCLES:
        raise ValueError(
            f"the trajectory reaches {reach:.4g}, which is the edge of k-space in no known unit; "
            "scale it to cycles a pixel (0.5), radians a pixel (3.14), or cycles a field of view "
            "(half the image's side)"
        )
    if shape is None:
        raise ValueError(
            f"the trajectory is in {found[0]}, which does not tell the image's size; "
            "give its shape, as with --shape 256 256 on the command line"
        )
    return points / found[1], shape, found[0]
