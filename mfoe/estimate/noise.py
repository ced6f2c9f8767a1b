"""Finds the model of a problem's noise, and what the problem becomes under it."""

import math
from dataclasses import replace

from mfoe._util.arrays import like, namespace
from mfoe.estimate import holdout
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import choose, rule, span
from mfoe.noise import growth
from mfoe.noise.blocks import across_slices, estimate_noise
from mfoe.noise.diagnosis import as_planes, diagnose, for_channels
from mfoe.noise.models import Mixed, NoiseModel, Treatment, White
from mfoe.noise.poisson import Photon, require_real
from mfoe.noise.uneven import Deviations
from mfoe.operators import Operator
from mfoe.solvers.problem import Problem


def noise_model(problem: Problem, options: Options) -> NoiseModel:
    """Return the model that was given, or else estimate one."""
    if (values := problem.deviations) is not None:
        if not bool(namespace(values).any(values < math.inf)):
            raise ValueError("noise is infinite all over an image, so nothing is measured")
        if isinstance(options.noise, NoiseModel):
            return Deviations(values, options.noise.typical)
        one = math.prod(values.shape) == 1
        return White(float(values[(0,) * values.ndim])) if one else Deviations(values)
    if isinstance(options.noise, NoiseModel):
        return options.noise
    if options.noise == "white":
        return White(_white_level(problem, options))
    if options.noise == "poisson-gaussian":
        return _photon(problem, options)
    return _diagnosed(problem, options)


def treated(problem: Problem, treatment: Treatment) -> Problem:
    """Return the problem whose noise is white, or which has the noise's own data term."""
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
    if treatment.misfit is not None:
        return replace(problem, misfit=treatment.misfit)
    if problem.op is not None and (found := problem.op._balanced()) is not None:
        return replace(problem, y=problem.y * like(found[0], problem.y), op=found[1])
    return problem


def gives_images(op: Operator | None) -> bool:
    """Tell whether the measurements are images, in which noise can be told from the scene."""
    return op is None or op.measurement_kind() == "image"


def whole_images(op: Operator | None) -> bool:
    """Tell whether they are images without holes."""
    return gives_images(op) and all(
        p.measured_entries() is None for p in (op._parts() if op else ())
    )


def _diagnosed(problem: Problem, options: Options) -> NoiseModel:
    y, op = problem.y, problem.op
    if op is not None and y.shape[0] == 1 and (matrix := op._whitening(y[0, ...])) is not None:
        whitened = treated(problem, Treatment(0, mixing=matrix))
        return Mixed(matrix, _white_level(whitened, options))
    images, joint = whole_images(op), problem.weights.channels > 1
    pooled = (
        diagnose(y, y.shape[0] == 3, op is None) if images and (joint or y.shape[0] == 1) else None
    )
    if pooled is not None and not isinstance(pooled, White):
        return pooled
    # An operator knows better where y holds nothing but white noise.
    pooled = pooled if op is None else None
    if pooled is not None and problem.ndim == 3:
        pooled = White(across_slices(as_planes(y), pooled.level))
    if y.shape[0] == 1 or not gives_images(op):
        return pooled or White(_white_level(problem, options))
    channels = [replace(problem, y=y[c : c + 1, ...]) for c in range(y.shape[0])]
    each = [
        White(_white_level(one, options)) if joint else _diagnosed(one, options) for one in channels
    ]
    model = for_channels(each, y, joint)
    return pooled if pooled is not None and isinstance(model, White) else model


def _white_level(problem: Problem, options: Options) -> float:
    y, op = problem.y, problem.op
    if op is None:
        level = estimate_noise(as_planes(y))
        return across_slices(as_planes(y), level) if problem.ndim == 3 else level
    levels = [op.estimate_noise(y[channel, ...]) for channel in range(y.shape[0])]
    if known := [level for level in levels if level is not None]:
        return math.hypot(*known) / math.sqrt(len(known))
    return _held_out_level(problem, options)


def _held_out_level(problem: Problem, options: Options) -> float:
    data_range = options.data_range or span(problem.start) or 1.0
    return holdout.estimate_noise(problem, lambda n: rule(problem, n, None, data_range))


def _photon(problem: Problem, options: Options) -> Photon:
    """Fit the variance to y where that is a whole image, and else to held-out measurements."""
    require_real(problem.y)
    if whole_images(problem.op):
        return Photon(*growth.estimate(problem.y))
    # An operator's own estimate would be that of the darkest parts.
    level = _held_out_level(problem, options)
    expected, measured = holdout.predictions(problem, choose(problem, level, options))
    return Photon(*growth.from_residual(expected, expected - measured))
