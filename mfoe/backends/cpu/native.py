"""The back end for NumPy arrays: hands them to the compiled module."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.constants import ByIdentity
from mfoe.backends.cpu.network import NativeLayers
from mfoe.backends.planes import IMAGES, Planes
from mfoe.backends.threads import get_num_threads
from mfoe.model.guide import Layers, Network
from mfoe.model.weights import Weights

_native = importlib.import_module("mfoe.backends.cpu._native")


def instruction_sets() -> list[str]:
    """Return the instruction sets that this processor runs, fastest first."""
    return list(_native.instruction_sets())


@dataclass(frozen=True)
class Native:
    """The C++ kernels of one instruction set. See `mfoe.backends.Backend` for the methods."""

    name: str

    def value_and_grad(
        self,
        weights: Weights,
        mu: Host,
        scales: Host,
        x: Host,
        meanwhile: Callable[[], object] | None = None,
        planes: Planes = IMAGES,
        exact: bool = True,
    ) -> tuple[Host, Host]:
        return self._evaluate(weights, mu, scales, x, None, planes, meanwhile)

    def hvp(
        self, weights: Weights, mu: Host, scales: Host, x: Host, v: Host, planes: Planes = IMAGES
    ) -> Host:
        return self._evaluate(weights, mu, scales, x, v, planes)[1]

    def energies(self, weights: Weights, x: Host) -> Host:
        return self._blocks(weights, np.ones((len(x), len(weights.filters))), x, None, None)

    def field_derivatives(self, weights: Weights, mu: Host, fields: Host, x: Host, v: Host) -> Host:
        return self._blocks(weights, mu, x, v, fields)

    def layers(self, network: Network) -> Layers:
        return _layers(self.name, ByIdentity(network))

    def inner_products(self, left: Sequence[Host], right: Sequence[Host]) -> Host:
        out = np.empty((len(left[0]), len(left), len(right)))
        operands = [*map(_packed, left)], [*map(_packed, right)]
        _native.inner_products(self.name, _threads_for(left[0]), *operands, out)
        return out

    def combine(self, factors: Host, vectors: Sequence[Host]) -> Host:
        out = np.empty(vectors[0].shape, vectors[0].dtype)
        operands = _packed(factors, np.float64), [*map(_packed, vectors)]
        _native.combine(self.name, _threads_for(out), *operands, out)
        return out

    def rfft2(self, images: Host, grid: tuple[int, int]) -> Host:
        """Return the half spectra of `images`, padded with zeros to a grid of fast lengths."""
        planes = _packed(images).reshape(-1, *images.shape[-2:])
        pairs = np.empty((len(planes), grid[0], grid[1] // 2 * 2 + 2), images.dtype)
        _native.transform(self.name, _threads_for(planes), grid[1], planes, pairs)
        spectra = pairs.view(np.result_type(images.dtype, np.complex64))
        return spectra.reshape(*images.shape[:-2], *spectra.shape[1:])

    def irfft2(self, spectra: Host, grid: tuple[int, int], shape: tuple[int, int]) -> Host:
        """Undo `rfft2` for images of `shape`. This may overwrite `spectra`."""
        pairs = _packed(spectra).reshape(-1, *spectra.shape[-2:]).view(spectra.real.dtype)
        images = np.empty((len(pairs), *shape), pairs.dtype)
        _native.invert(self.name, _threads_for(images), grid[1], images, pairs)
        return images.reshape(*spectra.shape[:-2], *shape)

    def pullback(self, weights: Weights, mu: Host, x: Host, v: Host) -> tuple[Host, Host, Host]:
        """Differentiate <v, the gradient of R at x>, summed over the batch, for training.

        Returns the derivatives with respect to the zero-mean filters, the potential's ``packed``
        parameters and `mu`. Only this back end has it: elsewhere, autograd does the work.
        """
        model = _prepare(weights, x.dtype)
        spectra, parameters = model[-2:]
        ends = np.cumsum([spectra.size, parameters.size, mu.size])
        parts = np.zeros((get_num_threads(), ends[-1]), x.dtype)
        _native.pullback(self.name, *model, *_inputs(mu, x, v, None)[:-1], parts)
        for_spectra, for_parameters, for_mu = np.split(parts.sum(0, np.float64), ends[:-1])
        # The adjoint of the steps by which _prepare makes the spectra.
        groups, members, channels, size, _ = weights.filters.shape
        planes = for_spectra.view(np.complex128).reshape(spectra.shape[:-1])
        pairs = np.fft.ifft2(planes.mT)[..., :size, :size]
        filters = np.stack([pairs.real, -pairs.imag], 1).reshape(-1, members, channels, size, size)
        filters = filters[:groups] - filters[:groups].mean(axis=(3, 4), keepdims=True)
        return filters, for_parameters.reshape(groups, -1), for_mu.reshape(mu.shape)

    def _evaluate(
        self,
        weights: Weights,
        mu: Host,
        scales: Host,
        x: Host,
        v: Host | None,
        planes: Planes,
        meanwhile: Any = None,
    ) -> tuple[Host, Host]:
        out = np.empty(x.shape, x.dtype) if planes.onto is None else planes.onto
        inputs, values = _inputs(mu, x, v, planes.fields), np.empty(len(mu))
        how = _packed(scales, np.float64), planes.axis or 0, planes.onto is not None
        model, outputs = _prepare(weights, x.dtype), (_volumes(out), values)
        _native.regularizer(
            self.name, get_num_threads(), *model, *inputs, *how, *outputs, meanwhile
        )
        return values, out

    def _blocks(
        self, weights: Weights, mu: Host, x: Host, v: Host | None, fields: Host | None
    ) -> Host:
        groups, members = weights.filters.shape[:2]
        blocks = ((side + 1) // 2 for side in x.shape[2:])
        out = np.empty((len(x), groups, members + (v is not None), *blocks), x.dtype)
        model, inputs = _prepare(weights, x.dtype), _inputs(mu, x, v, fields)
        _native.blocks(self.name, get_num_threads(), *model, *inputs, out)
        return out


@lru_cache(maxsize=8)
def _layers(name: str, key: ByIdentity) -> Layers:
    return NativeLayers(partial(_native.layer, name), key.value)


def _inputs(mu: Host, x: Host, v: Host | None, fields: Host | None) -> list[Host | None]:
    arrays = mu, _volumes(x), None if v is None else _volumes(v), fields
    return [None if array is None else _packed(array, x.dtype) for array in arrays]


def _volumes(x: Host) -> Host:
    """The kernel takes an image as a volume of one plane."""
    return x[:, :, None] if x.ndim == 4 else x


def _threads_for(array: Host) -> int:
    """Return how many threads a transform or a pass over vectors of this size is worth."""
    # At 481x321 a second thread gains nothing, and beside the regularizer it triples the time.
    return get_num_threads() if array.size >= 1 << 19 else 1


def _packed(array: Host, dtype: Any = None) -> Host:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


@lru_cache(maxsize=8)
def _prepare(weights: Weights, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """Return the model as the kernel takes it, with the filters paired up and transformed."""
    groups, members, channels, size, _ = weights.filters.shape
    filters = weights.filters
    if groups * members % 2:
        filters = np.concatenate([filters, np.zeros_like(filters[:1])])
    pairs = filters.reshape(-1, 2, channels, size, size)
    # The inverse transform has the conjugate that makes a correlation, and the 1 / tile^2.
    spectra = np.fft.ifft2(pairs[:, 0] + 1j * pairs[:, 1], (_native.TILE, _native.TILE)).mT
    return (
        _native.Kind[weights.potential.kind],
        members,
        size,
        _packed(np.stack([spectra.real, spectra.imag], axis=-1), dtype),
        _packed(weights.potential.packed(groups), dtype),
    )
