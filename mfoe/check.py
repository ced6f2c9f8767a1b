"""After a solve: whether the image explains the measurements, and which of them it cannot."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from mfoe._util.arrays import Array, clip, count, fetch, is_complex, namespace
from mfoe.causes import likely_cause
from mfoe.estimate import outliers
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.chosen import Settings
from mfoe.estimate.diagnosis import correlation_factor
from mfoe.estimate.parameters import LEAST_NOISE
from mfoe.model.estimator.features import SIDE
from mfoe.noise.inexact import Inexact
from mfoe.operators.inputs import host_copy

# On validation images, right operators reach a size of 1, structure of 0.2 and overshoot of 0.012.
LARGEST_SIZE = 3.0
STRUCTURED_SIZE, MOST_STRUCTURE = 0.85, 0.6
MOST_OVERSHOOT = 0.035
# Of the deviation of y. An operator's error up to this is usual, and excuses the residual.
USUAL_ERROR = 0.03
# In denoising. On training crops, a level that is half or a third of the noise's leaves 1.7 or 2.6
# times itself. One that is four times too high gives what it removes a correlation of 0.23, where
# right ones reach 0.13.
MOST_LEFT, MOST_SHARED = 1.8, 0.2
VISIBLE = 0.01  # of the range
SAMPLE = 12  # cells a side that are read for the check


@dataclass(frozen=True)
class ResidualStatistics:
    """A residual in units of the noise's deviation."""

    size: float  #: its root mean square, which is below 1 in a good fit
    #: The correlation of neighbours along each axis, which is 0 or a little less in a good fit.
    correlations: tuple[float, ...]

    @classmethod
    def of(cls, residual: Array, measured: Array | None, independent: bool) -> "ResidualStatistics":
        """Describe a residual, with a first axis of channels, that is zero unless `measured`."""
        xp = namespace(residual)
        parts = 2 if xp.isdtype(residual.dtype, "complex floating") else 1

        def mean(products: Array, counted: Array | None) -> Array:
            total = xp.sum(xp.real(products), dtype=xp.float64)
            if counted is None:
                return total / (parts * max(math.prod(products.shape), 1))
            return total / (parts * clip(xp.sum(xp.astype(counted, xp.float64)), 1.0))

        other = xp.conj(residual) if parts == 2 else residual
        means = [mean(residual * other, measured)]
        for axis in range(1, residual.ndim) if independent else ():
            first, second = (
                (*(slice(None),) * axis, part, ...) for part in (slice(1, None), slice(-1))
            )
            if residual.shape[axis] >= 16:
                both = None if measured is None else measured[first] & measured[second]
                means.append(mean(residual[first] * other[second], both))
        power, *shared = fetch(*means)
        return cls(math.sqrt(power), (0.0, *(product / power for product in shared if power)))

    @property
    def structure(self) -> float:
        """The largest correlation, of either sign."""
        return max(map(abs, self.correlations))


