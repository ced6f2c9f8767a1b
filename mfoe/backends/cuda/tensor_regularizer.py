"""The regularizer on tensor cores. The scheme is explained in ``tensor_regularizer.cu``."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.constants import constant
from mfoe.backends.cuda import trial
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy, has_tensor_cores, numbers
from mfoe.backends.cuda.operands import fields_of, geometry, parameters_of
from mfoe.backends.planes import Planes
from mfoe.backends.portable import Portable
from mfoe.model.weights import Weights

MEMBERS, SIZE = 4, 11
STRIP = 16  # columns of a warp
FILTER_GAIN = 64  # keeps the filters' lower halves in range
TOLERANCE = 2e-3  # of its trial, in which the gradient is off by 1e-4 of its largest entry


class Build(NamedTuple):
    """What registers and 48 KiB of shared memory hold."""

    quads: int  #: of four groups
    strips: int  #: in a block
    tallest: int  #: rows of a tile


BUILDS = {1: Build(4, 4, 32), 3: Build(5, 2, 16)}  # by the channels


@cache
def program(channels: int, guided: bool) -> Program:
    """Return the program for images of so many channels."""
    quads, strips, tallest = BUILDS[channels]
    constants = {"channels": channels, "quads": quads, "tallest": tallest, "guided": int(guided)}
    given = *constants.items(), ("filter_gain", FILTER_GAIN)
    return Program("tensor_regularizer.cu", np.dtype("f"), given, threads=32 * strips * channels)


def serves(weights: Weights, x: Array, planes: Planes) -> bool:
    """Tell whether the kernel fits a model and its images, and is right on their device."""
    groups, members, channels, size, _ = weights.filters.shape
    guided = planes.fields is not None
    return (
        (weights.potential.kind, members, size) == ("linf", MEMBERS, SIZE)
        and channels in BUILDS
        and groups <= 4 * BUILDS[channels].quads
        and min(geometry(x.shape, planes.axis)[1]) >= SIZE // 2
        and has_tensor_cores(x)
        and trial.passes(program(channels, guided), lambda: _self_test(weights, guided), TOLERANCE)
    )


def value_and_grad(
    weights: Weights, mu: Array, scales: Array, x: Array, planes: Planes
) -> tuple[Array, Array]:
    """See `mfoe.backends.Backend`. With `mu` and `scales` on the device, this is two launches."""
    cp, (groups, _, channels, _, _) = cupy(), weights.filters.shape
    build, code = BUILDS[channels], program(channels, planes.fields is not None)
    images, (height, width), strides = geometry(x.shape, planes.axis)
    rows = min(tile_height(x.size // (x.shape[0] * channels)), build.tallest)
    down, blocks = blocks_for(height, rows), blocks_for(width, STRIP * build.strips)
    across = blocks_for(width, STRIP) if channels == 1 else blocks * build.strips
    tiling = by_value((height, width, down, across), np.int32), rows, strides

    x = fields = cp.ascontiguousarray(x)  # the unguided program reads no fields
    if planes.fields is not None:
        fields = fields_of(weights, planes.fields, x.dtype, images, height, width)
    filters = (constant(x, order, weights, dtype=np.float16) for order in (_forward, _adjoint))
    model = *filters, parameters_of(weights, x), numbers(mu, np.float64), groups
    terms = cp.empty((images * down * across * channels,), x.dtype)
    windows = cp.empty((terms.size, rows + SIZE - 1, STRIP + SIZE - 1), x.dtype)
    code.launch("tensor_tiles", images * down * blocks, *model, *tiling, fields, x, windows, terms)

    values = cp.empty((images,), np.float64)
    out = cp.empty(x.shape, x.dtype) if planes.onto is None else planes.onto
    parts = numbers(scales, np.float64), windows, terms, images, out.size
    blocks, adds = images + blocks_for(out.size, code.threads), int(planes.onto is not None)
    code.launch("tensor_assemble", blocks, *tiling, *parts, adds, values, out)
    return values, out


def tile_height(pixels: int) -> int:
    """Return the fastest on an H100. It ignores the batch, which must not change the rounding."""
    return 8 if pixels < 2 * 256**2 else 16 if pixels < 2 * 512**2 else 32


def _padded(weights: Weights) -> Host:
    """Return the scaled filters among zeros, with as many quads for each channel's warp."""
    groups, _, channels, _, _ = weights.filters.shape
    quads = channels * blocks_for(BUILDS[channels].quads, channels)
    margins = (0, 4 * quads - groups), (0, 0), (0, 0), (0, 12 - SIZE), (0, 16 - SIZE)
    return np.pad(FILTER_GAIN * weights.filters, margins)


def _forward(weights: Weights) -> Host:
    """Return both halves of the filters, in the order in which the lanes of `correlate` read."""
    filters, channels = _padded(weights), weights.channels
    pairs = len(filters) // (2 * channels)
    warp, c, s, n, g, t, b, e = np.indices((channels, channels, 9, pairs, 8, 4, 2, 2), sparse=True)
    group, member = 4 * ((warp * pairs + n) // 2) + g // 2, 2 * (n % 2) + g % 2
    whole = filters[group, member, c, s // 3 * 4 + t, s % 3 * 4 + 2 * b + e]
    upper = whole.astype(np.float16)
    return np.stack([upper, (whole - upper).astype(np.float16)], axis=-3)


def _adjoint(weights: Weights) -> Host:
    """Return the filters in the order in which the lanes of `spread` read."""
    shape = weights.channels, BUILDS[weights.channels].quads, SIZE, 8, 4, 2, MEMBERS
    c, quad, row, g, t, h, member = np.indices(shape, sparse=True)
    return _padded(weights)[4 * quad + t, member, c, row, 8 * h + g].astype(np.float16)


def _self_test(weights: Weights, guided: bool) -> Iterable[tuple[Array, Host]]:
    rng, (groups, _, channels, _, _) = np.random.default_rng(0), weights.filters.shape
    width = STRIP * BUILDS[channels].strips + 4
    x = rng.standard_normal((1, channels, 10, width), np.float32)
    x *= np.geomspace(0.01, 1, width)  # for responses on both sides of mu
    fields = rng.uniform(0.5, 1.5, (1, groups, MEMBERS + 1, 5, width // 2)).astype(np.float32)
    model = weights, rng.uniform(0.01, 0.03, (1, groups)), np.array([2.0])
    host, device = (Planes(on(fields) if guided else None) for on in (np.asarray, cupy().asarray))
    expected = Portable().value_and_grad(*model, x.astype(np.float64), None, host)
    return zip(value_and_grad(*model, cupy().asarray(x), device), expected, strict=True)
