"""The prior of a sharp picture's gradients, and its spectra.

A gradient along an edge is far smaller than one across it. A prior that does not know so explains
a horizon by a long streak in the PSF. So each pixel has one of a few metrics A, by which its
gradient g counts as g^T A g.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mfoe._util.arrays import Host

TURNS, RATIOS = 8, (4, 16, 64)  # the directions of the metrics, and their eigenvalues' ratios
NEIGHBOURHOOD = 9  # the side of the square that shows an edge's direction
POWER = 3.0  # of the structure tensor's ratio; 2 lost 0.7 dB on seven hard simulated shakes
UNSEEN = 0.02  # the weight of the posterior variance in it; at 1, hardly a pixel has a direction


@dataclass(frozen=True)
class Scene:
    """How a sharp picture's spectrum differs from that of independent gradients."""

    shading: float  #: how much steeper it falls. Too little gives the PSF a halo, too much a spike
    edges: float  #: half the variance of their own blur, which would otherwise widen the PSF

    def softness(self, grid: tuple[int, ...]) -> Host:
        """Return the filter that makes that difference."""
        squares = laplacian(grid)
        return np.asarray((1 + squares / 0.01) ** -self.shading * np.exp(-self.edges * squares))


def _metrics() -> Host:
    ratio = np.r_[1, np.repeat(RATIOS, TURNS)]
    angle = np.arange(-1, len(ratio) - 1) * np.pi / TURNS
    tangent = np.stack([-np.sin(angle), np.cos(angle)])
    entries = np.vstack([1 + (ratio - 1) * tangent**2, (ratio - 1) * tangent.prod(axis=0)])
    # So scaled, they all give the prior about the same determinant.
    return np.asarray(entries / ((1 + ratio**0.5) / 2) ** 2, np.float32)


#: The two diagonal entries of each metric, and the third. The first metric is the identity.
METRICS = _metrics()


def kinds(field: Host, unknown: Host) -> Host:
    """Return the index of each pixel's metric, from the gradients and their posterior variance."""
    from scipy import ndimage

    squares = field**2
    size = squares.sum(axis=0)
    tensor = np.stack([squares[0] - squares[1], 2 * field[0] * field[1], size + UNSEEN * unknown])
    tensor /= size + unknown  # or one strong edge would decide for all that is near it
    cos, sin, trace = ndimage.uniform_filter(tensor, NEIGHBOURHOOD, axes=(-2, -1))
    coherence = (np.sqrt(cos**2 + sin**2) / trace).clip(0, 0.99)
    level = (POWER * np.log((1 + coherence) / (1 - coherence)) / np.log(RATIOS[0]) + 0.5).astype(
        int
    )
    turn = np.rint(np.arctan2(sin, cos) * (TURNS / 2 / np.pi)).astype(int) % TURNS
    return np.asarray((level > 0) * (1 + (level.clip(max=len(RATIOS)) - 1) * TURNS + turn))


def times(metric: Host, field: Host) -> Host:
    """Return A g."""
    return np.asarray(metric[:2] * field + metric[2] * field[::-1])


def gradients(x: Host) -> Host:
    """Return the differences down and across, along a new first axis.

    Each row goes on into the next, which is quick, and only concerns the margin.
    """
    flat, field = x.ravel(), np.zeros((2, x.size), x.dtype)
    for differences, step in zip(field, (x.shape[-1], 1), strict=True):
        np.subtract(flat[step:], flat[:-step], out=differences[:-step])
    return field.reshape(2, *x.shape)


def divergence(field: Host) -> Host:
    """Apply the adjoint of `gradients`."""
    total = np.zeros(field[0].size, field.dtype)
    for differences, step in zip(field.reshape(2, -1), (field.shape[-1], 1), strict=True):
        total[step:] += differences[:-step]
        total[:-step] -= differences[:-step]
    return total.reshape(field.shape[1:])


@lru_cache(maxsize=4)
def laplacian(grid: tuple[int, ...]) -> Host:
    """Return |D|^2 on the half spectrum, kept above zero."""
    return np.maximum(sum(np.abs(one) ** 2 for one in _differences(grid)), 1e-9, dtype=np.float32)


@lru_cache(maxsize=4)
def stiffness(grid: tuple[int, ...]) -> Host:
    """Return D^H A D on the flattened half spectrum, for each metric."""
    down, across = (one.ravel() for one in np.broadcast_arrays(*_differences(grid)))
    products = np.stack([np.abs(down) ** 2, np.abs(across) ** 2, 2 * (down * across.conj()).real])
    return np.maximum(METRICS.T @ products, 1e-9, dtype=np.float32)


def _differences(grid: tuple[int, ...]) -> list[Host]:
    frequencies = np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])
    return [np.exp(2j * np.pi * along) - 1 for along in frequencies]
