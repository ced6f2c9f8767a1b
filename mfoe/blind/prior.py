"""The prior of a sharp picture's gradients, and its spectra.

A gradient along an edge is far smaller than one across it. A prior that does not know so explains
a horizon by a long streak in the PSF. So each pixel has one of a few metrics A, by which its
gradient g counts as g^T A g.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mfoe._util.arrays import Array, Host, clip, namespace
from mfoe.blind.picture import box_sum

TURNS, RATIOS = 8, (4, 16, 64)  # the directions of the metrics, and their eigenvalues' ratios
NEIGHBOURHOOD = 1, 3  # the steps of `box_sum`, for the square of 9 that shows an edge's direction
POWER = 3.0  # of the structure tensor's ratio; 2 lost 0.7 dB on seven hard simulated shakes
UNSEEN = 0.02  # the weight of the posterior variance in it; at 1, hardly a pixel has a direction


@dataclass(frozen=True)
class SceneSpectrum:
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


def metric_indices(field: Array, unknown: Array) -> Array:
    """Return the index of each pixel's metric, from the gradients and their posterior variance."""
    xp, down, across = namespace(field), field[0, ...], field[1, ...]
    size = down**2 + across**2
    tensor = xp.stack([down**2 - across**2, 2 * down * across, size + UNSEEN * unknown])
    tensor /= size + unknown  # or one strong edge would decide for all that is near it
    tensor = box_sum(tensor, *NEIGHBOURHOOD)
    cos, sin, trace = (tensor[i, ...] for i in range(3))
    coherence = clip(xp.sqrt(cos**2 + sin**2) / trace, 0.0, 0.99)
    level = xp.floor(POWER / math.log(RATIOS[0]) * xp.log((1 + coherence) / (1 - coherence)) + 0.5)
    turn = xp.round(xp.atan2(sin, cos) * (TURNS / 2 / math.pi))
    turn = xp.where(turn < 0, turn + TURNS, turn)
    index = 1 + (clip(level, high=float(len(RATIOS))) - 1) * TURNS + turn
    return xp.astype(clip(index, low=0.0), xp.int64)


def quadratic_form(metric: Array, field: Array) -> Array:
    """Return g^T A g, for gradients g and each pixel's metric A."""
    down, across = field[0, ...], field[1, ...]
    return (metric[0, ...] * down + 2 * metric[2, ...] * across) * down + metric[1, ...] * across**2


def gradients(x: Array) -> Array:
    """Return the differences down and across, along a new first axis.

    Each row goes on into the next, and the last has none. That is quick, and only in the margin.
    """
    xp = namespace(x)
    field = xp.zeros((2, math.prod(x.shape)), dtype=x.dtype, device=x.device)
    field[0, : -x.shape[-1]], field[1, : -x.shape[-1]] = _steps(x)
    return xp.reshape(field, (2, *x.shape))


def plus_smoothing(total: Array, metric: Array, x: Array) -> Array:
    """Return total + D^T A D x, where D is `gradients`. This may overwrite `total`."""
    xp, width, (down, across) = namespace(x), x.shape[-1], _steps(x)
    total, metric = xp.reshape(total, (-1,)), xp.reshape(metric, (3, -1))[:, :-width]
    shared = metric[2, :] * down
    down *= metric[0, :]
    down += metric[2, :] * across
    across *= metric[1, :]
    across += shared
    total[width:] += down
    total[1 : 1 - width] += across
    down += across
    total[:-width] -= down
    return xp.reshape(total, x.shape)


def _steps(x: Array) -> tuple[Array, Array]:
    flat, width = namespace(x).reshape(x, (-1,)), x.shape[-1]
    return flat[width:] - flat[:-width], flat[1 : 1 - width] - flat[:-width]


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
