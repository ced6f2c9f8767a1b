"""The back end for CuPy arrays. No method waits for the device, but on its first use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.constants import constant
from mfoe.backends.cuda import blocks, layers, tensor_regularizer
from mfoe.backends.cuda.launch import Program, blocks_for, by_value, cupy, numbers
from mfoe.backends.cuda.operands import fields_of, geometry, parameters_of
from mfoe.backends.cuda.tiling import KernelTiling, plan
from mfoe.backends.planes import IMAGES, Planes
from mfoe.backends.portable import Portable
from mfoe.model.guide import Layers, Network, banded
from mfoe.model.weights import Weights

MAX_VECTORS = 32  # in one launch; L-BFGS has 13
PIECE_SIZE = 8192  # a thread adds 32 products in the vectors' precision, and the rest is float64


def vector_program(dtype: np.dtype[Any]) -> Program:
    """Return the program of the solvers' vector work."""
    return Program("vectors.cu", dtype, (("max_vectors", MAX_VECTORS), ("piece_size", PIECE_SIZE)))


@dataclass(frozen=True)
class Fused:
    """The CUDA kernels, on the arrays' device and its current stream.

    See `mfoe.backends.Backend` for the methods.
    """

    name: str = "cuda"

    def value_and_grad(
        self,
        weights: Weights,
        mu: Host,
        scales: Host,
        x: Array,
        meanwhile: Callable[[], object] | None = None,
        planes: Planes = IMAGES,
        exact: bool = True,
    ) -> tuple[Array, Array]:
        if meanwhile is not None:
            meanwhile()
        with x.device:
            if not exact and tensor_regularizer.serves(weights, x, planes):
                return tensor_regularizer.value_and_grad(weights, mu, scales, x, planes)
            return _evaluate(weights, mu, scales, x, None, planes)

    def hvp(
        self, weights: Weights, mu: Host, scales: Host, x: Array, v: Array, planes: Planes = IMAGES
    ) -> Array:
        with x.device:
            return _evaluate(weights, mu, scales, x, v, planes)[1]

    def energies(self, weights: Weights, x: Array) -> Array:
        with x.device:
            if blocks.serves(weights, x, derivatives=False):
                return blocks.energies(weights, x)
            return Portable().energies(weights, x)

    def field_derivatives(
        self, weights: Weights, mu: Host, fields: Array, x: Array, v: Array
    ) -> Array:
        with x.device:
            if blocks.serves(weights, x, derivatives=True):
                return blocks.field_derivatives(weights, mu, fields, *_packed([x, v], x))
            return Portable().field_derivatives(weights, mu, fields, x, v)

    def layers(self, network: Network) -> Layers:
        def apply(x: Array, *names: str, onto: Array | None = None) -> Array:
            with x.device:
                chosen = layers.on_tensor_cores if layers.serves(x) else banded
                return chosen(network)(x, *names, onto=onto)

        return apply

    def captures_layers(self, x: Array) -> bool:
        """Tell whether a CUDA graph can hold the networks' layers, for arrays like `x`."""
        with x.device:
            return layers.serves(x)

    def inner_products(self, left: Sequence[Array], right: Sequence[Array]) -> Array:
        first = left[0]
        with first.device:
            if max(len(left), len(right)) > MAX_VECTORS:
                return Portable().inner_products(left, right)
            left, right = _packed(left, first), _packed(right, first)
            images, length = first.shape
            pieces, program = blocks_for(length, PIECE_SIZE), vector_program(first.dtype)
            out = cupy().empty((images, len(left), len(right)), np.float64)
            terms = cupy().empty((out.size, pieces), np.float64)
            operands = _addresses(left), len(left), _addresses(right), len(right)
            program.launch("inner_products", terms.size, *operands, length, pieces, terms)
            program.launch("sum_rows", out.size, terms, pieces, out)
            return out

    def combine(self, factors: Host, vectors: Sequence[Array]) -> Array:
        first = vectors[0]
        with first.device:
            if len(vectors) > MAX_VECTORS:
                return Portable().combine(factors, vectors)
            vectors = _packed(vectors, first)
            images, length = first.shape
            pieces, out = blocks_for(length), cupy().empty(first.shape, first.dtype)
            operands = numbers(factors, first.dtype), _addresses(vectors), len(vectors)
            vector_program(first.dtype).launch(
                "combine", images * pieces, *operands, length, pieces, out
            )
            return out


def _evaluate(
    weights: Weights, mu: Host, scales: Host, x: Array, v: Array | None, planes: Planes
) -> tuple[Array, Array]:
    cp = cupy()
    groups, members, channels, size, _ = weights.filters.shape
    guided = planes.fields is not None
    tiling, program = plan(weights.potential.kind, members, channels, size, x.dtype, guided)
    filters, parameters = constant(x, _filters, weights, tiling), parameters_of(weights, x)
    model = filters, parameters, groups, members, parameters.shape[1]

    images, (height, width), strides = geometry(x.shape, planes.axis)
    down, across = tiling.tiles(height, width)
    tiles, shape = images * down * across, by_value((height, width, down, across), np.int32)
    table = numbers(cp.concatenate([cp.asarray(mu), cp.asarray(scales)[:, None]], 1), np.float64)
    windows = cp.empty((tiles, channels, *tiling.window), x.dtype)
    # The unguided program reads no fields.
    fields = fields_of(weights, planes.fields, x.dtype, images, height, width) if guided else table
    shared, values = (*model, shape, strides, table, fields), None
    if v is None:
        terms, values = cp.empty((tiles,), np.float64), cp.empty((images,), np.float64)
        program.launch("gradient_tiles", tiles, *shared, *_packed([x], x), windows, terms)
        program.launch("sum_rows", images, terms, down * across, values)
    else:
        program.launch("hessian_tiles", tiles, *shared, *_packed([x, v], x), windows)
    out = cp.empty(x.shape, x.dtype) if planes.onto is None else planes.onto
    operands = groups, shape, strides, table, windows, out.size, int(planes.onto is not None)
    program.launch("assemble", blocks_for(out.size), *operands, out)
    return values, out


def _filters(weights: Weights, tiling: KernelTiling) -> Host:
    return tiling.packed(weights.filters)


def _packed(arrays: Sequence[Array], first: Array) -> list[Array]:
    """Return the arrays contiguous, and safe to read by address as if each were `first`."""
    for array in arrays:
        if array.shape != first.shape or array.device.id != first.device.id:
            raise ValueError(
                f"an array of shape {array.shape} on GPU {array.device.id} meets one of shape "
                f"{first.shape} on GPU {first.device.id}; give them one shape and one device"
            )
    return [cupy().ascontiguousarray(array, first.dtype) for array in arrays]


def _addresses(vectors: Sequence[Array]) -> Host:
    unused = [0] * (MAX_VECTORS - len(vectors))
    return by_value([vector.data.ptr for vector in vectors] + unused, np.uint64)
