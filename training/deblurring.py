"""A second task for training: undoing Gaussian blurs.

Denoising measures every frequency, so it hardly teaches the prior how to fill in lost ones.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft
import torch

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe.backends.dlpack import on_device_of
from mfoe.model.filters import mean_spectrum
from mfoe.model.weights import Weights, interpolation
from mfoe.solvers import LBFGS
from mfoe.solvers.loop import warm_up
from mfoe.solvers.objective import Energy
from mfoe.solvers.prior import Prior
from training.adjoint import solve_positive
from training.bridge import from_core, to_core
from training.coupling import parameter_derivatives
from training.examples import Blurred, draw_blurred
from training.model import Model
from training.recipe import Recipe
from training.validation import IMAGES, psnr

# On crops of bsd400, the best lam sigma / noise^2 is 11 at a noise of 0.01, and 7 at 0.03.
SIGMA, STRENGTH, NOISE_POWER = 0.04, 1.77, -0.4
# The passes are cut short. The start is the minimum under this share of a quadratic prior.
ITERATIONS, BACKWARD_STEPS, START_SHARE = 55, 18, 0.03
DAMPING, CURVED_SHARE = 0.004, 0.15  # shares of that same prior; the second preconditions
VALIDATION_PATCHES = 4  # for each image


def add_gradient(model: Model, batch: Blurred, weight: float, device: str) -> float:
    """Return `weight` times the sum of the patches' RMS errors, and accumulate its gradient.

    mu gets none: `solve` weighs the prior anew for each operator, and denoising has only mu.
    """
    parameters, clean = model(), torch.tensor(batch.clean, device=device)
    prior, lam = _prior(model.export(parameters), batch)
    with on_device_of(clean):
        problem = _Deblurring(batch, replace(prior, lam=prior.lam * lam), to_core(clean))
        x = from_core(problem.solve(), clean.shape)
        error = (x - clean).requires_grad_()
        loss = weight * error.square().flatten(1).mean(dim=1).sqrt().sum()
        (upstream,) = torch.autograd.grad(loss, error)
        v = from_core(problem.solve_adjoint(to_core(x), to_core(upstream)), clean.shape)
    v = v * torch.tensor(-lam).to(v).reshape(-1, 1, 1, 1)
    tensors = parameters.filters, parameters.lam, parameters.knot_mus, *parameters.potential
    shares = interpolation(np.full(len(lam), SIGMA), parameters.knot_sigmas)
    derivatives = parameter_derivatives(model, prior, shares, x, v, [t.detach() for t in tensors])
    pairs = zip(tensors, derivatives, strict=True)
    wanted = [(t, d) for t, d in pairs if t.requires_grad and t is not parameters.knot_mus]
    torch.autograd.backward([t for t, _ in wanted], [d for _, d in wanted])
    return float(loss.detach())


def validation_psnr(weights: Weights, images: Sequence[Host], recipe: Recipe) -> float:
    """Return the mean PSNR of some patches, with fixed blurs and noise."""
    side = min(recipe.patch, *(min(image.shape[1:]) for image in images))
    count = VALIDATION_PATCHES * min(len(images), IMAGES)
    batch = draw_blurred(images, replace(recipe, blurred=count, patch=side, seed=0), 0)
    prior, lam = _prior(weights, batch)
    clean = batch.clean.reshape(count, -1)
    restored = _Deblurring(batch, replace(prior, lam=prior.lam * lam), clean).solve()
    return float(np.mean(list(map(psnr, restored, clean))))


def _prior(weights: Weights, batch: Blurred) -> tuple[Prior, Host]:
    """Return the prior, and each patch's factor on it."""
    prior = Prior.at(weights, batch.clean.shape[1:], np.full(len(batch.noise), SIGMA))
    return prior, STRENGTH * batch.noise ** (2 + NOISE_POWER) / SIGMA


class _Deblurring:
    """A batch of problems. With mirrored edges, each blur is diagonal in the cosine basis."""

    def __init__(self, batch: Blurred, prior: Prior, clean: Array) -> None:
        side, filters = prior.shape[-1], prior.weights.filters
        self.prior, self.xp = prior, namespace(clean)
        self.cosines = like(scipy.fft.dct(np.eye(side), norm="ortho", axis=0), clean)
        squares = (np.arange(side) / (2 * side)) ** 2
        widths = batch.width[:, None, None, None]
        gains = np.exp(-2 * (np.pi * widths) ** 2 * (squares[:, None] + squares))
        spectrum = mean_spectrum(filters, (2 * side, 2 * side))
        quadratic = prior.lam[:, None, None, None] * spectrum[:side, :side]
        self.gains, self.quadratic = like(gains, clean), like(quadratic, clean)
        self.inverse = like(_inverse(gains**2 + CURVED_SHARE * quadratic), clean)
        self.y = self._filter(self.gains, clean) + self.xp.reshape(
            like(batch.errors, clean), clean.shape
        )

    def solve(self) -> Array:
        """Return the restored patches."""

        def blur(x: Array) -> Array:
            return self._filter(self.gains, x)

        start = self._filter(self.gains / (self.gains**2 + START_SHARE * self.quadratic), self.y)
        solver = LBFGS.at(Energy(self.y, self.prior, blur, blur), start, self)
        return warm_up(solver, ITERATIONS)[0].x

    def __call__(self, gradient: Array) -> Array:
        """Serve as the solver's metric."""
        return self._filter(self.inverse, gradient)

    def fitted(self, x: Array) -> "_Deblurring":
        return self

    def take(self, rows: Host) -> "_Deblurring":
        raise NotImplementedError("a fixed number of steps retires no row")

    def solve_adjoint(self, x: Array, g: Array) -> Array:
        """Return the inverse of the damped Hessian at `x`, times `g`."""
        root, fixed = self.inverse**0.5, self.gains**2 + DAMPING * self.quadratic

        def preconditioned(u: Array) -> Array:
            v = self._filter(root, u)
            return self._filter(root, self.prior.hvp(x, v) + self._filter(fixed, v))

        u = solve_positive(preconditioned, self._filter(root, g), BACKWARD_STEPS)
        return self._filter(root, u)

    def _filter(self, gains: Array, vectors: Array) -> Array:
        basis, planes = self.cosines, self.xp.reshape(vectors, (-1, *self.prior.shape))
        filtered = basis.T @ (gains * (basis @ planes @ basis.T)) @ basis
        return self.xp.reshape(filtered, vectors.shape)


def _inverse(curvature: Host) -> Host:
    return curvature.max(axis=(-2, -1), keepdims=True) / curvature
