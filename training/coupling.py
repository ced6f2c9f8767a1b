"""The parameters' share of an implicit gradient: the derivatives of lambda <W v, phi(W x)>."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mfoe import backends
from mfoe._util.arrays import Host, mirror
from mfoe.solvers.prior import Prior
from training.model import Model


def parameter_derivatives(
    model: Model, prior: Prior, shares: Host, x: Tensor, v: Tensor, tensors: Sequence[Tensor]
) -> Sequence[Tensor]:
    """Return the derivatives with respect to `tensors`: filters, lambda, mu's table, potential.

    `prior` is the core's form of those tensors, and `shares` each image's weights in the table.
    """
    if x.ndim == 4:
        return _for_images(model, prior, shares, x, v, tensors)
    families = []
    for planes in prior.families:
        each, share = x.shape[2 + (planes.axis or 0)], prior.shares[planes.axis or 0]
        repeated = replace(prior, mu=prior.mu.repeat(each, axis=0)), shares.repeat(each, axis=0)
        images = planes.images(x), planes.images(share * v)
        families.append(_for_images(model, *repeated, *images, tensors))
    return [torch.stack(parts).sum(dim=0) for parts in zip(*families, strict=True)]


def _for_images(
    model: Model, prior: Prior, shares: Host, x: Tensor, v: Tensor, tensors: Sequence[Tensor]
) -> Sequence[Tensor]:
    tensors = [tensor.detach() for tensor in tensors]
    pullback = getattr(backends.select(x.numpy()), "pullback", None) if x.is_cpu else None
    with torch.enable_grad():
        if pullback is None:
            # The parameters may be on the CPU while the images are on a GPU.
            leaves = [tensor.requires_grad_() for tensor in tensors]
            total = _coupling(model, x, v, torch.tensor(shares).to(x), *(t.to(x) for t in leaves))
            return torch.autograd.grad(total, leaves)
        # The CPU kernel is ten times as fast as autograd.
        found = pullback(prior.weights, prior.mu, x.numpy(), v.numpy())
        filters, lam, knot_mus, *potential = tensors
        for_filters, for_packed, for_mu = (torch.from_numpy(part).to(lam) for part in found)
        for_mus = torch.tensor(shares).to(lam).T @ for_mu
        # W, mu and lambda times s, s and 1 / s^2 are the same model.
        for_lam = ((for_filters * filters).sum() + (for_mus * knot_mus).sum()) / 2
        leaves = [tensor.requires_grad_() for tensor in potential]
        linearised = lam * (for_packed * model.potential.packed(*leaves)).sum()
        return lam * for_filters, for_lam, lam * for_mus, *torch.autograd.grad(linearised, leaves)


def _coupling(
    model: Model,
    x: Tensor,
    v: Tensor,
    shares: Tensor,
    filters: Tensor,
    lam: Tensor,
    knot_mus: Tensor,
    *potential: Tensor,
) -> Tensor:
    """Return lambda <W v, phi(W x)>, which is <v, the gradient of lambda R at x>."""
    margin = filters.shape[-1] // 2

    def responses(images: Tensor) -> Tensor:
        padded = mirror(mirror(images, -2, margin, margin), -1, margin, margin)
        planes = torch.nn.functional.conv2d(padded, filters.flatten(0, 1))
        return planes.flatten(2).unflatten(1, filters.shape[:2])

    phi = model.potential.gradient(responses(x), (shares @ knot_mus)[..., None, None], *potential)
    return lam * (responses(v) * phi).sum()