@dataclass(frozen=True)
class OperatorCheck:
    """A solve under an operator, and its residual."""

    settings: Settings
    x: Array  #: as the solver left it

    applies = True

    @cached_property
    def measured(self) -> Array:
        """Where the residual counts."""
        problem = self.settings.problem
        measured = namespace(problem.y).broadcast_to(problem.response != 0, problem.y.shape)
        measured = measured if problem.trust is None else measured & (problem.trust > 0)
        measured = measured if problem.sides is None else measured & (problem.sides == 0)
        return measured

    @cached_property
    def expected(self) -> Array:
        """H x."""
        assert self.settings.problem.op is not None
        return self.settings.problem.op.forward(self.x)

    @cached_property
    def residual(self) -> Array:
        """H x - y over the noise, or over what the prior takes off even data without noise."""
        settings, problem = self.settings, self.settings.problem
        xp, expected = namespace(self.x), self.expected
        pixels, entries = math.prod(self.x.shape), max(count(self.measured), 1)
        least = LEAST_NOISE * problem.gain * settings.parameters.data_range
        least *= (pixels / entries) ** 0.5
        residual = (expected - problem.y) / math.hypot(settings.parameters.noise, least)
        least /= math.hypot(settings.parameters.noise, least)
        if settings.treatment.deviations is not None:
            residual = residual / clip(settings.treatment.deviations(expected), least)
        if problem.trust is not None:
            residual = residual * clip(xp.sqrt(problem.trust), None, 1 / least)
        return xp.where(self.measured, residual, xp.zeros_like(residual))

    @cached_property
    def fit(self) -> ResidualStatistics:
        """The size and the structure of the residual."""
        fit = ResidualStatistics.of(
            self.residual, self.measured, self.settings.treatment.independent
        )
        if not isinstance(noise := self.settings.noise, Inexact):
            return fit
        y = self.settings.measurements.problem.y
        xp = namespace(y)
        usual = USUAL_ERROR * float(xp.std(xp.astype(abs(y) if is_complex(y) else y, xp.float64)))
        excused = math.hypot(noise.noise.typical, min(noise.error.level, usual))
        return replace(fit, size=fit.size * (noise.typical / excused if excused else 1))

    @cached_property
    def overshoot(self) -> float:
        """The root mean square of x beyond the initial image's range, as a share of that range.

        Sharpened stars exceed the range upwards, and sharpened print downwards but not below zero.
        Ringing does both.
        """
        problem, xp = self.settings.problem, namespace(self.x)
        x, start = (image[(..., *problem.crop)] for image in (self.x, problem.start))

        def size(beyond: Array) -> Array:
            beyond = clip(beyond / self.settings.parameters.data_range, 0.0)
            return xp.sqrt(xp.mean(beyond * beyond))

        if is_complex(x):
            return float(size(xp.abs(x) - 2 * xp.max(xp.abs(start))))
        low, high = xp.min(start), xp.max(start)
        sizes = size(clip(low, None, 0.0) - x), size(low - x), size(x - high)
        up, down, negative, below, above = fetch(xp.max(x) - high, low - xp.min(x), *sizes)
        return 0.0 if up > 3 * down else max(negative, min(below, above))

    def complaint(self) -> str | None:
        """Say what is wrong with the fit, and what may be the cause."""
        if not self.overshoot < MOST_OVERSHOOT:
            symptom = "the image overshoots far beyond the range of the measurements"
        elif self.fit.size > LARGEST_SIZE:
            symptom = f"the residual is {self.fit.size:.1f} times the noise"
        elif self.fit.size > STRUCTURED_SIZE and self.fit.structure > MOST_STRUCTURE:
            symptom = "the residual has structure, which noise has not"
        elif isinstance(noise := self.settings.noise, Inexact) and noise.error.direct_is_better:
            symptom = "the direct reconstruction predicts held-out measurements better"
        else:
            return None
        problem, rings = self.settings.problem, not self.overshoot < MOST_OVERSHOOT
        assert problem.op is not None
        if not math.isfinite(self.fit.size):
            return f"{symptom}, and has overflowed"
        y, residual = (host_copy(a, "y", real=False) for a in (problem.y, self.residual))
        cause = likely_cause(problem.op, y, residual, self.settings.parameters.noise, rings)
        return f"{symptom}. {cause}"

    def spikes(self) -> Array | None:
        """Return the measurements that stand out of the residual, if some do."""
        problem = self.settings.problem
        assert problem.op is not None
        missed = abs(self.expected - problem.y)
        return outliers.in_residual(abs(self.residual), missed, problem.y, problem.op)


@dataclass(frozen=True)
class DenoisingCheck:
    """Whether what a denoising left is free of noise, and what it removed is free of the scene."""

    settings: Settings
    x: Array  #: as the solver left it

    @property
    def applies(self) -> bool:
        """Whether to check: not if the user made the prior weaker or stronger."""
        chosen, problem = self.settings.parameters, self.settings.problem
        usual = math.isclose(chosen.sigma * chosen.data_range, chosen.noise, rel_tol=0.01)
        return usual and chosen.lam == 1 and min(problem.y.shape[-2:]) >= 2 * SIDE

    def complaint(self) -> str | None:
        """Say what does not match the model of the noise."""
        chosen, y, xp = self.settings.parameters, self.settings.problem.y, namespace(self.x)
        before, after = (xp.diff(image / chosen.data_range) for image in (y, self.x))
        # Clean texture can look like noise once it is denoised, so y has to show that noise too.
        if bool(2 * xp.mean(abs(after)) > xp.mean(abs(before))):
            limit = max(MOST_LEFT * chosen.noise, VISIBLE * chosen.data_range)
            if self._level_in(y) > limit and (left := self._level_in(self.x)) > limit:
                return (
                    f"it still seems to hold noise, of {left / chosen.data_range:.0%} of its "
                    f"range, which the model ({self.settings.noise}) does not explain. Unless "
                    "that is the scene's own texture, pass a higher level or another kind as noise"
                )
        removed = (y - self.x) / chosen.data_range
        measured = None if (trust := self.settings.problem.trust) is None else trust > 0
        removed = removed if measured is None else removed * xp.astype(measured, removed.dtype)
        fit = ResidualStatistics.of(removed, measured, self.settings.treatment.independent)
        if max(fit.correlations) > MOST_SHARED and fit.size > VISIBLE:
            # A number may stand for correlated noise, which has structure of its own.
            analysis = NoiseAnalysis.of(y)
            if not (
                analysis and analysis.has("correlated") and chosen.noise < 2 * _level(analysis)
            ):
                return (
                    f"what was removed has structure, which the noise ({self.settings.noise}) has "
                    "not, so detail was lost. Pass a lower level as noise"
                )
        return None

    @staticmethod
    def _level_in(image: Array) -> float:
        analysis = NoiseAnalysis.of(image, SAMPLE)
        return (
            0.0
            if analysis is None or analysis.has("noiseless")
            else analysis.safety_factor * _level(analysis)
        )


def _level(analysis: NoiseAnalysis) -> float:
    return correlation_factor(analysis) * analysis.deviation
