"""Trainable filters: a chain of small convolutions, composed into one bank."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from training.recipe import Recipe


class FactoredFilters(nn.Module):
    """Returns zero-mean filters of shape (groups, members, channels, size, size), unnormalised."""

    def __init__(self, recipe: Recipe, groups: int) -> None:
        super().__init__()
        self.groups = groups
        widths = [recipe.channels, *recipe.factor_widths, groups * recipe.members]
        self.factors = nn.ParameterList()
        for inputs, outputs, size in zip(widths, widths[1:], recipe.factor_sizes, strict=False):
            factor = (2 * torch.rand(outputs, inputs, size, size) - 1) / math.sqrt(inputs * size**2)
            if recipe.window and size > 3:
                # Compact filters learn faster than ones that start as noise all over.
                bell = torch.exp(-((torch.arange(size) - size // 2) ** 2) / (2 * recipe.window**2))
                factor *= 2.5 * bell[:, None] * bell
            self.factors.append(nn.Parameter(factor))

    def forward(self) -> Tensor:
        filters = compose(list(self.factors))
        return filters.reshape(self.groups, -1, *filters.shape[1:])


def compose(factors: Sequence[Tensor]) -> Tensor:
    """Return the one cross-correlation that applies `factors` in turn, the first made zero-mean."""
    filters = factors[0] - factors[0].mean(dim=(2, 3), keepdim=True)
    for factor in factors[1:]:
        full = factor.shape[-1] - 1
        filters = functional.conv2d(filters.transpose(0, 1), factor.flip(2, 3), padding=full)
        filters = filters.transpose(0, 1)
    return filters


def turned(filters: Tensor, index: int) -> Tensor:
    """Apply one of the square's symmetries. The first 2, 4 and 8 spread an orientation evenly."""
    turns, flip = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (3, 0), (2, 1), (3, 1)][index]
    return torch.rot90(filters.flip(-1) if flip else filters, turns, (-2, -1))


def spectral_norm(filters: Tensor) -> Tensor:
    """Return |W| as `mfoe.model.filters.squared_norm` does, on a coarser grid, with autograd."""

    def normal(spectra: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(torch.einsum("fa...,fb...->...ab", spectra.conj(), spectra))

    # Only the frequency of the peak has a gradient, so the others are left out of the graph.
    taps, grid = filters.flatten(0, 1), 96
    everywhere = normal(torch.fft.rfft2(taps.detach().float(), (grid, grid)))[..., -1]
    row, column = divmod(int(everywhere.argmax()), everywhere.shape[1])
    offsets = torch.arange(taps.shape[-1]).to(taps)
    wave = torch.exp(-2j * math.pi / grid * (row * offsets[:, None] + column * offsets))
    return normal((taps * wave).sum(dim=(2, 3)))[-1].sqrt()
