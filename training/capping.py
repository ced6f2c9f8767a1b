"""Per-example gradient clipping, at the price of one small product of matrices."""

import torch
from torch import Tensor, distributed

# Times the batch's median. Of 32 examples of the recipe `pilot`, five pass it, and one has 28.
# After 600 steps from scratch, a starter is 0.06 dB better for it.
CAP = 3.0


def cap_examples(inputs: Tensor, outputs: Tensor) -> None:
    """Cap each example's gradient, as it enters a network's last layer, a 1x1 convolution.

    That layer's own gradient stands for the whole network's. The gradient of the `outputs` would
    not: under a root mean square error, every example's has the same norm.
    """
    features = inputs.detach()

    def capped(upstream: Tensor) -> Tensor:
        norms = torch.linalg.matrix_norm(upstream.flatten(2) @ features.flatten(2).mT)
        limit = CAP * _whole_batch(norms).quantile(0.5)
        return upstream * torch.where(norms > limit, limit / norms, 1)[:, None, None, None]

    if outputs.requires_grad:
        outputs.register_hook(capped)


def _whole_batch(norms: Tensor) -> Tensor:
    """Join the shares of torchrun's processes."""
    if not distributed.is_initialized():
        return norms
    shares = [norms] * distributed.get_world_size()
    distributed.all_gather_object(shares, norms.cpu())
    return torch.cat(shares).to(norms)
