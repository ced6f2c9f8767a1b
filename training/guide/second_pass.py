"""A batch of guided solves, and the derivatives of their errors with respect to the fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mfoe import backends
from mfoe._util.arrays import Array, like, namespace
from mfoe._util.trees import Tree
from mfoe.estimate.schedule import MEMORY
from mfoe.model.weights import Weights
from mfoe.solvers import LBFGS
from mfoe.solvers.loop import warm_up
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature, Preconditioner
from mfoe.solvers.prior import Prior
from training.adjoint import solve_positive
from training.guide.examples import Example
from training.simulation.operators import filtered


@dataclass(frozen=True, eq=False)
class _Measurement(Tree):
    """A batch's operators or their adjoints, on flat vectors, in a form that a CUDA graph holds."""

    gains: Array
    mask: Array
    adjoint: bool

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        images = xp.reshape(x, (x.shape[0], -1, *self.mask.shape[2:]))
        if self.adjoint:
            return xp.reshape(filtered(images * self.mask, self.gains), x.shape)
        return xp.reshape(filtered(images, self.gains) * self.mask, x.shape)


class SecondPass:
    """`batch` holds the core's arrays. Images go in and out as its flat vectors."""

    def __init__(
        self, weights: Weights, batch: Example, fields: Sequence[Array], denoising: bool
    ) -> None:
        self.batch, self.xp = batch, namespace(*fields)
        prior = Prior.at(weights, tuple(batch.y.shape[1:]), batch.sigma)
        self.prior = replace(prior, lam=prior.lam * batch.lam, fields=tuple(fields))
        self.energy = Energy(self._flat(batch.y), self.prior, pure=True)
        if not denoising:
            forward, adjoint = (_Measurement(batch.gains, batch.mask, a) for a in (False, True))
            self.energy = replace(self.energy, forward=forward, adjoint=adjoint)
        grid = prior.shape[1:]
        share = self.xp.mean(batch.mask, axis=tuple(range(2, 2 + len(grid))), keepdims=True)
        spectrum = share * batch.gains[..., : grid[-1] // 2 + 1] ** 2
        data = Curvature(grid, grid, spectrum, batch.mask / share)
        self.metric = Preconditioner.of(data, self.prior, batch.sigma)

    def solve(self, steps: int) -> Array:
        """Return the images after some steps from the pilots."""
        start = self._flat(self.batch.pilot)
        energy = replace(self.energy, prior=self.prior.on(start))
        solver = LBFGS.at(energy, start, self.metric, MEMORY)
        return warm_up(solver, steps)[0].x

    def derivatives(self, x: Array, upstream: Array, steps: int, damping: float) -> list[Array]:
        """Return a loss's derivatives for each set of fields, given those for the solution `x`.

        The Hessian is damped by `damping` times the problem's lam.
        """
        prior, energy, backend = self.prior, self.energy, backends.select(x)
        sent, damped = prior.on(x), like(damping * self.batch.lam[:, None], x)

        def hessian(v: Array) -> Array:
            return sent.hvp(x, v) + energy.adjoint(energy.forward(v)) + damped * v

        v = solve_positive(hessian, upstream, steps, self.metric.fitted(x))
        found = []
        for planes in prior.families:
            lam = prior.lam * (1 if planes.axis is None else prior.shares[planes.axis])
            images = [
                planes.images(prior.arrays(u)) for u in (x, backend.combine(-lam[:, None], [v]))
            ]
            mu = prior.mu.repeat(images[0].shape[0] // len(lam), axis=0)
            found.append(backend.field_derivatives(prior.weights, mu, planes.fields, *images))
        return found

    def _flat(self, images: Array) -> Array:
        return self.xp.reshape(images, (images.shape[0], -1))
