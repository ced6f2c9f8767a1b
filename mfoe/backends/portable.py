"""The definition of every back end, in Array API code. The others are tested against it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe.model.filters import FilterBank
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
    ) -> tuple[Array, Array]:
        if meanwhile is not None:
            meanwhile()
        xp = namespace(x)
        values = []

        def gradient(potential: Potential, mu: Array, z: Array) -> Array:
            value, slope = potential.value_and_gradient(z, mu)
            values.append(xp.sum(value, axis=(1, 2, 3), dtype=xp.float64))
            return slope

        result = _through_filters(gradient, weights, mu, scales, x)
        return xp.sum(xp.stack(values), axis=0) * like(scales, x, xp.float64), result

    def hvp(self, weights: Weights, mu: Host, scales: Host, x: Array, v: Array) -> Array:
        def product(potential: Potential, mu: Array, z: Array, u: Array) -> Array:
            return potential.hessian_product(z, u, mu)

        return _through_filters(product, weights, mu, scales, x, v)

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


def _through_filters(
    function: Callable[..., Array], weights: Weights, mu: Host, scales: Host, *images: Array
) -> Array:
    """Return W^T function(W images), one group at a time so that few responses exist at once."""
    x, xp = images[0], namespace(*images)
    batch, _, height, width = x.shape
    members = weights.filters.shape[1]
    bank = FilterBank(weights.filters.shape[-1], (height, width))
    spectra = [bank.image_spectra(image) for image in images]
    total = xp.zeros_like(spectra[0])
    for k, group in enumerate(weights.filters):
        filters = bank.filter_spectra(group, x)
        responses = [
            xp.reshape(bank.responses(filters, spectrum), (batch, 1, members, -1))
            for spectrum in spectra
        ]
        out = function(weights.potential.group(k), like(mu[:, k, None, None, None], x), *responses)
        total += bank.adjoint_spectra(filters, xp.reshape(out, (batch, members, height, width)))
    return like(scales[:, None, None, None], x) * bank.images(total)
