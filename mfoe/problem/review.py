"""After a solve: whether the image explains the measurements, and which of them it cannot."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.noise.fit import Fit
from mfoe.noise.spikes import Windows, quantiles
from mfoe.operators import Operator
from mfoe.operators.convolution import Convolution
from mfoe.problem import outliers, passes
from mfoe.problem.measurements import Measurements, count
from mfoe.problem.outcome import Outcome
from mfoe.problem.parameters import LEAST_NOISE
from mfoe.problem.setup import Setup

BLUR_SUSPECTS = (
    "the PSF is too wide, flipped, on a background or not of this image; the blur varies across "
    "the frame; the boundary is not the one stated"
)
ROUNDS = 6  # of leaving outliers out and solving again
MOST_OUTLIERS = 0.02  # of the measurements; more are a wrong operator
LARGEST_SIZE = 4.0
STRUCTURED_SIZE, MOST_STRUCTURE = 1.5, 0.5
MOST_SWING = 0.1
LOOSE = 5e-4  # a tolerance that stops a solve before its residual has settled


@dataclass(frozen=True)
class Review:
    """A solve under an operator, and its residual."""

    setup: Setup
    x: Array  #: as the solver left it

    @cached_property
    def measured(self) -> Array:
        """Where the residual counts."""
        problem, found = self.setup.problem, self.setup.measurements
        measured = namespace(problem.y).broadcast_to(problem.response != 0, problem.y.shape)
        for marks in found.ignored, found.saturated:
            measured = measured if marks is None else measured & ~marks
        return measured

    @cached_property
    def residual(self) -> Array:
        """H x - y over the noise, or over what the prior takes off even data without noise."""
        setup, problem = self.setup, self.setup.problem
        assert problem.op is not None
        xp, expected = namespace(self.x), problem.op.forward(self.x)
        pixels, entries = math.prod(self.x.shape), max(count(self.measured), 1)
        least = LEAST_NOISE * problem.gain * setup.parameters.data_range * (pixels / entries) ** 0.5
        residual = (expected - problem.y) / math.hypot(setup.parameters.noise, least)
        if setup.treatment.spread is not None:
            residual = residual / xp.clip(
                setup.treatment.spread(expected),
                min=least / math.hypot(setup.parameters.noise, least),
            )
        return xp.where(self.measured, residual, xp.zeros_like(residual))

    @cached_property
    def fit(self) -> Fit:
        """The size and the structure of the residual."""
        return Fit.of(self.residual, self.measured, self.setup.treatment.independent)

    @cached_property
    def swing(self) -> float:
        """How far the image falls below its start, root mean square, as a share of the range."""
        problem, xp = self.setup.problem, namespace(self.x)
        x, start = (image[(..., *problem.crop)] for image in (self.x, problem.start))
        beyond = xp.abs(x) - xp.max(xp.abs(start)) if is_complex(x) else xp.min(start) - x
        beyond = xp.clip(beyond / self.setup.parameters.data_range, min=0.0)
        return math.sqrt(float(xp.mean(beyond * beyond)))

    def complaint(self) -> str | None:
        """Say what is wrong with the fit, and what may be the cause."""
        assert self.setup.problem.op is not None
        if not self.swing < MOST_SWING:
            symptom = "the image swings far beyond the range of the measurements"
        elif self.fit.size > LARGEST_SIZE:
            symptom = f"the residual is {self.fit.size:.1f} times the noise"
        elif self.fit.size > STRUCTURED_SIZE and self.fit.structure > MOST_STRUCTURE:
            symptom = f"the residual is {self.fit.size:.1f} times the noise, and has structure"
        else:
            return None
        causes = dict.fromkeys(map(_suspects, self.setup.problem.op._parts()))
        return f"{symptom}. Likely causes: {'; '.join(causes)}; or noise is set too low"

    def without_outliers(self) -> Measurements | None:
        """Return the measurements less those that stand out of the residual, if some do."""
        found, op, xp = self.setup.measurements, self.setup.problem.op, namespace(self.x)
        assert op is not None
        spikes = outliers.in_residual(xp.abs(self.residual), op)
        y = found.problem.y
        if spikes is None or found.outliers + count(spikes) > MOST_OUTLIERS * math.prod(y.shape):
            return None
        if is_complex(y):
            likely = xp.zeros_like(y)
        elif y.ndim > 2:
            windows = Windows.around(y, spikes)
            likely = windows.spread(windows.quantile(0.5), y)
        else:
            likely = xp.full_like(y, *quantiles(y, 0.5))
        return found.without(spikes, xp.where(spikes, likely, y))


def conclude(
    setup: Setup,
    solution: passes.Solution,
    again: Callable[[Measurements], tuple[Setup, passes.Job]],
) -> tuple[Array, Outcome]:
    """Return the user's image and how it came about. `again` sets up a solve of less data."""
    complaint = None
    for remaining in reversed(range(ROUNDS + 1)) if setup.problem.op is not None else ():
        given, review = setup.given, Review(setup, solution.x)
        # A solve that the user cut short leaves a residual that says nothing.
        if (given.max_iter and not solution.converged) or (given.tol or 0) > LOOSE:
            break
        fewer = review.without_outliers() if remaining and given.outliers is not False else None
        if fewer is None:
            complaint = review.complaint()
            break
        setup, job = again(fewer)
        solution = passes.solve(job)
    found = setup.measurements
    outcome = Outcome(
        setup.options,
        solution.converged,
        solution.evaluations,
        solution.history,
        found.outliers,
        found.suspects,
        complaint,
    )
    return setup.to_user(solution.x)[(..., *setup.problem.crop)], outcome


def _suspects(part: Operator) -> str:
    return (
        BLUR_SUSPECTS
        if isinstance(getattr(part, "_convolution", part), Convolution)
        else part._suspects
    )
