"""A phantom of ellipsoids, and its exact line integrals in a cone beam."""

import itertools
from typing import Any

import numpy as np

from mfoe._util.arrays import Host

#: Each one's centre and half axes, as (right, up, down the slices), from the orbit's centre.
ELLIPSOIDS = np.array(
    [
        [[0, 0, 0], [0.9, 1, 0.8]],
        [[0.3, 0.35, 0.2], [0.3, 0.2, 0.25]],
        [[-0.35, -0.1, -0.3], [0.2, 0.4, 0.25]],
    ]
)
DENSITIES = 1.0, 0.8, -0.5


def voxels(op: Any, ellipsoids: Host, samples: int = 3) -> Host:
    """Return the phantom on the grid of a `ConeBeam`, with `samples` ** 3 points in a voxel."""
    down, rows, right = (np.arange(side, dtype=np.float32) - (side - 1) / 2 for side in op.shape)
    axes = right, -rows[:, None], (down - op.slice_offset)[:, None, None]
    x, within = np.zeros(op.shape, np.float32), (np.arange(samples) + 0.5) / samples - 0.5
    for shift in itertools.product(within.tolist(), repeat=3):
        for (centre, halves), density in zip(ellipsoids.tolist(), DENSITIES, strict=True):
            a, b, c = (
                (((axis + step) * op.pixel_size - middle) / half) ** 2
                for axis, step, middle, half in zip(axes, shift, centre, halves, strict=True)
            )
            x += np.float32(density) * (a + b < 1 - c)
    return x / samples**3


def line_integrals(op: Any, ellipsoids: Host) -> Host:
    """Return the lengths of the chords, weighted by density, from the geometry's numbers alone."""
    down, across = (
        (np.arange(count) - (count - 1) / 2 - offset) * spacing
        for count, offset, spacing in zip(op.detectors, op.offset, op.spacing, strict=True)
    )
    turn = np.exp(1j * op.angles)[:, None, None]
    source, ray = -1j * op.source_to_axis * turn, (across + 1j * op.source_to_detector) * turn
    origin = np.stack([source.real, source.imag, 0 * source.real], axis=-1)
    way = np.stack(np.broadcast_arrays(ray.real, ray.imag, down[:, None]), axis=-1)
    way /= np.linalg.norm(way, axis=-1, keepdims=True)
    y = np.zeros(op.measurement_shape)
    for (centre, halves), density in zip(ellipsoids, DENSITIES, strict=True):
        p, d = (origin - centre) / halves, way / halves
        a, b, c = np.sum(d * d, axis=-1), np.sum(p * d, axis=-1), np.sum(p * p, axis=-1) - 1
        y += density * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return y
