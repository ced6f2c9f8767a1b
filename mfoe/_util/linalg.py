"""Krylov methods, for linear maps that are given as functions of arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace

Linear = Callable[[Array], Array]


def inner(a: Array, b: Array) -> float:
    """Return Re<a, b> in double precision, without BLAS."""
    xp = namespace(a, b)
    if is_complex(a):
        return inner(xp.real(a), xp.real(b)) + inner(xp.imag(a), xp.imag(b))
    return float(xp.sum(xp.astype(a, xp.float64, copy=False) * b))


def conjugate_gradients(
    apply: Linear,
    right: Array,
    steps: int,
    tol: float = 0.0,
    dot: Callable[[Array, Array], Any] = inner,
    inverse: Linear | None = None,
    on_step: Callable[[int, Array], bool | None] = lambda done, x: None,
) -> Array:
    """Solve apply(x) = right from zero, preconditioned by a guess at the `inverse`.

    `dot` may return a host array that broadcasts against x, with one entry for each of a batch of
    systems. Each stops when its residual has fallen by `tol`, or its curvature is not positive.
    All stop when `on_step` returns True.
    """
    x, residual = namespace(right).zeros_like(right), right
    direction = right if inverse is None else inverse(right)
    size = np.asarray(dot(residual, direction))
    solved, going = tol**2 * size, size > 0
    for done in range(1, steps + 1):
        if not going.any():
            break
        product = apply(direction)
        curvature = dot(direction, product)
        going = going & (curvature > 0)
        step = like(np.divide(size, curvature, np.zeros_like(size), where=going), x)
        x, residual = x + step * direction, residual - step * product
        if on_step(done, x):
            break
        scaled = residual if inverse is None else inverse(residual)
        previous, size = size, np.asarray(dot(residual, scaled))
        # Once solved, what is left is rounding, which a step would magnify.
        going = going & (size > solved)
        momentum = like(np.divide(size, previous, np.zeros_like(size), where=going), x)
        direction = scaled + momentum * direction
    return x


def largest_eigenvalue(
    apply: Linear, start: Array, steps: int, tol: float, enough: float = math.inf
) -> float:
    """Return Lanczos's lower bound on that of a positive semidefinite map.

    It ends when the residual is `tol` times the bound, or the bound reaches `enough`.
    """
    v = previous = start / math.sqrt(inner(start, start))
    largest, alphas, betas = 0.0, [], [0.0]
    for _ in range(steps):
        w = apply(v)
        alphas.append(inner(v, w))
        w = w - alphas[-1] * v - betas[-1] * previous
        values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[1:], -1))
        largest, beta = max(float(values[-1]), 0.0), math.sqrt(inner(w, w))
        if largest >= enough or beta <= 1e-7 * largest:  # what is left is rounding
            break
        if beta * abs(vectors[-1, -1]) < tol * largest:
            break
        betas.append(beta)
        previous, v = v, w / beta
    return largest


def random_array(rng: np.random.Generator, shape: tuple[int, ...], complex_valued: bool) -> Host:
    """Return white Gaussian noise of zero mean."""
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_valued else values


def mixed(matrix: Array, rows: Array) -> Array:
    """Return ``matrix @ rows`` for a small matrix, without BLAS, which a CUDA graph cannot hold."""
    total = matrix[:, :1] * rows[..., :1, :]
    for i in range(1, matrix.shape[1]):
        total += matrix[:, i : i + 1] * rows[..., i : i + 1, :]
    return total
