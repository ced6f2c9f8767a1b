"""The denoiser as a torch layer, differentiated through its optimality condition."""

import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfoe._util.arrays import Host
from mfoe.backends.dlpack import on_device_of
from mfoe.model.weights import Weights, interpolation
from mfoe.solvers import SOLVERS
from mfoe.solvers.loop import descend
from mfoe.solvers.objective import Energy
from mfoe.solvers.prior import Prior
from mfoe.solvers.start import first_guess
from training.adjoint import ADJOINT_SOLVERS
from training.bridge import from_core, to_core, to_numpy
from training.coupling import parameter_derivatives
from training.model import Model, Parameters
from training.recipe import Recipe


class ImplicitDenoiser(nn.Module):
    """The trained denoiser, which minimises the energy, with gradients for y and the parameters.

    Parameters
    ----------
    weights : str, path or mfoe.Weights, optional
        Where the parameters start. By default they are drawn at random, as `recipe` describes.
    recipe : Recipe, optional
        Also sets how far the two passes are solved. The default cuts them short and damps the
        backward one, which suits training; exact gradients need ``damping=0`` and more steps.

    Notes
    -----
    The gradient of the energy f vanishes at x. So with H its Hessian there and v the solution of
    H v = dL/dx, dL/dy is v, and dL/dtheta is -d/dtheta of lambda <W v, phi(W x)>. The core finds
    x and v, and only that last product is differentiated.
    """

    def __init__(
        self, weights: str | os.PathLike[str] | Weights | None = None, recipe: Recipe | None = None
    ) -> None:
        super().__init__()
        recipe = recipe or Recipe()
        self.model = (
            Model(recipe) if weights is None else Model.from_weights(Weights.load(weights), recipe)
        )

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise `y`, of shape (batch, channels, height, width) and on the unit scale.

        `sigma` is the noise level: one number, or one for each image. It gets no gradient.
        If the recipe's ``ndim`` is 3, y holds volumes, with an axis of slices after the channels.
        """
        channels, ndim = self.model.recipe.channels, self.model.recipe.ndim
        floating = y.dtype in (torch.float32, torch.float64)
        if y.ndim != 2 + ndim or y.shape[1] != channels or not floating:
            raise ValueError(
                f"y is {y.dtype} of shape {tuple(y.shape)}; pass float32 or float64 of shape "
                f"(batch, {channels}, {'slices, ' * (ndim - 2)}height, width)"
            )
        levels = to_numpy(torch.as_tensor(sigma, dtype=torch.float64)).ravel()
        if levels.size not in (1, len(y)) or not np.all((levels > 0) & np.isfinite(levels)):
            raise ValueError(f"sigma is {levels}; pass a positive number, or one for each image")
        parameters = self.model()
        tensors = parameters.filters, parameters.lam, parameters.knot_mus, *parameters.potential
        return _Denoise.apply(self.model, parameters, np.broadcast_to(levels, len(y)), y, *tensors)

    def export(self) -> Weights:
        """Return the current parameters, for `mfoe.solve` or `mfoe.Weights.save`."""
        return self.model.export()


class _Denoise(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, model: Model, parameters: Parameters, sigma: Host, y: Tensor, *tensors: Tensor
    ) -> Tensor:
        recipe = model.recipe
        prior = Prior.at(model.export(parameters), tuple(y.shape[1:]), sigma)
        with on_device_of(y):
            noisy = to_core(y)
            start = first_guess(noisy.reshape(y.shape), sigma).reshape(noisy.shape)
            solver = SOLVERS[recipe.solver](Energy(noisy, prior.on(noisy), pure=True), start)
            x = from_core(descend(solver, recipe.tol, _cut(recipe.max_iter, model)).x, y.shape)
        ctx.model, ctx.prior = model, prior
        ctx.shares = interpolation(sigma, parameters.knot_sigmas)
        ctx.save_for_backward(x, *tensors)
        return x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, *tensors = (tensor.detach() for tensor in ctx.saved_tensors)
        recipe = ctx.model.recipe
        with on_device_of(x):
            steps = _cut(recipe.backward_steps, ctx.model)
            at, solve = to_core(x), ADJOINT_SOLVERS[recipe.backward]
            solution = solve(ctx.prior.on(at), at, to_core(upstream), recipe.damping, steps)
            v = from_core(solution, x.shape)
        if not any(ctx.needs_input_grad[4:]):
            return None, None, None, v, *(None for _ in tensors)
        derivatives = parameter_derivatives(ctx.model, ctx.prior, ctx.shares, x, -v, tensors)
        return None, None, None, v, *derivatives


def _cut(iterations: int, model: Model) -> int:
    """Return fewer iterations while lambda is still rising: they go with its root."""
    if not model.recipe.final_lam:
        return iterations
    return round(iterations * math.sqrt(math.exp(model.log_lam) / model.recipe.final_lam)) or 1
