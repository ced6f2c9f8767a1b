"""All that one image's solve needs, with nothing left to guess."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, clip
from mfoe.estimate.schedule import plan_job
from mfoe.estimate.screening import Measurements
from mfoe.noise.models import NoiseModel, Treatment
from mfoe.solvers import passes
from mfoe.solvers.problem import Parameters, Problem


@dataclass(frozen=True)
class Settings:
    """A problem with all its choices made. ``passes.solve(settings.job())`` solves it."""

    problem: Problem  #: as it is solved: with stabilised variance, or with the noise's data term
    parameters: Parameters
    noise: NoiseModel
    treatment: Treatment
    measurements: Measurements  #: in the user's units
    spacing: tuple[float, float, float] | None = None
    tol: float | None = None
    max_iter: int | None = None

    def with_prior(self, lam: float, sigma: float) -> "Settings":
        """Return these settings with another lam and sigma."""
        return replace(self, parameters=replace(self.parameters, lam=lam, sigma=sigma))

    def job(self, x0: Array | None = None, on_step: passes.Observer | None = None) -> passes.Job:
        """Return the solver's job. `x0` and what `on_step` sees are in the user's units."""

        def report(current: Callable[[], Array], excess: float) -> None:
            assert on_step is not None
            on_step(lambda: self.to_user(current()), excess)

        if x0 is not None:
            x0, transform = self.measurements.from_user(x0), self.treatment.transform
            x0 = x0 if transform is None else transform.forward(x0)
        limits = self.tol, self.max_iter
        return plan_job(self.problem, self.parameters, x0, *limits, on_step and report)

    def to_user(self, x: Array) -> Array:
        """Return the solver's image in the user's units."""
        if self.treatment.transform is not None:
            x = self.treatment.transform.inverse(x)
            bounds = self.measurements.problem.bounds
            x = x if bounds is None else clip(x, *bounds)
        if self.treatment.limits is not None:
            x = clip(x, *self.treatment.limits)
        return self.measurements.to_user(x)
