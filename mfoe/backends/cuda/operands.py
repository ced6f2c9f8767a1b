"""What the kernels that filter images all take."""

import math
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.constants import constant
from mfoe.backends.cuda.launch import by_value, cupy
from mfoe.model.weights import Weights


def geometry(shape: tuple[int, ...], axis: int | None) -> tuple[int, list[int], Host]:
    """Return the number of images, their sides, and the kernel's ``Strides``."""
    sides = [1, *shape[2:]][-3:]
    steps, voxels = [sides[1] * sides[2], sides[2], 1], math.prod(sides)
    planes, step = sides.pop(axis or 0), steps.pop(axis or 0)
    strides = by_value((planes, shape[1] * voxels, step, voxels, *steps), np.int64)
    return shape[0] * planes, sides, strides


def fields_of(
    weights: Weights, fields: Array, dtype: Any, images: int, height: int, width: int
) -> Array:
    """Return a guide's fields, safe to read by address."""
    groups, members = weights.filters.shape[:2]
    if fields.shape != (images, groups, members + 1, (height + 1) // 2, (width + 1) // 2):
        raise ValueError("the fields do not fit the images")
    return cupy().ascontiguousarray(fields, dtype)


def parameters_of(weights: Weights, x: Array) -> Array:
    """Return a row for each group's potential, on the device of `x`."""
    return constant(x, _parameters, weights)


def _parameters(weights: Weights) -> Host:
    return weights.potential.packed(len(weights.filters))
