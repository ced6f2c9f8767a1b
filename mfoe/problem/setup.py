"""From the user's problem and options to a job for the solver, and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mfoe._util.arrays import Array, namespace
from mfoe.noise.models import NoiseModel, Treatment
from mfoe.problem import passes
from mfoe.problem.diagnosis import noise_model, treated
from mfoe.problem.options import Options
from mfoe.problem.parameters import choose
from mfoe.problem.problem import Parameters, Problem


@dataclass(frozen=True)
class Setup:
    """A problem with all its choices made."""

    problem: Problem  #: as it is solved: with even noise, or with the noise's data term
    parameters: Parameters
    noise: NoiseModel
    given: Options
    treatment: Treatment

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Setup":
        """Choose what the options leave open."""
        noise = noise_model(problem, options)
        treatment = noise.treat(problem.y, problem.op is None)
        problem = treated(problem, treatment)
        return cls(problem, choose(problem, treatment.level, options), noise, options, treatment)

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
        )

    def with_prior(self, lam: float, sigma: float) -> "Setup":
        """Return this setup with another lam and sigma."""
        return replace(self, parameters=replace(self.parameters, lam=lam, sigma=sigma))

    def job(self, x0: Array | None = None, on_step: passes.Observer | None = None) -> passes.Job:
        """Return the solver's job. `x0` and what `on_step` sees are in the user's units."""

        def report(current: Callable[[], Array], excess: float) -> None:
            assert on_step is not None
            on_step(lambda: self.to_user(current()), excess)

        if x0 is not None and self.treatment.evening is not None:
            x0 = self.treatment.evening.forward(x0)
        limits = self.given.tol, self.given.max_iter
        return passes.Job(self.problem, self.parameters, x0, *limits, on_step and report)

    def to_user(self, x: Array) -> Array:
        """Return the solver's image in the user's units."""
        if self.treatment.evening is None:
            return x
        x = self.treatment.evening.inverse(x)
        return x if self.given.bounds is None else namespace(x).clip(x, *self.given.bounds)
