"""lambda R on a batch of images, each with its own noise level and weight."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.constants import constant
from mfoe._util.linalg import largest_eigenvalue, mixed
from mfoe._util.trees import Tree
from mfoe.backends.planes import Planes
from mfoe.model.guide import LARGEST_SCALE
from mfoe.model.potentials import MoreauDifference
from mfoe.model.weights import Weights
from mfoe.solvers.pairs import PairFields

Model = tuple[Weights, Array, Array]  # with each image's mu and lam


@dataclass(frozen=True, eq=False)
class Prior(Tree):
    """The regularizer as the solvers see it: on flat vectors of shape (batch, length).

    A vector holds an array of `shape`. Where that has more planes than the filters span, as with
    the two parts of a complex image, the regularizer is summed over them. That of a volume is a
    weighted mean of the regularizers of its three families of planes.
    """

    weights: Weights
    shape: tuple[int, ...]  #: (planes, height, width), or (planes, slices, height, width)
    mu: Array  #: (batch, K), on the host until `on` sends it
    lam: Array  #: (batch,), the trained lambda included; likewise
    #: For a volume, the weights of the planes that are normal to z, to y and to x.
    shares: tuple[float, ...] = (1 / 3, 1 / 3, 1 / 3)
    #: A guide's, for each of the `families`: see `Planes.fields` and `PairFields`. An image may
    #: have a second set, for its transpose. Its regularizer is then the mean of the two.
    fields: tuple[Array, ...] | None = None
    window: tuple[slice, ...] | None = None  #: the part of an image that counts, if not all
    exact: bool = True  #: see `mfoe.backends.Backend.value_and_grad`
    #: Orthonormal rows: the mixes of the channels that the filters see, if not each by itself.
    basis: tuple[tuple[float, ...], ...] | None = None

    @classmethod
    def at(cls, weights: Weights, shape: tuple[int, ...], sigma: Host, lam: float = 1) -> "Prior":
        """Return `lam` times the trained regularizer, at each image's noise level `sigma`."""
        return cls(weights, shape, weights.mu(sigma), np.full(len(sigma), lam * weights.lam))

    def on(self, x: Array) -> "Prior":
        """Return the prior with its numbers on the device of `x`, which saves an upload a step."""
        xp, count = namespace(x), len(self.lam)
        both = like(np.concatenate([self.lam, self.mu.ravel()]), x, xp.float64)
        return replace(self, lam=both[:count], mu=xp.reshape(both[count:], (count, -1)))

    def take(self, rows: Host) -> "Prior":
        """Return the prior of some of the images."""
        fields = self.fields and tuple(self._rows_of(part, rows) for part in self.fields)
        xp = namespace(self.mu)
        mu, lam = (xp.take(a, like(rows, a, xp.int64), axis=0) for a in (self.mu, self.lam))
        return replace(self, mu=mu, lam=lam, fields=fields)

    def value_and_grad(
        self, x: Array, meanwhile: Callable[[], object] | None = None
    ) -> tuple[Array, Array]:
        """Return each image's value in float64, and the gradient. See `Backend` for `meanwhile`."""
        xp, backend, values, waiting = namespace(x), backends.select(x), [], [meanwhile]

        def gradient(model: Model, planes: Planes, part: Array) -> Array:
            each, result = backend.value_and_grad(*model, part, waiting.pop(), planes, self.exact)
            if each.shape[0] > x.shape[0]:
                each = xp.sum(xp.reshape(each, (x.shape[0], -1)), axis=1)
            values.append(each)
            waiting.append(None)
            return result

        total = self._summed(gradient, x)
        return sum(values[1:], values[0]), total

    def hvp(self, x: Array, v: Array) -> Array:
        """Return the Hessian at `x`, times `v`."""

        def product(model: Model, planes: Planes, at: Array, along: Array) -> Array:
            return backends.select(x).hvp(*model, at, along, planes)

        return self._summed(product, x, v)

    def lipschitz(self) -> Host:
        """Return a Lipschitz constant of each image's gradient."""
        # The boundary acts within a filter's width of the frame, so larger images add nothing.
        pairs = itertools.permutations if self._turned else itertools.combinations
        planes = pairs([min(side, 128) for side in self.shape[1:]], 2)
        squared_norm = max(_mirrored_squared_norm(self.weights, *sides) for sides in planes)
        squared_norm *= LARGEST_SCALE**2 if self.fields else 1
        return to_host(self.lam) * self.weights.potential.lipschitz * squared_norm

    @property
    def families(self) -> list[Planes]:
        """The sets of planes that count."""
        axes = [None] if len(self.shape) == 3 else np.flatnonzero(self.shares).tolist()
        return list(map(Planes, self.fields or [None] * len(axes), axes))

    def arrays(self, x: Array) -> Array:
        """Return the `window` of flat vectors, as the back ends take it."""
        xp = namespace(x)
        x = x if self.basis is None else self._in_basis(x, self.basis)
        whole = xp.reshape(x, (-1, self.weights.channels, *self.shape[1:]))
        return whole if self.window is None else xp.asarray(whole[..., *self.window], copy=True)

    @property
    def _turned(self) -> Planes | None:
        """The transposed view of an image, if it has fields of its own."""
        fields = self.fields or ()
        return Planes(fields[1]) if len(self.shape) == 3 and len(fields) == 2 else None

    def _summed(self, apply: Callable[..., Array], *vectors: Array) -> Array:
        """Add up what a back end's method gives for all the planes, as flat vectors."""
        xp, arrays = namespace(*vectors), list(map(self.arrays, vectors))
        total: Array = None

        def on(planes: Planes, parts: list[Array]) -> Array:
            return apply(self._model(planes, parts[0]), planes, *parts)

        for planes in self.families:
            if not isinstance(planes.fields, PairFields):
                total = on(replace(planes, onto=total), arrays)
                continue
            total = xp.zeros_like(arrays[0]) if total is None else total
            for index, piece in planes.fields.pieces(arrays[0], planes.axis or 0):
                total[index] += on(piece, [array[index] for array in arrays])
        if (turned := self._turned) is not None:
            total += on(turned, [array.mT for array in arrays]).mT
        if self.window is not None:
            inside, total = total, xp.reshape(xp.zeros_like(vectors[0]), (-1, *self.shape[1:]))
            total[..., *self.window] = xp.reshape(inside, (-1, *inside.shape[2:]))
        if self.basis is not None:
            total = self._in_basis(total, tuple(zip(*self.basis, strict=True)))
        return xp.reshape(total, vectors[0].shape)

    def _in_basis(self, x: Array, rows: tuple[tuple[float, ...], ...]) -> Array:
        planes = namespace(x).reshape(x, (-1, len(rows), math.prod(self.shape[1:])))
        return mixed(constant(x, np.asarray, rows), planes)

    def _model(self, planes: Planes, x: Array) -> Model:
        parts = self.shape[0] // self.weights.channels
        lam = self.lam / 2 if self._turned else self.lam
        if planes.axis is not None:
            parts, lam = parts * x.shape[2 + planes.axis], lam * self.shares[planes.axis]
        return self.weights, _repeated(self.mu, parts), _repeated(lam, parts)

    def _rows_of(self, fields: Array, rows: Host) -> Array:
        if isinstance(fields, PairFields):
            return PairFields(self._rows_of(fields.codes, rows))
        xp, each = namespace(fields), fields.shape[0] // self.lam.shape[0]
        images = (each * rows[:, None] + np.arange(each)).ravel()
        return xp.take(fields, like(images, fields, xp.int64), axis=0)


def _repeated(rows: Array, times: int) -> Array:
    xp, (count, *rest) = namespace(rows), rows.shape
    return xp.reshape(xp.broadcast_to(rows[:, None, ...], (count, times, *rest)), (-1, *rest))


@lru_cache(maxsize=32)
def _mirrored_squared_norm(weights: Weights, height: int, width: int) -> float:
    """Return a bound on |W|^2 that includes the mirrored boundary, which lifts it above 1."""
    groups, members = weights.filters.shape[:2]
    # With Q = 0, the Hessian at the origin is W^T W.
    quadratic = MoreauDifference("linf", np.zeros((groups, members, members)), np.ones(groups))
    shape = (weights.channels, height, width)
    prior = Prior(replace(weights, potential=quadratic), shape, np.ones((1, groups)), np.ones(1))
    start = np.random.default_rng(0).standard_normal((1, math.prod(shape)))
    largest = 1.0
    if height * width > 1:
        largest = largest_eigenvalue(lambda v: prior.hvp(np.zeros_like(v), v), start, 200, 1e-3)
    # The margin covers Lanczos's tolerance, and the 1% by which a file's |W| may miss 1.
    return 1.021 * max(float(largest), 1.0)
