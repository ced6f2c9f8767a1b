"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of the gradients' row and column covariances."""

from typing import Any

import torch
from torch import Tensor

MOMENTUM, SMOOTHING, REFRESH = 0.9, 0.99, 10


class Soap(torch.optim.Optimizer):
    """Rotates the parameters of groups marked ``rotate``, and is plain Adam on the others."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"rotate": False, "refresh": REFRESH})

    @classmethod
    def for_layers(cls, network: torch.nn.Module, refresh: int) -> "Soap":
        """Return one that rotates a network's weights, and not its biases."""
        weights, biases = ([p for p in network.parameters() if (p.ndim > 1) == w] for w in (1, 0))
        return cls([{"params": weights, "rotate": True, "refresh": refresh}, {"params": biases}])

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    update = _update(self.state[parameter], parameter.grad, group)
                    parameter -= group["lr"] * update


def _update(state: dict[str, Any], gradient: Tensor, group: dict[str, Any]) -> Tensor:
    shape, rotate, refresh = gradient.shape, group["rotate"], group.get("refresh", REFRESH)
    if rotate:
        gradient = gradient.flatten(1)
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["step"] += 1
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM) / (1 - MOMENTUM ** state["step"])
    if rotate:
        left = _basis(state, "left", gradient @ gradient.T, refresh)
        right = _basis(state, "right", gradient.T @ gradient, refresh)
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    square = state["square"].lerp_(gradient**2, 1 - SMOOTHING) / (1 - SMOOTHING ** state["step"])
    # Momentum that a change of basis carried into a quiet direction must not make a leap.
    update = (mean / (square.sqrt() + 1e-6 * square.max().sqrt() + 1e-30)).clamp(-1, 1)
    return (left @ update @ right.T if rotate else update).reshape(shape)


def _basis(state: dict[str, Any], side: str, covariance: Tensor, refresh: int) -> Tensor:
    state[side] = state.get(side, covariance).lerp(covariance, 1 - SMOOTHING)
    if (
        state["step"] < REFRESH
        or state["step"] % (refresh if state["step"] > refresh else REFRESH) == 0
    ):
        # The shift moves no eigenvector. Without it, LAPACK can fail where many rows are zero.
        shift = (1e-6 * state[side].max()).expand(len(covariance)).diag()
        state[f"{side}_basis"] = torch.linalg.eigh(state[side] + shift).eigenvectors
    return state[f"{side}_basis"]
