"""Limits the noise of the parts of y by how well they agree with one another.

Texture raises the level that one small or aliased picture shows, in proportion to its contrast.
But no image explains y better than its noise allows.
"""

from collections.abc import Sequence

import numpy as np

from mfoe._util.arrays import Array, Host, fetch, is_complex, like, namespace
from mfoe._util.linalg import conjugate_gradients, random_array
from mfoe.noise.pieces import Piece, join_pieces
from mfoe.solvers.problem import Problem

STEPS = 12
LEAST_FREEDOM = 200  # redundant measurements, which tell a level to 5%


def cap_noise_levels(
    problem: Problem, pieces: Sequence[Piece], levels: Host, contrasts: Host
) -> Host:
    """Return the parts' noise `levels`, lowered as far as their agreement requires.

    Those that are highest relative to their `contrasts` are lowered.
    """
    op, y, xp = problem.op, problem.y, namespace(problem.y)
    assert op is not None
    real, pairs = xp.finfo(y.dtype).dtype, zip(pieces, levels.tolist(), strict=True)
    weights = join_pieces([xp.ones_like(p.of(y), dtype=real) / n for p, n in pairs], y, real)
    weights = weights * xp.astype(problem.response != 0, real)
    weights = weights if problem.trust is None else weights * problem.trust
    noise = like(random_array(np.random.default_rng(0), tuple(y.shape), is_complex(y)), y)
    noise = join_pieces([piece.of(noise) for piece in pieces], y) * xp.astype(weights > 0, real)
    unit = float(xp.max(weights)) * problem.norm

    def forward(x: Array) -> Array:
        return xp.stack([op.forward(x[i, ...]) * (weights / unit) for i in range(2)])

    def adjoint(values: Array) -> Array:
        return xp.stack([op.adjoint(values[i, ...] * (weights / unit)) for i in range(2)])

    # The same steps, taken on white noise, tell how much of each piece's is left over.
    both = xp.stack([(y - op.forward(problem.start)) * weights, noise])
    x = conjugate_gradients(lambda x: adjoint(forward(x)), adjoint(both), STEPS, 1e-4)
    left = abs(both - forward(x)) ** 2
    found, *freedoms = fetch(xp.sum(left[0, ...]), *(xp.sum(p.of(left[1, ...])) for p in pieces))
    if not found < sum(freedoms) > LEAST_FREEDOM:
        return levels
    caps = np.sort((levels / contrasts)[np.isfinite(contrasts)])[-1] * np.geomspace(1, 0.01, 200)
    trials = np.minimum(levels, caps[:, None] * contrasts)
    enough = (trials / levels) ** 2 @ freedoms >= found
    return np.asarray(trials[np.flatnonzero(enough)[-1]])
