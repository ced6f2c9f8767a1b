"""How the noise is shared among the coils, and the mix of them that makes it white.

Coils measure more than an image can explain, so a least-squares fit to outer k-space leaves noise.
The fit takes some noise too. Known white noise that goes through the same steps tells how much.
"""

import math
from typing import Protocol, Self

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe._util.linalg import Linear, conjugate_gradients, random_array
from mfoe.operators.mri.noise import Scan

STEPS = 12  # of conjugate gradients, in one fit
# On simulated heads, whitening by the truth gains 2 to 6 dB. One round leaves 0.7 to 2.5 of that,
# and three leave 0.2 to 0.9.
ROUNDS = 4
# Noise whose modes differ in power by less than this factor counts as white.
LEAST_CONDITION = 1.5
# What is left of the signal fades with the frequency and with each step. Noise does neither.
MOST_FADING = 2.5


class Coiled(Protocol):
    """What is used of an `Encoding`."""

    measurement_shape: tuple[int, ...]

    def forward(self, x: Array) -> Array: ...
    def adjoint(self, y: Array) -> Array: ...
    def _mixed(self, matrix: Host) -> Self: ...
    def _normal_of(self, kept: Array) -> Linear: ...


def whitening(op: Coiled, scan: Scan, gain: float) -> Host | None:
    """Return the matrix that whitens the coils' noise; None if it is white, or hidden by signal.

    `gain` is the size of the coil maps, which keeps the numbers within single precision.
    """
    xp, count = namespace(scan.coils), scan.coils.shape[0]
    if (edges := scan.quantiles(0.1, 0.25, 0.5)) is None:
        return None
    fitted, outer = scan.distance > edges[0], scan.distance > edges[2]
    shells = (scan.distance > edges[1]) & ~outer, outer
    samples = [float(xp.sum(xp.astype(shell, xp.float64))) for shell in shells]
    if min(samples) < 8 * count:
        return None
    # The factor by which so few samples can misjudge the power of a mix of the coils.
    near_chance, chance = (math.exp(2 * math.sqrt(count / n)) for n in samples)
    white = LEAST_CONDITION * chance**2
    y = xp.astype(scan.coils / xp.max(xp.abs(scan.coils)), xp.complex64)
    if _condition(_covariance(y, outer)) < white:
        return None

    probe = like(random_array(np.random.default_rng(0), y.shape, True), y)
    matrix = np.eye(count)
    for turn in range(ROUNDS):
        mixed = xp.tensordot(like(matrix, y), y, axes=1)
        size = math.sqrt(np.trace(_covariance(mixed, outer)).real / count)
        pair = xp.stack([mixed / size, 0.2 * probe])
        halfway, left = _unexplained(op._mixed(matrix), gain, pair, xp.astype(fitted, y.dtype))
        near, far = (_calibrated(left, shell) for shell in shells)
        fading = max(_excess(near, far) / near_chance, _excess(_calibrated(halfway, outer), far), 1)
        if turn == 0 and (
            fading > MOST_FADING or _condition(far) < max(white, LEAST_CONDITION * fading)
        ):
            return None
        if fading > MOST_FADING:
            break
        matrix = _power(far, -0.5) @ matrix
        matrix /= np.linalg.norm(matrix, 2)
        if _condition(far) < LEAST_CONDITION:
            break
    return whitener(np.linalg.inv(matrix.conj().T @ matrix))


def whitener(covariance: Host) -> Host:
    """Return the Hermitian matrix that makes noise of this covariance white, at its mean power."""
    return _power(covariance / _modes(covariance)[0].mean(), -0.5)


def _unexplained(op: Coiled, gain: float, pair: Array, fitted: Array) -> tuple[Array, Array]:
    """Return the residuals halfway and at the end. Both of `pair` take the same steps."""
    xp, shape = namespace(pair), pair.shape
    fitted = xp.reshape(fitted, op.measurement_shape[1:])
    data, fits = xp.reshape(pair, (2, *op.measurement_shape)) * fitted, []
    unscaled = op._normal_of(fitted)

    def forward(x: Array) -> Array:
        return op.forward(x) * (fitted / gain)

    def normal(x: Array) -> Array:
        return unscaled(x / gain) / gain

    def keep(done: int, x: Array) -> None:
        if done == STEPS // 2:
            fits.append(x)

    last = conjugate_gradients(normal, op.adjoint(data) / gain, STEPS, on_step=keep)
    halfway, left = (xp.reshape(data - forward(x), shape) for x in ((*fits, last)[0], last))
    return halfway, left


def _calibrated(pair: Array, shell: Array) -> Host:
    """Return the covariance that turns the second's residual, of white noise, into the first's."""
    found, known = (_covariance(pair[i, ...], shell) for i in range(2))
    root, inverse = _power(known, 0.5), _power(known, -0.5)
    colouring = inverse @ _power(root @ found @ root, 0.5) @ inverse
    return colouring @ colouring


def _covariance(coils: Array, shell: Array) -> Host:
    xp = namespace(coils)
    chosen = xp.nonzero(xp.reshape(shell, (-1,)))[0]
    values = xp.take(xp.reshape(coils, (coils.shape[0], -1)), chosen, axis=1)
    values = xp.astype(values, xp.complex128)
    products = values @ xp.conj(values).T / values.shape[1]
    return to_host(xp.real(products)) + 1j * to_host(xp.imag(products))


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
