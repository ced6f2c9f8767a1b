"""The filters' energies and the fields' derivatives, in a launch each. See ``blocks.cu``."""

from collections.abc import Iterable

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.constants import constant
from mfoe.backends.cuda import trial
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy, numbers
from mfoe.backends.cuda.operands import fields_of, parameters_of
from mfoe.backends.cuda.tiling import KINDS, MAX_FIXED_MEMBERS
from mfoe.backends.portable import Portable
from mfoe.model.weights import Weights

TILE = 32
TOLERANCE = 1e-3  # of its trial, in which float32 is off by 1e-6


def program(weights: Weights, dtype: np.dtype, derivatives: bool) -> Program:
    """Return the program of the energies, or that of the `derivatives`."""
    _, members, channels, size, _ = weights.filters.shape
    constants = {"members": members, "channels": channels, "filter_size": size}
    constants |= {"inputs": 1 + derivatives, "potential_kind": KINDS.index(weights.potential.kind)}
    return Program("blocks.cu", dtype, tuple(constants.items()))


def serves(weights: Weights, x: Array, derivatives: bool) -> bool:
    """Tell whether a model's groups fit in registers, and the kernel is right on x's device."""
    return weights.filters.shape[1] <= MAX_FIXED_MEMBERS[x.dtype.itemsize] and trial.passes(
        program(weights, x.dtype, derivatives),
        lambda: _self_test(weights, x.dtype, derivatives),
        TOLERANCE,
    )


def energies(weights: Weights, x: Array) -> Array:
    """See `mfoe.backends.Backend`."""
    x = cupy().ascontiguousarray(x)
    return _sums(weights, x, False, x, 0, x, x, x)


def field_derivatives(weights: Weights, mu: Array, fields: Array, x: Array, v: Array) -> Array:
    """See `mfoe.backends.Backend`. `x` and `v` are contiguous, and alike."""
    parameters = parameters_of(weights, x)
    fields = fields_of(weights, fields, x.dtype, x.shape[0], *x.shape[2:])
    model = parameters, parameters.shape[1], numbers(mu, np.float64)
    return _sums(weights, x, True, *model, fields, v)


def _sums(weights: Weights, x: Array, derivatives: bool, *operands: Array) -> Array:
    (groups, members), (images, _, height, width) = weights.filters.shape[:2], x.shape
    down, across = blocks_for(height, TILE), blocks_for(width, TILE)
    shape = images, groups, members + derivatives, (height + 1) // 2, (width + 1) // 2
    out, tiling = cupy().empty(shape, x.dtype), by_value((height, width, down, across), np.int32)
    given = constant(x, _filters, weights), groups, tiling, x, *operands
    code = program(weights, x.dtype, derivatives)
    code.launch("block_sums", images * down * across * groups, *given, out)
    return out


def _filters(weights: Weights) -> Host:
    return weights.filters.transpose(0, 2, 4, 3, 1)


def _self_test(
    weights: Weights, dtype: np.dtype, derivatives: bool
) -> Iterable[tuple[Array, Host]]:
    rng, send = np.random.default_rng(0), cupy().asarray
    groups, members, channels = weights.filters.shape[:3]
    x, v = rng.standard_normal((2, 1, channels, 3, TILE + 3)).astype(dtype)
    if not derivatives:
        return [(energies(weights, send(x)), Portable().energies(weights, x))]
    mu = rng.uniform(0.1, 0.3, (1, groups))
    fields = rng.uniform(0.5, 1.5, (1, groups, members + 1, 2, TILE // 2 + 2)).astype(dtype)
    found = field_derivatives(weights, mu, send(fields), send(x), send(v))
    return [(found, Portable().field_derivatives(weights, mu, fields, x, v))]
