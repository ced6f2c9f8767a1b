"""The definition of every back end, in Array API code. The others are tested against it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.constants import constant
from mfoe.backends.planes import IMAGES, Planes
from mfoe.model.filters import FilterBank
from mfoe.model.guide import Layers, Network, banded
from mfoe.model.potentials import Potential
from mfoe.model.weights import Weights


@dataclass(frozen=True)
class Portable:
    """Runs on any Array API library. See `mfoe.backends.Backend` for the methods."""

    name: str = "portable"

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
        xp = namespace(x)
        values = []

        def gradient(expert: _Expert, z: Array) -> Array:
            value, slope = expert.potential.value_and_gradient(expert.scaled(z), expert.mu)
            values.append(xp.sum(value, axis=(1, 2, 3), dtype=xp.float64))
            return expert.scaled(slope)

        result = _through_filters(gradient, weights, mu, scales, planes, x)
        return xp.sum(xp.stack(values), axis=0) * like(scales, x, xp.float64), result

    def hvp(
        self, weights: Weights, mu: Host, scales: Host, x: Array, v: Array, planes: Planes = IMAGES
    ) -> Array:
        def product(expert: _Expert, z: Array, u: Array) -> Array:
            t, w = expert.scaled(z), expert.scaled(u)
            return expert.scaled(expert.potential.hessian_product(t, w, expert.mu))

        return _through_filters(product, weights, mu, scales, planes, x, v)

    def energies(self, weights: Weights, x: Array) -> Array:
        sums = [_block_sums(z * z, x.shape[2:]) for _, (z,) in _responses(weights, x)]
        return namespace(x).concat(sums, axis=1)

    def field_derivatives(
        self, weights: Weights, mu: Host, fields: Array, x: Array, v: Array
    ) -> Array:
        xp, sums = namespace(x), []
        for k, (_, (z, u)) in enumerate(_responses(weights, x, v)):
            expert = _Expert.of(weights, k, mu, fields, x)
            t, w = expert.scaled(z), expert.scaled(u)
            phi = expert.potential.value_and_gradient(t, expert.mu)[1]
            product = expert.potential.hessian_product(t, w, expert.mu)
            # phi is homogeneous in t and mu together, which gives a times the derivative for a.
            for_mu = xp.sum(w * phi - t * product, axis=2, keepdims=True)
            sums.append(
                _block_sums(xp.concat([u * phi + z * product, for_mu], axis=2), x.shape[2:])
            )
        derivatives = xp.concat(sums, axis=1)
        derivatives[:, :, -1, ...] /= fields[:, :, -1, ...]
        return derivatives

    def layers(self, network: Network) -> Layers:
        return banded(network)

    def inner_products(self, left: Sequence[Array], right: Sequence[Array]) -> Array:
        xp = namespace(*left)
        products = [xp.sum(a * b, axis=1, dtype=xp.float64) for a in left for b in right]
        return xp.reshape(xp.stack(products, axis=1), (-1, len(left), len(right)))

    def combine(self, factors: Host, vectors: Sequence[Array]) -> Array:
        columns = like(factors, vectors[0])
        total = columns[:, :1] * vectors[0]
        for i in range(1, len(vectors)):
            total += columns[:, i : i + 1] * vectors[i]
        return total


@dataclass(frozen=True)
class _Expert:
    """One group's psi(m * z; a mu), for responses of shape (batch, 1, d, pixels)."""

    potential: Potential
    mu: Array  #: times a
    m: Array | None = None

    @classmethod
    def of(cls, weights: Weights, k: int, mu: Host, fields: Array | None, x: Array) -> "_Expert":
        xp, potential = namespace(x), weights.potential.group(k)
        radius = like(mu[:, k, None, None, None], x)
        if fields is None:
            return cls(potential, radius)
        own = fields[:, k : k + 1, ...]
        for axis, side in enumerate(x.shape[2:], start=3):
            own = xp.take(own, like(np.arange(side) // 2, x, xp.int64), axis=axis)
        own = xp.reshape(own, (*own.shape[:3], -1))
        return cls(potential, radius * own[..., -1:, :], own[..., :-1, :])

    def scaled(self, z: Array) -> Array:
        return z if self.m is None else self.m * z


def _responses(weights: Weights, *images: Array) -> Iterator[tuple[Array, list[Array]]]:
    """Yield each group's spectra and its responses to the images, so that few exist at once."""
    x, xp = images[0], namespace(*images)
    bank, shape = _bank(weights, x), (x.shape[0], 1, weights.filters.shape[1], -1)
    spectra = [bank.image_spectra(image) for image in images]
    taps = constant(x, getattr, weights, "filters")
    for k in range(taps.shape[0]):
        filters = bank.filter_spectra(taps[k, ...], x)
        yield filters, [xp.reshape(bank.responses(filters, one), shape) for one in spectra]


def _through_filters(
    function: Callable[..., Array],
    weights: Weights,
    mu: Host,
    scales: Host,
    planes: Planes,
    *arrays: Array,
) -> Array:
    """Return W^T function(W arrays)."""
    images = [planes.images(array) for array in arrays]
    x, xp, total = images[0], namespace(*images), None
    bank = _bank(weights, x)
    for k, (filters, responses) in enumerate(_responses(weights, *images)):
        out = function(_Expert.of(weights, k, mu, planes.fields, x), *responses)
        term = bank.adjoint_spectra(filters, xp.reshape(out, (x.shape[0], -1, *x.shape[2:])))
        total = term if total is None else total + term
    return planes.result(like(scales[:, None, None, None], x) * bank.images(total), arrays[0].shape)


def _bank(weights: Weights, images: Array) -> FilterBank:
    return FilterBank(weights.filters.shape[-1], images.shape[2:])


def _block_sums(values: Array, shape: tuple[int, ...]) -> Array:
    """Add up each 2x2 block of images of `shape`, which lie flat along the last axis."""
    xp = namespace(values)
    values = xp.reshape(values, (*values.shape[:-1], *shape))
    for _ in shape:
        sums = xp.asarray(values[..., ::2], copy=True)
        sums[..., : values.shape[-1] // 2] += values[..., 1::2]
        values = sums.mT
    return values
