"""From the user's problem and options to complete settings."""

from dataclasses import replace

from mfoe.estimate import voxels
from mfoe.estimate.measurements import for_diagnosis, screened
from mfoe.estimate.noise import noise_model, treated
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import choose
from mfoe.estimate.weights import with_weights
from mfoe.noise.models import NoiseModel
from mfoe.solvers.measurements import Measurements
from mfoe.solvers.problem import Problem
from mfoe.solvers.settings import Settings


def estimate(source: Problem | Measurements, options: Options) -> Settings:
    """Choose what the options leave open."""
    found = screened(source, options) if isinstance(source, Problem) else source
    noise = found_noise(found, options)
    treatment = noise.treat(found.problem.y, found.problem.op is None)
    spacing = options.spacing
    if spacing is None and found.problem.ndim == 3:
        spacing = voxels.apparent(found.problem)
    problem = with_weights(found.censored(treated(found.problem, treatment)), treatment, spacing)
    parameters = choose(problem, treatment.level, options)
    parameters = replace(parameters, lam=options.lam or treatment.strength * parameters.lam)
    limits = options.tol, options.max_iter
    return Settings(problem, parameters, noise, treatment, found, spacing, *limits)


def found_noise(measurements: Measurements, options: Options) -> NoiseModel:
    """Return the model of the noise in those measurements that can be trusted."""
    return noise_model(for_diagnosis(measurements), options)
