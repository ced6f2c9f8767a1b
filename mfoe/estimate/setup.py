"""From the user's problem and options to a job for the solver, and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, namespace
from mfoe.estimate import voxels
from mfoe.estimate.measurements import Measurements
from mfoe.estimate.noise import noise_model, treated
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import choose
from mfoe.noise.models import NoiseModel, Treatment
from mfoe.solvers import passes
from mfoe.solvers.problem import Parameters, Problem


@dataclass(frozen=True)
class Setup:
    """A problem with all its choices made."""

    problem: Problem  #: as it is solved: with even noise, or with the noise's data term
    parameters: Parameters
    noise: NoiseModel
    given: Options
    treatment: Treatment
    measurements: Measurements

    @classmethod
    def of(cls, source: Problem | Measurements, options: Options) -> "Setup":
        """Choose what the options leave open."""
        found = Measurements.of(source, options) if isinstance(source, Problem) else source
        noise = found_noise(found, options)
        treatment = noise.treat(found.problem.y, found.problem.op is None)
        problem = found.censored(treated(found.problem, treatment))
        if problem.ndim == 3:
            spacing = options.spacing or voxels.apparent(found.problem)
            options = replace(options, spacing=spacing)
            problem = voxels.spaced(problem, spacing, treatment.independent)
        parameters = choose(problem, treatment.level, options)
        parameters = replace(parameters, lam=options.lam or treatment.strength * parameters.lam)
        return cls(problem, parameters, noise, options, treatment, found)

    @property
    def options(self) -> Options:
        """The options that leave nothing open, and give this setup again."""
        chosen = self.parameters
        return replace(
            self.given,
            noise=self.noise,
            lam=chosen.lam,
            sigma=chosen.sigma,
            data_range=chosen.data_range,
            padding=self.measurements.padding,
        )

    def with_prior(self, lam: float, sigma: float) -> "Setup":
        """Return this setup with another lam and sigma."""
        return replace(self, parameters=replace(self.parameters, lam=lam, sigma=sigma))

    def job(self, x0: Array | None = None, on_step: passes.Observer | None = None) -> passes.Job:
        """Return the solver's job. `x0` and what `on_step` sees are in the user's units."""

        def report(current: Callable[[], Array], excess: float) -> None:
            assert on_step is not None
            on_step(lambda: self.to_user(current()), excess)

        if x0 is not None:
            x0, transform = self.measurements.from_user(x0), self.treatment.transform
            x0 = x0 if transform is None else transform.forward(x0)
        limits = self.given.tol, self.given.max_iter
        return passes.Job(self.problem, self.parameters, x0, *limits, on_step and report)

    def to_user(self, x: Array) -> Array:
        """Return the solver's image in the user's units."""
        if self.treatment.transform is not None:
            x = self.treatment.transform.inverse(x)
            x = x if self.given.bounds is None else namespace(x).clip(x, *self.given.bounds)
        return self.measurements.to_user(x)


def found_noise(measurements: Measurements, options: Options) -> NoiseModel:
    """Return the model of the noise in those measurements that can be trusted."""
    return noise_model(measurements.for_diagnosis(), options)
