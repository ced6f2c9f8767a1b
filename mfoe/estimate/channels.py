"""How far the channels of x share their edges, and the prior that suits that."""

from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, namespace, smooth, to_host
from mfoe.estimate.weights import GREY_WEIGHTS
from mfoe.model.weights import shipped
from mfoe.solvers.problem import Problem

# Of the steps between neighbours. Red, green and blue have about 0.9, and stains below 0.3.
LEAST_CORRELATION = 0.6


def with_shared_edges(problem: Problem) -> Problem:
    """Give three related channels the colour prior, and any others the grey one.

    That sees related channels as their principal components. All but the first are then nearly
    flat, so an edge is paid for once. It gains 1.3 dB on two colours, and 5 on four with a pan.
    """
    from scipy.sparse.csgraph import connected_components

    if not problem.default_weights or problem.start.shape[0] == 1:
        return problem
    products = _step_products(problem.start[:, *problem.crop])
    sizes = np.sqrt(np.diag(products))
    count, groups = connected_components(products > LEAST_CORRELATION * np.outer(sizes, sizes))
    if count == 1 and problem.weights.channels > 1:
        return problem
    basis = np.eye(len(groups))
    for group in range(count):
        block = np.ix_(*[groups == group] * 2)
        vectors = np.linalg.eigh(products[block])[1]
        basis[block] = (vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)).T
    rows = None if count == len(groups) else tuple(map(tuple, basis.tolist()))
    return replace(problem, weights=shipped(GREY_WEIGHTS), basis=rows)


def _step_products(image: Array) -> Host:
    xp = namespace(image)
    image = smooth(xp.astype(abs(image) if is_complex(image) else image, xp.float64))
    each = (xp.reshape(xp.diff(image, axis=axis), (image.shape[0], -1)) for axis in (-2, -1))
    return to_host(sum(steps @ steps.mT for steps in each))
