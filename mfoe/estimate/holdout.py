"""The noise in any operator's measurements, from how well a solve predicts held-out ones.

A fit with leverage h leaves residuals of variance noise^2 (1 - h) on the data that it saw, and
noise^2 / (1 - h) on data that it did not, if its prior is weighted rightly. So the geometric mean
of the two deviations is the noise, and tells how to weigh the prior in the next round.

Where the data are too few to tell noise from detail, that comes out too high. So it is then lowered
for as long as the held-out data are predicted better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, fetch, is_complex, like, namespace, to_host
from mfoe._util.constants import ByIdentity
from mfoe._util.krylov import ConjugateGradients
from mfoe._util.linalg import inner
from mfoe.estimate.schedule import default_tol, plan_job
from mfoe.operators.base import Kind, Operator
from mfoe.solvers import passes
from mfoe.solvers.problem import Parameters, Problem

HELD_OUT, MANY = 0.05, 0.2
ROUNDS, BRIEF, THOROUGH = 4, 30, 150  # the last two are iterations of one fit
START_STEPS = 8  # of conjugate gradients
LOOSENING = 4  # of a fit's tolerance
LOWERING, LEAST_GAIN = 2.0, 0.02
LEVELS = 10  # of brightness, at which the variance is measured
FIRST_GUESS = 0.04  # of the signal's size in y


@dataclass(frozen=True, eq=False)
class Subset(Operator):
    """Some of another operator's measurements, with the rest zeroed. `kept` may weigh them."""

    whole: Operator
    kept: Array

    def __post_init__(self) -> None:
        names = "shape", "measurement_shape", "complex_image", "complex_measurements", "_isotropic"
        self._set(**{name: getattr(self.whole, name) for name in (*names, "_channels")})

    def forward(self, x: Array) -> Array:
        return self.whole.forward(x) * self.kept

    def adjoint(self, y: Array) -> Array:
        return self.whole.adjoint(y * self.kept)

    def norm(self) -> float:
        return self.whole.norm()

    def start(self, y: Array) -> Array:
        # Each of a series of fits asks for it.
        return self._cached(("start", ByIdentity(y)), lambda: self._start(y))

    def _start(self, y: Array) -> Array:
        if self.measurement_kind() != "projections":
            return super().start(y)
        # A filtered back projection is dimmer for the views that it lacks.
        x = self.whole.start(y)
        return x * (inner(seen := self.forward(x), y) / (inner(seen, seen) or math.inf))

    def normal_spectrum(self) -> Host | None:
        return self.whole.normal_spectrum()

    def impulse_response(self) -> None:
        return None

    def measurement_kind(self) -> Kind | None:
        return self.whole.measurement_kind()


@dataclass(frozen=True, eq=False)
class FastSubset(Subset):
    """Of an operator that has a faster H^T H for a part of its measurements."""

    def _normal(self, x: Array) -> Array:
        whole: Any = self.whole
        return self._cached("normal", lambda: whole._normal_of(self.kept))(x)

    def _start(self, y: Array) -> Array:
        norm = self.norm()
        right = self.adjoint(y / norm) / norm
        scale = float(namespace(y).max(abs(right))) or 1.0
        state = ConjugateGradients.at_zero(right / scale)
        for _ in range(START_STEPS):
            state = state.stepped(lambda x: self._normal(x / norm) / norm)
        return state.x * scale


def subset(op: Operator, kept: Array) -> Subset:
    """Return the operator of the measurements at which `kept` is 1, and not 0."""
    return (FastSubset if hasattr(op, "_normal_of") else Subset)(op, kept)


def estimate_noise(problem: Problem, rule: Callable[[float], Parameters]) -> float:
    """Return the noise's deviation, given the `rule` that turns a guess at it into parameters."""
    assert problem.op is not None
    op, y = problem.op, problem.y
    part, kept, held, counts = _split(problem, HELD_OUT)
    x = None

    def fit(noise: float, max_iter: int) -> tuple[float, float]:
        """Go on from the last fit. Return the residual's variance on seen and on unseen data."""
        nonlocal x
        parameters = rule(noise)
        tol = LOOSENING * default_tol(part, parameters)
        x = passes.solve(plan_job(part, parameters, x, tol, max_iter)).x
        residual = op.forward(x) - y
        seen, unseen = (inner(residual * entries, residual) for entries in (kept, held))
        return seen / counts[0], unseen / counts[1]

    noise = FIRST_GUESS * problem.gain * rule(0).data_range
    for _ in range(ROUNDS):
        previous, noise = noise, math.prod(v**0.25 for v in fit(noise, BRIEF))
        if abs(noise - previous) < 0.05 * noise:
            break
    error = fit(noise, THOROUGH)[1]
    for _ in range(ROUNDS):
        previous, error = error, fit(noise / LOWERING, THOROUGH)[1]
        if error > (1 - LEAST_GAIN) * previous:
            break
        noise /= LOWERING
    return noise


def variance_line(problem: Problem, parameters: Parameters) -> tuple[float, float]:
    """Return the variance's gain and offset, from errors of prediction, which add a little."""
    assert problem.op is not None
    part, _, held, _ = _split(problem, MANY)
    expected = problem.op.forward(passes.solve(plan_job(part, parameters, None, None, BRIEF)).x)
    xp = namespace(held)
    held = xp.broadcast_to(held > 0, expected.shape)
    expected, measured = (xp.astype(a[held], xp.float64) for a in (expected, problem.y))
    levels = max(min(LEVELS, expected.shape[0] // 50), 1)
    order = xp.argsort(expected)[: expected.shape[0] // levels * levels]
    table = xp.take(xp.stack([expected, (expected - measured) ** 2]), order, axis=1)
    brightness, variance = to_host(xp.mean(xp.reshape(table, (2, levels, -1)), axis=2))
    typical = float(np.median(variance))
    # Brightnesses that differ by no more than the noise cannot show a slope.
    if variance.min() > 0 and np.ptp(brightness) > math.sqrt(typical):
        gain, offset = np.polyfit(brightness, variance, 1, w=1 / variance)
        if gain > 0:
            return float(gain), float(offset)
    return 0.0, typical


def measured_entries(problem: Problem) -> Array:
    """Return ones where all channels are measured. The holes of a mask, which H misses, are not."""
    xp = namespace(problem.y)
    measured = problem.response != 0
    if problem.missing is not None:
        measured = measured & ~xp.any(problem.missing, axis=0)
    return xp.astype(measured, xp.finfo(problem.y.dtype).dtype)


def split(problem: Problem, marks: Host) -> tuple[Problem, Array, Array, list[float]]:
    """Return the problem less the marked part of y, masks of the kept and held, and their sums."""
    assert problem.op is not None
    op, y, xp, measured = problem.op, problem.y, namespace(problem.y), measured_entries(problem)
    held = measured * like(marks, measured)
    kept = measured - held
    counts = [n * y.shape[0] * (1 + is_complex(y)) for n in fetch(xp.sum(kept), xp.sum(held))]
    part = replace(problem, y=y * kept, op=subset(op, kept), weights=problem.weights._unguided)
    return part, kept, held, counts


def _split(problem: Problem, share: float) -> tuple[Problem, Array, Array, list[float]]:
    found = split(problem, np.random.default_rng(0).random(problem.y.shape[1:]) < share)
    if min(found[-1]) == 0:
        raise ValueError("y has too few entries to tell its noise from; pass noise=")
    return found
