"""Gradient delays, from the centre of k-space, where the readouts overlap and have to agree.

With a symmetric matrix D of delays, in samples, a readout passes through k - D dk/dt (Peters,
Derbyshire and McVeigh 2003).
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.folds import HELD_OUT, held_out_marks

SIDE = {2: 16, 3: 8}  # of the image that is fitted
REACH = 3 / 8  # of the samples that it is fitted to, in cycles a pixel of that image
MOST_SAMPLES, MOST_COILS = 1000, 6
STARTS = np.arange(-3, 4) / 2  # in cycles a field of view. The fit has a minimum about every one.
STEPS = 10  # of Gauss-Newton, at most
RIDGE = 1e-4  # of the normal matrix's diagonal
# Of the squared error of the held-out readouts. On simulated radial scans, a delay of a fifth of a
# sample goes below this, and a fit to none does not.
CLEARLY = 0.7


def fit_delays(kspace: Host, points: Host, shape: tuple[int, ...]) -> Host | None:
    """Return D for (coils, *samples), if it predicts held-out readouts clearly better than none."""
    from scipy.linalg import cho_factor, cho_solve

    if (centre := _centre(kspace, points, shape)) is None:
        return None
    y, places, speeds, held = centre
    ndim, side = len(shape), SIDE[len(shape)]
    pixels, upper = np.indices((side,) * ndim).reshape(ndim, -1), np.triu_indices(ndim)
    # The normal matrix is Toeplitz: each entry depends only on the lag between two pixels.
    lags = tuple(pixels[:, None] - pixels[..., None] + side - 1)

    def matrix(entries: Host) -> Host:
        delays = np.zeros((ndim, ndim))
        delays[upper] = delays.T[upper] = entries
        return delays

    def misses(entries: Host, where: Host) -> Host:
        moved = (places - speeds @ matrix(entries)) * np.divide(shape, side)
        turns = np.exp(-2j * np.pi * moved.T[..., None])
        powers = np.cumprod(np.broadcast_to(turns, (*turns.shape[:2], side - 1)), axis=-1)
        factors = np.concatenate([powers[..., ::-1].conj(), np.ones_like(turns), powers], axis=-1)
        waves = reduce(_outer, factors[..., side // 2 - 1 :][..., :side])
        sums = reduce(_outer, factors[:-1, ~held]).T @ factors[-1, ~held]
        normal = sums.reshape((2 * side - 1,) * ndim)[lags]
        np.fill_diagonal(normal, (1 + RIDGE) * normal[0, 0])
        images = cho_solve(
            cho_factor(normal, check_finite=False), (y.conj().T * ~held @ waves).conj().T
        )
        return np.asarray(waves[where] @ images - y[where]).ravel().view(float)

    equal = np.eye(ndim)[upper] / np.linalg.norm(speeds * shape, axis=1).mean()
    start = min(np.outer(STARTS, equal), key=lambda entries: np.sum(misses(entries, held) ** 2))
    found = _gauss_newton(partial(misses, where=~held), start, 1e-4 * equal.max())
    before, after = (np.sum(misses(entries, held) ** 2) for entries in (0 * found, found))
    return matrix(found) if after < CLEARLY * before else None


def _gauss_newton(misses: Callable[[Host], Host], x: Host, nudge: float) -> Host:
    """Minimise the squares of some errors, for as long as a step lowers them by a thousandth."""
    errors = misses(x)
    for _ in range(STEPS):
        slopes = np.transpose([misses(x + d) - errors for d in nudge * np.eye(len(x))]) / nudge
        step = np.linalg.lstsq(slopes, -errors)[0]
        before, after = errors @ errors, (tried := misses(x + step)) @ tried
        x, errors = (x + step, tried) if after < before else (x, errors)
        if after > 0.999 * before:
            break
    return x


def apply_delays(points: Host, delays: Host, samples: int) -> Host:
    """Return the trajectory that was run. The last `samples` axes but one are a single image's."""
    axis = _along(points[(0,) * (points.ndim - 1 - samples)]) - samples - 1
    return np.asarray(points - np.gradient(points, axis=axis) @ delays, points.dtype)


def _outer(a: Host, b: Host) -> Host:
    """Return the flat outer product of each pair of rows."""
    return np.asarray(a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def _along(points: Host) -> int:
    """Return the axis of each readout's samples, along which they leave the centre."""
    radius = np.linalg.norm(points, axis=-1)
    steps = (np.abs(np.diff(radius, axis=a)).sum() * radius.shape[a] for a in range(radius.ndim))
    return int(np.argmax(list(steps)))


def _centre(kspace: Host, points: Host, shape: tuple[int, ...]) -> tuple[Host, ...] | None:
    """Return (samples, virtual coils) near the centre, their points, speeds, and which are held."""
    if points.shape[axis := _along(points)] < 3:
        return None
    y = np.moveaxis(kspace, (axis + 1, 0), (-2, -1)).reshape(-1, points.shape[axis], len(kspace))
    points = np.moveaxis(points, axis, -2).reshape(*y.shape[:2], -1).astype(np.float64)
    near = np.linalg.norm(points * shape, axis=-1) < REACH * SIDE[len(shape)]
    near &= y.any(axis=-1)
    if len(readouts := np.flatnonzero(near.any(axis=1))) < 2 * HELD_OUT:
        return None
    held = np.zeros(near.shape, bool)
    held[readouts] = held_out_marks((len(readouts), 1))
    picks = np.random.default_rng(0).permutation(int(near.sum()))[:MOST_SAMPLES]
    y, *rest = (a[near][picks] for a in (y, points, np.gradient(points, axis=1), held))
    left, strengths, _ = np.linalg.svd(y.astype(complex), full_matrices=False)
    return (left * strengths / strengths[0])[:, :MOST_COILS], *rest
