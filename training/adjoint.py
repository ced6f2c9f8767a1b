"""Solvers of (Hessian + damping) v = g, the adjoint equation of implicit differentiation.

Both work on the core's flat vectors, with the core's Hessian products, and treat each row apart.
"""

import torch

from mfoe import backends
from mfoe._util import linalg
from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe._util.extras import require
from mfoe._util.linalg import Linear
from mfoe.solvers.prior import Prior
from training.bridge import from_core, to_core


def conjugate_gradients(prior: Prior, x: Array, g: Array, damping: float, steps: int) -> Array:
    """Solve the denoiser's equation by conjugate gradients."""
    return solve_positive(lambda v: prior.hvp(x, v) + (1 + damping) * v, g, steps)


def solve_positive(matrix: Linear, g: Array, steps: int, inverse: Linear | None = None) -> Array:
    """Run conjugate gradients, preconditioned by a guess at the `inverse`.

    A row stops where it meets curvature that is not positive.
    """
    backend, eps = backends.select(g), float(namespace(g).finfo(g.dtype).eps)

    def dot(a: Array, b: Array) -> Host:
        return to_host(backend.inner_products([a], [b]))[:, 0]

    return linalg.conjugate_gradients(matrix, g, steps, eps, dot, inverse)


def broyden(prior: Prior, x: Array, g: Array, damping: float, steps: int) -> Array:
    """Run torchdeq's Broyden method on the gradient step's fixed point, as the paper does."""
    solve = require("torchdeq.solver", "train").get_solver("broyden")
    target = from_core(g, torch.Size(g.shape))
    # torchdeq's guards against division by zero are absolute, so each row is scaled to norm 1.
    norms = target.norm(dim=1, keepdim=True).clamp(min=torch.finfo(target.dtype).tiny)
    alpha = 1 / (1 + damping + from_core(prior.lam, norms.shape).to(target))
    at_zero, kept = target / norms, 1 - alpha * (1 + damping)

    def gradient_step(u: torch.Tensor) -> torch.Tensor:
        product = from_core(prior.hvp(x, to_core(u)), u.shape)
        return at_zero.addcmul(kept, u).addcmul_(alpha, product, value=-1)

    tol = 100 * torch.finfo(target.dtype).eps
    u = solve(gradient_step, torch.zeros_like(target), max_iter=steps, tol=tol, stop_mode="abs")[0]
    return to_core(alpha * norms * u)


ADJOINT_SOLVERS = {"cg": conjugate_gradients, "broyden": broyden}
