"""Finds the model of a problem's noise, and what the problem becomes under it."""

import math
from collections.abc import Sequence
from dataclasses import replace

from mfoe._util.arrays import like, namespace
from mfoe.estimate import diagnosis, film, holdout
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.options import KINDS, Options
from mfoe.estimate.overlooked import noise_from_held_out_lines
from mfoe.estimate.parameters import choose_parameters, default_for_operator, smoothed_range
from mfoe.noise.blocks import estimate_noise, refine_across_slices
from mfoe.noise.models import CoilNoise, NoiseModel, Treatment, White
from mfoe.noise.offsets import LineOffsets
from mfoe.noise.poisson import Photon, require_real
from mfoe.noise.rician import Rician
from mfoe.noise.uneven import ByChannel, Deviations, Stains, Varying
from mfoe.operators import Operator
from mfoe.solvers.problem import Problem


def analyse_together(
    problems: Sequence[Problem], options: Options
) -> Sequence[NoiseAnalysis | None]:
    """Analyse the noise of like images in one batch, or return None for each.

    Most of the time that a small image takes by itself is spent in Python.
    """
    first = problems[0]
    alike = all(p.y.shape == first.y.shape and whole_images(p.op) for p in problems)
    unknown = options.noise is None and options.series is None and first.deviations is None
    if len(problems) > 1 and alike and unknown:
        analysis = NoiseAnalysis.of(namespace(first.y).concat([problem.y for problem in problems]))
        if analysis is not None:
            return analysis.channels(len(problems))
    return [None] * len(problems)


def noise_model(
    problem: Problem, options: Options, analysis: NoiseAnalysis | None = None
) -> NoiseModel:
    """Return the model that was given, or else estimate one, from an `analysis` if given."""
    if (values := problem.deviations) is not None:
        if not bool(namespace(values).any(values < math.inf)):
            raise ValueError("noise is infinite all over an image, so nothing is measured")
        if isinstance(options.noise, NoiseModel):
            return Deviations(values, options.noise.typical)
        first = values[(0,) * values.ndim]
        even = bool(namespace(values).all(values == first))
        return White(float(first)) if even else Deviations(values)
    if isinstance(options.noise, NoiseModel):
        return _complete_model(options.noise, problem)
    if options.noise is not None:
        return _fit_named_kind(problem, options)
    if options.series is not None and options.series.holds(problem.y):
        return _complete_model(options.series.model, problem)
    return _diagnose(problem, options, analysis)


def apply_treatment(problem: Problem, treatment: Treatment) -> Problem:
    """Return the problem whose noise is white, or which has the noise's own data term."""
    if treatment.offsets is not None:
        problem = replace(problem, y=problem.y - treatment.offsets)
    if (transform := treatment.transform) is not None:
        # Other bounds would differ from pixel to pixel, so they only clip the result.
        at_zero = all(bound == 0 or math.isinf(bound) for bound in problem.bounds or ())
        bounds = problem.bounds if transform.linear and at_zero else None
        return replace(problem, y=transform.forward(problem.y), bounds=bounds)
    if (matrix := treatment.mixing) is not None:
        assert problem.op is not None
        xp, y = namespace(problem.y), problem.y
        ahead = 3 if problem.op._slices() else 2
        mixed = like(matrix, y) @ xp.reshape(y, (*y.shape[:ahead], -1))
        problem = replace(problem, y=xp.reshape(mixed, y.shape), op=problem.op._mixed(matrix))
        if (missing := problem.missing) is not None:  # a wrong sample is now in every coil
            spread = xp.broadcast_to(xp.any(missing, axis=ahead - 1, keepdims=True), y.shape)
            problem = replace(problem, trust=xp.astype(~spread, xp.finfo(y.dtype).dtype))
    if treatment.likelihood is not None or treatment.trust is not None:
        return with_data_term(problem, treatment)
    if problem.op is not None and (found := problem.op._balanced()) is not None:
        return replace(problem, y=problem.y * like(found[0], problem.y), op=found[1])
    return problem


def with_data_term(problem: Problem, treatment: Treatment) -> Problem:
    """Return the problem with the noise's weights and likelihood. Its gaps stay gaps."""
    trust = problem.trust if treatment.trust is None else treatment.trust
    if treatment.trust is not None and (missing := problem.missing) is not None:
        trust = treatment.trust * namespace(missing).astype(~missing, treatment.trust.dtype)
    return replace(problem, trust=trust, likelihood=treatment.likelihood)


def gives_images(op: Operator | None) -> bool:
    """Tell whether the measurements are images, in which noise can be told from the scene."""
    return op is None or op.measurement_kind() == "image"


def whole_images(op: Operator | None) -> bool:
    """Tell whether they are images without holes."""
    return gives_images(op) and all(
        p.measured_entries() is None for p in (op._parts() if op else ())
    )


