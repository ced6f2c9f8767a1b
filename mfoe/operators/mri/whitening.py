"""How the noise is shared among the coils, and the mix of them that makes it white.

Coils measure more than an image can explain, so a least-squares fit to outer k-space leaves noise.
The fit takes some noise too. Known white noise that goes through the same steps tells how much.
"""

import math
from itertools import starmap
from typing import Protocol, Self

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.constants import constant
from mfoe._util.krylov import ConjugateGradients, white_noise
from mfoe.operators.mri.noise import CoilSamples, Rings

STEPS = 12  # of conjugate gradients, in one fit
# On simulated heads, whitening by the truth gains 2 to 6 dB. One round leaves 0.7 to 2.5 of that,
# and three leave 0.2 to 0.9.
ROUNDS = 4
# Noise whose modes differ in power by less than this factor counts as white.
LEAST_CONDITION = 1.5
# What is left of the signal fades with the frequency and with each step. Noise does neither.
MOST_FADING = 2.5


class CoilOperator(Protocol):
    """What is used of an `Encoding`."""

    measurement_shape: tuple[int, ...]

    def forward(self, x: Array) -> Array: ...
    def adjoint(self, y: Array) -> Array: ...
    def _mixed(self, matrix: Host) -> Self: ...


def whitening(op: CoilOperator, scan: CoilSamples, gain: float) -> Host | None:
    """Return the matrix that whitens the coils' noise; None if it is white, or hidden by signal.

    `gain` is the size of the coil maps, which keeps the numbers within single precision.
    """
    xp, count, rings = namespace(scan.coils), scan.coils.shape[0], scan.rings
    if (edges := rings.quantiles(0.1, 0.25, 0.5)) is None:
        return None
    y = xp.astype(scan.coils / xp.max(xp.abs(scan.coils)), xp.complex64)
    middle, outer = (
        constant(y, Rings.indices, rings, *shell, dtype=xp.int64)
        for shell in (edges[1:], edges[2:])
    )
    if min(samples := [middle.shape[0], outer.shape[0]]) < 8 * count:
        return None
    # The factor by which so few samples can misjudge the power of a mix of the coils.
    near_chance, chance = (math.exp(2 * math.sqrt(count / n)) for n in samples)
    white = LEAST_CONDITION * chance**2
    if _condition(given := _covariances(y[None, ...], outer)[0]) < white:
        return None

    probe, fitted = (
        0.2 * constant(y, white_noise, y.shape, True),
        constant(y, Rings.between, rings, edges[0]),
    )
    matrix = np.eye(count)
    for turn in range(ROUNDS):
        size = math.sqrt(np.trace(matrix @ given @ matrix.conj().T).real / count)
        pair = xp.stack([xp.tensordot(like(matrix / size, y), y, axes=1), probe])
        both = _unexplained(op._mixed(matrix / gain), pair, fitted)
        near = _calibrated(*_covariances(both[2:, ...], middle))
        halfway, far = starmap(_calibrated, _covariances(both, outer).reshape(2, 2, count, count))
        fading = max(_excess(near, far) / near_chance, _excess(halfway, far), 1)
        if turn == 0 and (
            fading > MOST_FADING or _condition(far) < max(white, LEAST_CONDITION * fading)
        ):
            return None
        if fading > MOST_FADING:
            break
        matrix = _power(far, -0.5) @ matrix
        matrix /= np.linalg.norm(matrix, 2)
        # Noise that was mild from the start needs no second round.
        if _condition(far) < LEAST_CONDITION ** (1 if turn else 2):
            break
    return whitener(np.linalg.inv(matrix.conj().T @ matrix))


def whitener(covariance: Host) -> Host:
    """Return the Hermitian matrix that makes noise of this covariance white, at its mean power."""
    return _power(covariance / _modes(covariance)[0].mean(), -0.5)


def _unexplained(op: CoilOperator, pair: Array, fitted: Array) -> Array:
    """Return both residuals halfway, and then both at the end. The two take the same steps."""
    xp, shape = namespace(pair), pair.shape
    fitted = xp.reshape(fitted, op.measurement_shape[1:])
    data, fits = xp.reshape(pair, (2, *op.measurement_shape)) * fitted, []

    def by_samples(x: Array) -> Array:
        return op.adjoint(op.forward(x) * fitted)

    normal = op._normal_of(fitted) if hasattr(op, "_normal_of") else by_samples
    state = ConjugateGradients.at_zero(op.adjoint(data))
    for _ in range(2):
        for _ in range(STEPS // 2):
            state = state.stepped(normal)
        fits.append(xp.reshape(data - op.forward(state.x) * fitted, shape))
    return xp.concat(fits)


def _calibrated(found: Host, known: Host) -> Host:
    """Return the covariance that turns a `known` residual, of white noise, into the one `found`."""
    root, inverse = _power(known, 0.5), _power(known, -0.5)
    colouring = inverse @ _power(root @ found @ root, 0.5) @ inverse
    return colouring @ colouring


def _covariances(scans: Array, shell: Array) -> Host:
    """Return that of each (coils, *samples), over the samples with these indices."""
    xp = namespace(scans)
    values = xp.take(xp.reshape(scans, (*scans.shape[:2], -1)), shell, axis=2)
    values = xp.astype(values, xp.complex128)
    products = values @ xp.matrix_transpose(xp.conj(values))
    real, imaginary = to_host(xp.stack([xp.real(products), xp.imag(products)])) / shell.shape[0]
    return np.asarray(real + 1j * imaginary)


def _modes(covariance: Host) -> tuple[Host, Host]:
    powers, modes = np.linalg.eigh(covariance)
    # A dead or a repeated coil leaves a mode with only rounding in it, which must not be raised.
    live = powers > 1e-9 * powers[-1]
    return np.where(live, powers, powers[live].mean() if live.any() else 1.0), modes


def _power(covariance: Host, exponent: float) -> Host:
    powers, modes = _modes(covariance)
    return (modes * powers**exponent) @ modes.conj().T


def _condition(covariance: Host) -> float:
    powers = _modes(covariance)[0]
    return float(powers.max() / powers.min())


def _excess(a: Host, b: Host) -> float:
    """Return the largest factor by which `a` exceeds `b`, for any mix of the coils."""
    inverse = _power(b, -0.5)
    return float(np.linalg.eigvalsh(inverse @ a @ inverse)[-1])
