"""From the user's problem and options to complete settings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mfoe.estimate import joint, unseen, voxels
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.chosen import Settings
from mfoe.estimate.clipping import unclipped
from mfoe.estimate.light import SceneLight
from mfoe.estimate.measurements import for_diagnosis, screened
from mfoe.estimate.mismatch import mismatch
from mfoe.estimate.noise import noise_model, read_together, treated, with_data_term
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import choose
from mfoe.estimate.screening import Measurements
from mfoe.estimate.weights import with_weights
from mfoe.noise.inexact import Inexact, Mismatch
from mfoe.noise.models import NoiseModel
from mfoe.solvers.problem import Problem


def surveyed(
    problems: Sequence[Problem], options: Options
) -> Iterator[tuple[Measurements, NoiseAnalysis | None]]:
    """Yield what `estimate` and `found_noise` take, for some images of one stack."""
    found = [screened(problem, options) for problem in problems]
    return zip(found, read_together(list(map(for_diagnosis, found)), options), strict=True)


def estimate(
    source: Problem | Measurements, options: Options, analysis: NoiseAnalysis | None = None
) -> Settings:
    """Choose what the options leave open."""
    found = screened(source, options) if isinstance(source, Problem) else source
    spacing = options.spacing
    if spacing is None and found.problem.ndim == 3:
        spacing = voxels.apparent(found.problem)
    light = SceneLight.of(found.problem)
    noise = found_noise(found, replace(options, spacing=spacing), analysis, light)
    treatment = noise.treat(found.problem.y, found.problem.op is None)
    if found.problem.op is None:
        treatment = unclipped(treatment, found.problem.y)
    problem = treated(found.problem, treatment)
    if treatment.transform is not None and treatment.trust is not None:
        problem = with_data_term(problem, treatment)
    problem = with_weights(joint.prepared(problem, found), treatment, spacing)
    if light is not None and problem.y is not found.problem.y:
        light = SceneLight.of(problem)
    problem = problem if light is None else light.applied(problem)
    parameters = choose(problem, treatment.level, options)
    parameters = replace(parameters, lam=options.lam or treatment.strength * parameters.lam)
    problem = unseen.without_pedestal(problem, parameters)
    limits = options.tol, options.max_iter
    return Settings(problem, parameters, noise, treatment, found, spacing, *limits)


def found_noise(
    measurements: Measurements,
    options: Options,
    analysis: NoiseAnalysis | None = None,
    light: SceneLight | None = None,
) -> NoiseModel:
    """Return the model of the noise, and of the operator's error, in the trusted measurements."""
    if measurements.pieces and (each := joint.noise(measurements, options, found_noise)):
        return each
    problem = for_diagnosis(measurements)
    if isinstance(given := options.noise, Inexact):
        return replace(given, noise=noise_model(problem, replace(options, noise=given.noise)))
    noise, error = noise_model(problem, options, analysis), options.error
    if problem.op is None or given is not None:
        return noise
    if (light := light or SceneLight.of(measurements.problem)) is not None:
        noise = light.noise(noise, measurements.problem.y)
    if error is None and problem.deviations is None and problem.op._channels == 1:
        error = mismatch(problem, noise, options)
    return noise if error is None or error == Mismatch() else Inexact(noise, error)
