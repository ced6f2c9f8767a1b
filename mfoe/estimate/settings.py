"""From the user's problem and options to complete settings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mfoe.estimate import joint, unseen, voxels
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.chosen import Settings
from mfoe.estimate.clipping import with_clipping
from mfoe.estimate.light import SceneLight
from mfoe.estimate.measurements import for_diagnosis, screen_measurements
from mfoe.estimate.mismatch import estimate_mismatch
from mfoe.estimate.noise import analyse_together, apply_treatment, noise_model, with_data_term
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import choose_parameters
from mfoe.estimate.screening import Measurements
from mfoe.estimate.weights import with_weights
from mfoe.noise.inexact import Inexact, Mismatch
from mfoe.noise.models import NoiseModel
from mfoe.solvers.problem import Problem


def screen_and_analyse(
    problems: Sequence[Problem], options: Options
) -> Iterator[tuple[Measurements, NoiseAnalysis | None]]:
    """Yield the screened measurements and the noise analysis of some images of a stack."""
    found = [screen_measurements(problem, options) for problem in problems]
    return zip(found, analyse_together(list(map(for_diagnosis, found)), options), strict=True)


def estimate(
    source: Problem | Measurements, options: Options, analysis: NoiseAnalysis | None = None
) -> Settings:
    """Choose what the options leave open."""
    found = screen_measurements(source, options) if isinstance(source, Problem) else source
    spacing = options.spacing
    if spacing is None and found.problem.ndim == 3:
        spacing = voxels.estimate_spacing(found.problem)
    light = SceneLight.of(found.problem)
    noise = estimate_noise_model(found, replace(options, spacing=spacing), analysis, light)
    treatment = noise.treat(found.problem.y, found.problem.op is None)
    if found.problem.op is None:
        treatment = with_clipping(treatment, found.problem.y)
    problem = apply_treatment(found.problem, treatment)
    if treatment.transform is not None and treatment.trust is not None:
        problem = with_data_term(problem, treatment)
    problem = with_weights(joint.with_joint_prior(problem, found), treatment, spacing)
    if light is not None and problem.y is not found.problem.y:
        light = SceneLight.of(problem)
    problem = problem if light is None else light.applied(problem)
    parameters = choose_parameters(problem, treatment.level, options)
    parameters = replace(parameters, lam=options.lam or treatment.strength * parameters.lam)
    problem = unseen.without_pedestal(problem, parameters)
    limits = options.tol, options.max_iter
    return Settings(problem, parameters, noise, treatment, found, spacing, *limits)


def estimate_noise_model(
    measurements: Measurements,
    options: Options,
    analysis: NoiseAnalysis | None = None,
    light: SceneLight | None = None,
) -> NoiseModel:
    """Return the model of the noise, and of the operator's error, in the trusted measurements."""
    if measurements.pieces and (
        each := joint.noise_of_pieces(measurements, options, estimate_noise_model)
    ):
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
        error = estimate_mismatch(problem, noise, options)
    return noise if error is None or error == Mismatch() else Inexact(noise, error)
