"""After a solve: whether the image explains the measurements, and which of them it cannot."""

import math
from dataclasses import dataclass
from functools import cached_property

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.estimate import outliers
from mfoe.estimate.parameters import least_noise
from mfoe.solvers.measurements import count
from mfoe.solvers.settings import Settings

# On validation images, right operators reach a size of 1, structure of 0.2 and overshoot of 0.012.
LARGEST_SIZE = 3.0
STRUCTURED_SIZE, MOST_STRUCTURE = 0.85, 0.6
MOST_OVERSHOOT = 0.035


@dataclass(frozen=True)
class Fit:
    """A residual in units of the noise's deviation."""

    size: float  #: its root mean square, which is below 1 in a good fit
    structure: float  #: the largest correlation of neighbours, which is 0 or less in a good fit

    @classmethod
    def of(cls, residual: Array, measured: Array, independent: bool) -> "Fit":
        """Describe a residual, with a first axis of channels, that is zero unless `measured`."""
        xp = namespace(residual)
        parts = 2 if xp.isdtype(residual.dtype, "complex floating") else 1

        def mean(products: Array, counted: Array) -> float:
            entries = float(xp.sum(xp.astype(counted, xp.float64)))
            return float(xp.sum(xp.real(products), dtype=xp.float64)) / max(parts * entries, 1)

        power, shared = mean(residual * xp.conj(residual), measured), 0.0
        for axis in range(1, residual.ndim) if independent and power else ():
            first, second = (
                (*(slice(None),) * axis, part, ...) for part in (slice(1, None), slice(-1))
            )
            if residual.shape[axis] >= 16:
                products = residual[first] * xp.conj(residual[second])
                shared = max(
                    shared, abs(mean(products, measured[first] & measured[second])) / power
                )
        return cls(math.sqrt(power), shared)


@dataclass(frozen=True)
class Check:
    """A solve under an operator, and its residual."""

    settings: Settings
    x: Array  #: as the solver left it

    @cached_property
    def measured(self) -> Array:
        """Where the residual counts."""
        problem, found = self.settings.problem, self.settings.measurements
        measured = namespace(problem.y).broadcast_to(problem.response != 0, problem.y.shape)
        for marks in found.ignored, found.saturated:
            measured = measured if marks is None else measured & ~marks
        return measured

    @cached_property
    def residual(self) -> Array:
        """H x - y over the noise, or over what the prior takes off even data without noise."""
        settings, problem = self.settings, self.settings.problem
        assert problem.op is not None
        xp, expected = namespace(self.x), problem.op.forward(self.x)
        pixels, entries = math.prod(self.x.shape), max(count(self.measured), 1)
        least = least_noise(problem) * problem.gain * settings.parameters.data_range
        least *= (pixels / entries) ** 0.5
        residual = (expected - problem.y) / math.hypot(settings.parameters.noise, least)
        if settings.treatment.deviations is not None:
            residual = residual / xp.clip(
                settings.treatment.deviations(expected),
                min=least / math.hypot(settings.parameters.noise, least),
            )
        return xp.where(self.measured, residual, xp.zeros_like(residual))

    @cached_property
    def fit(self) -> Fit:
        """The size and the structure of the residual."""
        return Fit.of(self.residual, self.measured, self.settings.treatment.independent)

    @cached_property
    def overshoot(self) -> float:
        """How far the image leaves the range of its start, root mean square, as a share of it.

        Sharpened stars leave it upwards, and print downwards but not below zero. Rings do both.
        """
        problem, xp = self.settings.problem, namespace(self.x)
        x, start = (image[(..., *problem.crop)] for image in (self.x, problem.start))

        def size(beyond: Array) -> float:
            beyond = xp.clip(beyond / self.settings.parameters.data_range, min=0.0)
            return math.sqrt(float(xp.mean(beyond * beyond)))

        if is_complex(x):
            return size(xp.abs(x) - 2 * xp.max(xp.abs(start)))
        low, high = float(xp.min(start)), float(xp.max(start))
        if float(xp.max(x)) - high > 3 * (low - float(xp.min(x))):
            return 0.0
        return max(size(min(low, 0) - x), min(size(low - x), size(x - high)))

    def complaint(self) -> str | None:
        """Say what is wrong with the fit, and what may be the cause."""
        assert self.settings.problem.op is not None
        if not self.overshoot < MOST_OVERSHOOT:
            symptom = "the image swings far beyond the range of the measurements"
        elif self.fit.size > LARGEST_SIZE:
            symptom = f"the residual is {self.fit.size:.1f} times the noise"
        elif self.fit.size > STRUCTURED_SIZE and self.fit.structure > MOST_STRUCTURE:
            symptom = "the residual has structure, which noise has not"
        else:
            return None
        causes = self.settings.problem.op.likely_faults()
        return f"{symptom}. Likely causes: {causes}; or noise is set too low"

    def spikes(self) -> Array | None:
        """Return the measurements that stand out of the residual, if some do."""
        problem = self.settings.problem
        assert problem.op is not None
        return outliers.in_residual(abs(self.residual), problem.y, problem.op)
