"""The gradient of a loss on guided solves, back to the guide's parameters."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfoe.backends.dlpack import adopt, on_device_of
from training.bridge import from_core, to_core
from training.guide.examples import Example
from training.guide.network import Network
from training.guide.second_pass import SecondPass
from training.recipe import Recipe


def backpropagate(
    network: Network,
    batch: Example,
    loss_of: Callable[[Tensor], Tensor],
    recipe: Recipe,
    effort: float = 1,
) -> Tensor:
    """Solve a batch whose images are tensors, accumulate the loss's gradient, and return the loss.

    `effort` multiplies the recipe's iterations.
    """
    y, denoising = torch.as_tensor(batch.y), network.task != "inverse"
    with on_device_of(y):
        core = Example._make([*(adopt(t)[0] for t in batch[:6]), *batch[6:]])
        fields = network(core.pilot, core.data_gradient, batch.sigma)
        second = SecondPass(
            network.weights, core, [adopt(f.detach())[0] for f in fields], denoising
        )
        x = from_core(second.solve(round(effort * recipe.max_iter)), y.shape)
        loss = loss_of(x.requires_grad_())
        upstream = to_core(torch.autograd.grad(loss, x)[0])
        steps = round(effort * recipe.backward_steps)
        derivatives = second.derivatives(to_core(x), upstream, steps, recipe.damping)
    pairs = zip(derivatives, fields, strict=True)
    torch.autograd.backward(fields, [from_core(found, f.shape) for found, f in pairs])
    return loss.detach()