def _diagnose(problem: Problem, options: Options, analysis: NoiseAnalysis | None) -> NoiseModel:
    y, op = problem.y, problem.op
    if op is not None and y.shape[0] == 1 and (matrix := op._whitening(y[0, ...])) is not None:
        whitened = apply_treatment(problem, Treatment(0, mixing=matrix))
        return CoilNoise(matrix, _white_level(whitened, options))
    if y.shape[0] > 1 and not gives_images(op):
        return White(_white_level(problem, options))
    analysis, count = analysis or (NoiseAnalysis.of(y) if whole_images(op) else None), y.shape[0]
    if analysis is not None and op is None and problem.ndim == 3:
        picks = film.compared_frames(y.shape[1])
        if film.is_film(frames := y[:, picks.start : picks.stop, ...]):
            analysis = film.refine_by_differences(analysis, frames)
    joint = problem.weights.channels > 1
    if joint and analysis is not None:
        if problem.default_weights and not diagnosis.is_colour(analysis, y):
            joint = False
        elif not isinstance(pooled := diagnosis.colour_model(analysis, y, op is None), White):
            return pooled
    each, sharp = [], not _blurs(op)
    for c, part in enumerate(analysis.channels(count) if analysis else [None] * count):
        one = replace(problem, y=y[c : c + 1, ...])
        model = None if part is None else diagnosis.select_model(part, one.y, op is None, sharp)
        if part is not None and op is None and (louder := noise_from_held_out_lines(part, one.y)):
            model = louder
        elif model is None or (isinstance(model, White) and not sharp):
            # A blur knows better where y holds nothing but white noise.
            model = White(_white_level(one, options))
        elif isinstance(model, White) and problem.ndim == 3:
            model = White(refine_across_slices(diagnosis.real_planes(one.y), model.level))
        each.append(model)
    model = diagnosis.combine_channels(each, y, joint)
    return model if joint or problem.weights.channels == 1 else Stains(model)


def _blurs(op: Operator | None) -> bool:
    return op is not None and ((psf := op.impulse_response()) is None or (psf != 0).sum() > 1)


def _fit_named_kind(problem: Problem, options: Options) -> NoiseModel:
    """Estimate the kind of noise that the user named."""
    if options.noise == "white":
        return White(_white_level(problem, options))
    require_real(problem.y, KINDS[str(options.noise)])
    analysis = NoiseAnalysis.of(problem.y) if whole_images(problem.op) else None
    if options.noise == "line-offsets":
        return _with_offsets(problem, options, analysis)
    if analysis is not None and options.noise == "speckle":
        return diagnosis.fit_speckle(analysis)
    if analysis is not None and options.noise == "rician":
        return diagnosis.fit_rician(analysis)
    if options.noise == "rician":
        return Rician(_white_level(problem, options))
    if analysis is not None:
        return _complete_model(Photon(*analysis.line(1)), problem, analysis)
    if problem.op is None:  # too small to show a slope
        return Photon(0.0, _white_level(problem, options) ** 2)
    # An operator's own estimate would be that of the darkest parts.
    level = _held_out_level(problem, options)
    return Photon(*holdout.variance_line(problem, choose_parameters(problem, level, options)))


def _with_offsets(problem: Problem, options: Options, analysis: NoiseAnalysis | None) -> NoiseModel:
    """Return the diagnosed noise, with offsets of the lines that show some, or else of both."""
    if analysis is None:
        raise ValueError(
            "offsets of lines are found in whole images of at least 16x16 pixels, which y is "
            "not; leave noise out"
        )
    rows, columns = analysis.has("row offsets"), analysis.has("column offsets")
    pixels = _diagnose(problem, options, analysis)
    pixels = pixels.pixels if isinstance(pixels, LineOffsets) else pixels
    return LineOffsets(pixels, rows or not columns, columns or not rows)


def _complete_model(
    model: NoiseModel, problem: Problem, analysis: NoiseAnalysis | None = None
) -> NoiseModel:
    """Add the parts of a model that are measured in each image: its field or its strength."""
    if isinstance(model, Stains | LineOffsets):
        return replace(model, pixels=_complete_model(model.pixels, problem))
    if isinstance(model, ByChannel) and len(model.models) == problem.y.shape[0]:
        parts = (replace(problem, y=problem.y[c : c + 1, ...]) for c in range(problem.y.shape[0]))
        return ByChannel(tuple(map(_complete_model, model.models, parts)))
    if problem.op is not None or not isinstance(model, Photon | Varying):
        return model
    if isinstance(model, Photon) and model.strength is not None:
        return model
    if (analysis := analysis or NoiseAnalysis.of(problem.y)) is None:
        return model
    if isinstance(model, Varying):
        return replace(model, field=analysis.field(model.level))
    correlated = analysis.has("correlated")
    return replace(model, strength=analysis.strength if correlated else 1.0, correlated=correlated)


def _white_level(problem: Problem, options: Options) -> float:
    y, op = problem.y, problem.op
    if op is None:
        level = estimate_noise(diagnosis.real_planes(y))
        return refine_across_slices(diagnosis.real_planes(y), level) if problem.ndim == 3 else level
    levels = [op.estimate_noise(y[channel, ...]) for channel in range(y.shape[0])]
    if known := [level for level in levels if level is not None]:
        return math.hypot(*known) / math.sqrt(len(known))
    return _held_out_level(problem, options)


def _held_out_level(problem: Problem, options: Options) -> float:
    data_range = options.data_range or smoothed_range(problem.start) or 1.0
    return holdout.estimate_noise(
        problem, lambda n: default_for_operator(problem, n, None, data_range)
    )
