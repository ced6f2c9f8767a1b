"""Estimates an operator's error by cross-validation on held-out measurements.

A prior that is too weak turns the operator's error into streaks, which held-out views or lines
do not have. So the error is counted as so much noise as predicts those best. Two shortcuts save
the solves: measurements that are consistent to within their noise have no error to count, and the
error of a blur shows in its spectrum.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe._util.linalg import inner
from mfoe.estimate import holdout, voxels
from mfoe.estimate.inconsistency import inconsistency, ramp
from mfoe.estimate.light import blur_error
from mfoe.estimate.noise import apply_treatment, with_data_term
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import LEAST_NOISE, choose_parameters
from mfoe.estimate.schedule import plan_job
from mfoe.estimate.weights import with_weights
from mfoe.noise.inexact import Inexact, Mismatch
from mfoe.noise.models import NoiseModel
from mfoe.noise.uneven import Deviations
from mfoe.operators.ct.sinogram_noise import sinogram_noise
from mfoe.operators.folds import SLAB
from mfoe.solvers import passes
from mfoe.solvers.problem import Problem
from mfoe.solvers.schedule import Stage

CONSISTENT = 1.15  # over the noise. Exact scans reach 1.0, and a finer grid alone gives 0.9 to 1.5.
FIRST, FURTHER = 50, 25  # iterations of the first fit, and of each that goes on from its neighbour
CONE_FIRST, CONE_FURTHER = 28, 12  # the same under a cone, whose solves take half as many
FIRST_DOUBLINGS, MOST_DOUBLINGS = 2, 6


def estimate_mismatch(
    problem: Problem, noise: NoiseModel, options: Options, real: bool = False
) -> Mismatch:
    """Measure the error of a problem's operator. That of a `real` scan is never taken for exact."""
    assert problem.op is not None
    if problem.op.measurement_kind() == "image":
        part = _sample(problem)
        psf, y = (part.op or problem.op).impulse_response(), part.y
        return Mismatch() if psf is None or is_complex(y) else blur_error(y, psf, noise.typical)
    options = replace(
        options, lam=None, data_range=choose_parameters(problem, 0, options).data_range
    )
    problem = _sample(problem)
    if problem.deviations is not None:
        noise = Deviations(problem.deviations)
    treatment = noise.treat(problem.y, False)
    if treatment.transform is not None:
        return Mismatch()
    spacing = (options.spacing or voxels.estimate_spacing(problem)) if problem.ndim == 3 else None
    problem = with_weights(apply_treatment(problem, treatment), treatment, spacing)
    assert problem.op is not None and options.data_range is not None
    least = math.hypot(treatment.level, LEAST_NOISE * problem.gain * options.data_range)
    measured = holdout.measured_entries(problem)
    # From zero, the edges of an object that fills the grid take hundreds of steps to explain.
    left = (problem.y - problem.op.forward(problem.start)) * measured
    seen = inconsistency(problem.op, left, measured, CONSISTENT * least)
    if not real and max(seen, _unresolved_noise(problem)) <= CONSISTENT * least:
        return Mismatch()
    return _cross_validate(problem, noise, options, least, max(seen, least))


def _unresolved_noise(problem: Problem) -> float:
    """Return the white detail behind an object, where few views leave nothing redundant.

    It may be the noise of a few photons, and only held-out views can tell.
    """
    assert problem.op is not None
    if problem.op.measurement_kind() != "projections" or is_complex(y := problem.y):
        return 0.0
    return sinogram_noise(namespace(y).reshape(y, (-1, y.shape[-1])), math.inf) or 0.0


def _sample(problem: Problem) -> Problem:
    assert problem.op is not None
    if (found := problem.op._sample(problem.y[0, ...])) is None:
        return problem
    index, op = found
    return problem.cut(lambda a: a[:, *index, ...], op=op, crop=(slice(None),) * problem.ndim)


def _cross_validate(
    problem: Problem, noise: NoiseModel, options: Options, least: float, seen: float
) -> Mismatch:
    """Try totals of noise and error that are powers of 2 times the inconsistency that is `seen`.

    None is lower. There a short fit has not yet gained its streaks, and would be judged too kindly.
    """
    assert problem.op is not None
    op, y = problem.op, problem.y
    part, _, held, counts = holdout.split(problem, op._held_out())
    if min(counts) == 0:
        return Mismatch()
    if op._isotropic and op.shape[0] < 2 * SLAB:  # its short planes would take 4/5 of the time
        part = replace(part, shares=(1.0, 0.0, 0.0))
    # With the ramp, the error of the views is that of the image.
    filtered, fits = ramp(y, op, 0.5), dict[int, tuple[float, Array]]()
    first, further = (CONE_FIRST, CONE_FURTHER) if op._isotropic else (FIRST, FURTHER)

    def miss(x: Array) -> float:
        errors = filtered((op.forward(x) - y) * held / (problem.norm * (options.data_range or 1)))
        return inner(errors, errors)

    def error(doublings: float) -> Mismatch:
        return Mismatch(math.sqrt(4**doublings * seen**2 - least**2))

    def score(doublings: int) -> float:
        if doublings not in fits:
            treatment = Inexact(noise, error(doublings)).treat(y, False)
            parameters = choose_parameters(problem, treatment.level, options)
            parameters = replace(parameters, lam=treatment.strength * parameters.lam)
            near = fits.get(doublings + 1) or fits.get(doublings - 1)
            job = with_data_term(part, treatment), parameters, near and near[1]
            x = passes.solve(_expanded(plan_job(*job, max_iter=further if near else first))).x
            fits[doublings] = miss(x), x
        return fits[doublings][0]

    best = _line_search(score, FIRST_DOUBLINGS)
    return replace(error(best), direct_is_better=miss(part.start) < score(round(best)))


def _expanded(job: passes.Job) -> passes.Job:
    """Let a warm fit use its operator's faster H^T H, which the solver takes up with a stage."""
    if job.x0 is None or not isinstance(job.problem.op, holdout.FastSubset):
        return job
    final = replace(job.schedule.final, fine=(Stage(3, 1, 1),))
    return replace(job, schedule=replace(job.schedule, final=final))


def _line_search(score: Callable[[int], float], step: int) -> float:
    """Return where a score is least, between whole steps.

    It goes downwards first, since a fit sheds streaks far more slowly than it gains them.
    """
    for direction, end in (-1, 0), (1, MOST_DOUBLINGS):
        while step != end and score(step) > score(step + direction):
            step += direction
    around = min(max(step, 1), MOST_DOUBLINGS - 1)
    low, middle, high = (score(around + i) for i in (-1, 0, 1))
    if (bend := low - 2 * middle + high) <= 0:
        return step
    return min(max(around + (low - high) / (2 * bend), 0), MOST_DOUBLINGS)
