"""Isotropic total variation for any operator: the classical baseline."""

import math

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators import Mask, Operator


def gradient(x: Host) -> Host:
    """Return the forward differences down and across, stacked on a new first axis."""
    field = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[..., 1:, :], x[..., :-1, :], out=field[0, ..., :-1, :])
    np.subtract(x[..., 1:], x[..., :-1], out=field[1, ..., :-1])
    return field


def divergence(field: Host) -> Host:
    """Apply the negative adjoint of `gradient`, to a field that is zero where its result is."""
    x = field[0] + field[1]
    x[..., 1:, :] -= field[0, ..., :-1, :]
    x[..., 1:] -= field[1, ..., :-1]
    return x


def total_variation(x: Host) -> float:
    """Return the sum over pixels of the length of the gradient."""
    return float(np.sum(np.sqrt(np.sum(np.abs(gradient(x)) ** 2, axis=0)), dtype=np.float64))


def proximal(
    v: Host, weight: float, dual: Host, nonnegative: bool, steps: int
) -> tuple[Host, Host]:
    """Minimise |x - v|^2 / 2 + weight TV(x) by accelerated ascent from `dual`. Return both."""

    def primal(field: Host) -> Host:
        x = v + weight * divergence(field)
        return np.maximum(x, 0, out=x) if nonnegative else x

    ahead = dual
    for k in range(steps):
        field = gradient(primal(ahead) / (8 * weight))
        field += ahead
        squares = (field * field.conj()).real if np.iscomplexobj(field) else field * field
        field /= np.sqrt(np.maximum(squares[0] + squares[1], 1))
        dual, ahead = field, field + k / (k + 3) * (field - dual)
    return primal(dual), dual


def solve_tv(
    y: Host,
    op: Operator | None,
    weight: float,
    *,
    nonnegative: bool = False,
    x0: Host | None = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
) -> Host:
    """Minimise |H x - y|^2 / 2 + weight TV(x) for one image, by FISTA with restart.

    None for `op` denoises. It stops when 20 iterations change that by less than `tol` of itself.
    The result, and `x0`, have the operator's own shape, without any margin.
    """
    op, crop = (Mask(np.ones(y.shape[-2:], bool)) if op is None else op).with_margin()
    x, step = np.array(op.start(y)), op.norm() ** -2
    if x0 is not None:
        x[..., crop[0], crop[1]] = x0
    residual = op.forward(x) - y
    ahead, residual_ahead, dual = x, residual, np.zeros((2, *x.shape), x.dtype)
    t, inner_steps, values = 1.0, 4, [math.inf]
    for _ in range(max_iter):
        v = ahead - step * op.adjoint(residual_ahead)
        new, dual = proximal(v, step * weight, dual, nonnegative, inner_steps)
        new_residual = op.forward(new) - y
        value = np.sum(np.abs(new_residual) ** 2, dtype=np.float64) / 2
        values.append(value + weight * total_variation(new))
        # Momentum magnifies the error of an inexact proximal step, so a rise asks for more care.
        if values[-1] > values[-2]:
            t, inner_steps = 1.0, min(inner_steps + 4, 40)
        t, previous = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        momentum = (previous - 1) / t
        ahead = new + momentum * (new - x)
        residual_ahead = new_residual + momentum * (new_residual - residual)
        x, residual = new, new_residual
        if len(values) > 20 and np.ptp(values[-20:]) <= tol * values[-1]:
            break
    return x[..., crop[0], crop[1]]
