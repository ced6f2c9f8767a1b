"""How far measurements are from being those of any image, where some of them are redundant."""

import math
from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, fetch, is_complex, namespace
from mfoe._util.constants import constant
from mfoe._util.krylov import ConjugateGradients, dot, white_noise
from mfoe._util.linalg import Linear
from mfoe._util.trees import Tree
from mfoe.backends.device import replay
from mfoe.estimate.holdout import subset
from mfoe.operators.base import Operator
from mfoe.operators.fourier import fast_length, transform

# Steps between looks. On a simulated scan, these 20 find 86% of the error, and 0.15% of the peak
# where there is none.
LOOKS = 1, 4, 4, 4, 4, 3
LEAST_REDUNDANCY = 1e-4  # of white noise's power. If a fit leaves less, it can explain anything.


def inconsistency(op: Operator, y: Array, measured: Array, enough: float = 0.0) -> float:
    """Return the deviation of the white noise that least squares would fit as badly as it fits `y`.

    Conjugate gradients take from `y` what an image explains. The same steps, taken on white noise,
    tell what share of any error goes with it. They end once the answer is below `enough`.
    `y` has a first axis of channels, and is zero where `measured` is.
    """
    xp, pure = namespace(y), op._is_pure()
    filtered = ramp(y, op, y.shape[1] / (np.pi * max(op.shape[-2:])))
    shortcut = None if pure or filtered.gains is not None else subset(op, measured)._normal
    fit = _FilteredOperator(op, measured / op.norm(), filtered, shortcut)
    scale = xp.max(xp.abs(y))
    noise = constant(y, white_noise, (1, *y.shape[1:]), is_complex(y))
    pair = filtered(xp.concat([y / xp.where(scale > 0, scale, 1.0), noise * measured]))
    whole, state = (
        dot(pair[-1, ...], pair[-1, ...]),
        ConjugateGradients.at_zero(fit.adjoint(pair), _of_y),
    )
    for steps in LOOKS:
        for _ in range(steps):
            state = replay(y, _stepped, fit, state, pure=pure)
        left = replay(y, _residual_powers, fit, pair, state.x, pure=pure)
        of_y, redundant, power, size = fetch(*left, whole, scale)
        if redundant <= LEAST_REDUNDANCY * power:
            return 0.0
        if (found := size * math.sqrt(of_y / y.shape[0] / redundant)) <= enough:
            break
    return found


@dataclass(frozen=True)
class Ramp(Tree):
    """A filter along the detectors. Without `gains`, it leaves measurements as they are."""

    gains: Array | None = None

    def __call__(self, views: Array) -> Array:
        if self.gains is None:
            return views
        size = fast_length(2 * views.shape[-1])
        spectra = transform("rfftn", views, s=(size,), axes=(-1,)) * self.gains
        return transform("irfftn", spectra, s=(size,), axes=(-1,))[..., : views.shape[-1]]


def ramp(y: Array, op: Operator, knee: float) -> Ramp:
    """Return the filter by which all frequencies of x below `knee` count alike in projections."""
    if op.measurement_kind() != "projections" or is_complex(y):
        return Ramp()
    return Ramp(constant(y, _gains, fast_length(2 * y.shape[-1]), knee))


def _gains(size: int, knee: float) -> Host:
    return np.sqrt(np.minimum(np.maximum(np.fft.rfftfreq(size), 0.5 / size) / knee, 1))


@dataclass(frozen=True)
class _FilteredOperator(Tree):
    """The filtered operator, on the measured entries, with a norm of at most 1."""

    op: Operator
    factors: Array
    filtered: Ramp
    shortcut: Linear | None  #: for H^T H on those entries

    def forward(self, x: Array) -> Array:
        return self.filtered(self.op.forward(x) * self.factors)

    def adjoint(self, values: Array) -> Array:
        return self.op.adjoint(self.filtered(values) * self.factors)

    def normal(self, x: Array) -> Array:
        if self.shortcut is None:
            return self.adjoint(self.forward(x))
        return self.shortcut(x / self.op.norm()) / self.op.norm()


def _of_y(a: Array, b: Array) -> Array:
    return dot(a[:-1, ...], b[:-1, ...])


def _stepped(fit: _FilteredOperator, state: ConjugateGradients) -> ConjugateGradients:
    return state.stepped(fit.normal, _of_y)


def _residual_powers(fit: _FilteredOperator, pair: Array, x: Array) -> tuple[Array, Array]:
    """Return the power that the fit leaves of y, and of the noise."""
    left = pair - fit.forward(x)
    return _of_y(left, left), dot(left[-1, ...], left[-1, ...])
