"""After a solve: whether the image explains the measurements, and which of them it cannot."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.estimate import outliers
from mfoe.estimate.measurements import Measurements, count
from mfoe.estimate.outcome import Outcome
from mfoe.estimate.parameters import least_noise
from mfoe.estimate.setup import Setup
from mfoe.estimate.spikes import Windows, quantiles
from mfoe.noise.fit import Fit
from mfoe.solvers import passes

ROUNDS = 6  # of leaving outliers out and solving again
MOST_OUTLIERS = 0.02  # of the measurements; more are a wrong operator
# On validation images, right operators reach a size of 1, structure of 0.2 and overshoot of 0.012.
LARGEST_SIZE = 3.0
STRUCTURED_SIZE, MOST_STRUCTURE = 0.85, 0.6
MOST_OVERSHOOT = 0.035
LOOSE = 5e-4  # a tolerance that stops a solve before its residual has settled

Again = Callable[[Measurements], tuple[Setup, passes.Job]]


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
        least = least_noise(problem) * problem.gain * setup.parameters.data_range
        least *= (pixels / entries) ** 0.5
        residual = (expected - problem.y) / math.hypot(setup.parameters.noise, least)
        if setup.treatment.deviations is not None:
            residual = residual / xp.clip(
                setup.treatment.deviations(expected),
                min=least / math.hypot(setup.parameters.noise, least),
            )
        return xp.where(self.measured, residual, xp.zeros_like(residual))

    @cached_property
    def fit(self) -> Fit:
        """The size and the structure of the residual."""
        return Fit.of(self.residual, self.measured, self.setup.treatment.independent)

    @cached_property
    def overshoot(self) -> float:
        """How far the image leaves the range of its start, root mean square, as a share of it.

        Sharpened stars leave it upwards, and print downwards but not below zero. Rings do both.
        """
        problem, xp = self.setup.problem, namespace(self.x)
        x, start = (image[(..., *problem.crop)] for image in (self.x, problem.start))

        def size(beyond: Array) -> float:
            beyond = xp.clip(beyond / self.setup.parameters.data_range, min=0.0)
            return math.sqrt(float(xp.mean(beyond * beyond)))

        if is_complex(x):
            return size(xp.abs(x) - 2 * xp.max(xp.abs(start)))
        low, high = float(xp.min(start)), float(xp.max(start))
        if float(xp.max(x)) - high > 3 * (low - float(xp.min(x))):
            return 0.0
        return max(size(min(low, 0) - x), min(size(low - x), size(x - high)))

    def complaint(self) -> str | None:
        """Say what is wrong with the fit, and what may be the cause."""
        assert self.setup.problem.op is not None
        if not self.overshoot < MOST_OVERSHOOT:
            symptom = "the image swings far beyond the range of the measurements"
        elif self.fit.size > LARGEST_SIZE:
            symptom = f"the residual is {self.fit.size:.1f} times the noise"
        elif self.fit.size > STRUCTURED_SIZE and self.fit.structure > MOST_STRUCTURE:
            symptom = "the residual has structure, which noise has not"
        else:
            return None
        causes = self.setup.problem.op.likely_faults()
        return f"{symptom}. Likely causes: {causes}; or noise is set too low"

    def spikes(self) -> Array | None:
        """Return the measurements that stand out of the residual, if some do."""
        problem = self.setup.problem
        assert problem.op is not None
        return outliers.in_residual(abs(self.residual), problem.y, problem.op)

    def without(self, spikes: Array | None) -> Measurements | None:
        """Return the measurements less some outliers, unless there are none or too many."""
        found, y, xp = self.setup.measurements, self.setup.measurements.problem.y, namespace(self.x)
        if spikes is None or found.outliers + count(spikes) > MOST_OUTLIERS * math.prod(y.shape):
            return None
        if is_complex(y):
            likely = xp.zeros_like(y)
        elif y.ndim > 2:
            windows = Windows.around(y, spikes)
            likely = windows.scatter(windows.quantile(0.5), y)
        else:
            likely = xp.full_like(y, *quantiles(y, 0.5))
        return found.without(spikes, xp.where(spikes, likely, y))


def conclude(setup: Setup, solution: passes.Solution, again: Again) -> tuple[Array, Outcome]:
    """Return the user's image and how it came about. `again` sets up a solve of less data."""
    given, complaint = setup.given, None
    # A solve that the user cut short leaves a residual that says nothing.
    cut_short = (given.max_iter and not solution.converged) or (given.tol or 0) > LOOSE
    if setup.problem.op is not None and not cut_short:
        review, solution = _reject_outliers(Review(setup, solution.x), solution, again)
        complaint = review.complaint()
        # An operator that we do not know may fit even a huge spike, with a wild image.
        if complaint and given.outliers is not False and not setup.problem.op.measurement_kind():
            fewer = review.without(outliers.gross(review.setup.measurements.problem.y))
            other = None if fewer is None else _reject_outliers(*_solved(fewer, again), again)
            if other is not None and other[0].complaint() is None:
                (review, solution), complaint = other, None
        setup = review.setup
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


def _reject_outliers(
    review: Review, solution: passes.Solution, again: Again
) -> tuple[Review, passes.Solution]:
    """Leave out what stands out of the residual and solve again, for as long as something does."""
    for _ in range(0 if review.setup.given.outliers is False else ROUNDS):
        if (fewer := review.without(review.spikes())) is None:
            break
        review, solution = _solved(fewer, again)
    return review, solution


def _solved(measurements: Measurements, again: Again) -> tuple[Review, passes.Solution]:
    setup, job = again(measurements)
    solution = passes.solve(job)
    return Review(setup, solution.x), solution
