"""Chooses the course of a solve: its initial image, stages, passes and stopping rules."""

import math
from dataclasses import replace

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe.model import starter
from mfoe.operators.base import Operator
from mfoe.solvers import lbfgs, tiled
from mfoe.solvers.passes import Job, Observer
from mfoe.solvers.precondition import DATA_SHARE
from mfoe.solvers.problem import Parameters, Problem
from mfoe.solvers.schedule import Pass, Schedule, Stage, Stop

MAX_ITER = 1000
# Pairs of L-BFGS under a preconditioner: 15 gain 0.02 dB after 40 evaluations, and 2 lose 0.1.
# A guided pass is short, and its fields take 38 images.
MEMORY, GUIDED_MEMORY = 4, 3
CONE_SHARE = 0.02  # the data's share in the preconditioner; 0.06 takes up to a fifth more steps

# Default tolerances, over sigma. With an operator, validation images end within about 0.05 dB of a
# solve three times as long. With a margin, the tolerance tightens as the solve goes on.
DENOISING_TOL, HEAVY_BALL_TOL, STAGED_TOL, MARGIN_TOL = 1e-3, 5e-4, 3.3e-3, 5.7e-3
# Preconditioned steps are longer. This ends as near the minimum, after a quarter fewer of them.
PRECONDITIONED_TOL = 1.5e-3
# From the starter's guess, validation photographs have on average lost under 0.01 dB against the
# minimum when three steps are this short. With a guide they get there sooner.
STARTER_TOL, GUIDED_TOL = 0.014, 0.019
# A start that needs over ten steps has left slow parts behind. In a dim or smooth image all steps
# are short, and stopping after three loses 0.3 dB. With a guide, Set12 scores 0.017 dB below the
# minimum after eight, and 0.006 after ten.
STARTER_STOP, LEAST_STEPS, LEAST_GUIDED_STEPS = Stop(3, tightening=(10, math.inf)), 6, 11
# The margin converges slowly. At 75 evaluations on average, the worst of 12 blurs loses 0.1 dB
# with this, and 0.4 without.
MARGIN_TIGHTENING = 40, 125
# Over sigma, for each slice of a blur's depth: the more haze, the brighter the result is beside the
# range. Simulated volumes are within 0.2 dB of their best after about 60 evaluations under a
# compact PSF, and 40 under a widefield one. The margin takes hundreds more, for no gain.
DEEP_TOL, LEAST_DEPTH = 0.0016, 4
# A deviation of the volume, over its range, below which it is mostly empty. Steps are measured over
# all voxels, so there they look small while a lone object still changes.
FILLED, LEAST_FILLING = 0.1, 0.25
# Of the default tolerances, for the pilot and for the guided pass. In denoising, each loses about
# 0.01 dB on validation images, and twice as much would lose 0.03.
TOL_FACTORS = {"denoising": (5.0, 2.5), "inverse": (2.0, 1.0), "volume": (5.0, 2.5)}

# A larger sigma rounds the potentials off, and a smaller lam keeps their slope far out. After 40
# evaluations this is ahead by 0.2 dB with holes and 0.1 dB in MRI, and by little under blur.
DEFAULT_STAGES = Stage(8, 8, 0.05), Stage(8, 4, 0.12), Stage(10, 2, 0.3)
# In CT from 20 views, these and 20 more steps end 1 dB above 100 steps on the fine grid.
COARSE_STAGES = Stage(50, 4, 1), Stage(50, 2, 1)
STAGES_AFTER_COARSE = Stage(8, 4, 0.5), Stage(12, 2, 0.7)
# With several coils, this ends as well on validation slices, and up to 30 steps sooner.
COIL_STAGES = Stage(5, 4, 0.3), Stage(5, 2, 0.5)
# On simulated cones from 15 views, `DEFAULT_STAGES` are 2 to 4 dB behind after 16 steps.
COARSE_CONE_STAGES, CONE_STAGES = (
    (Stage(10, 2, 1), Stage(10, 1, 1)),
    (Stage(6, 4, 0.5), Stage(6, 2, 0.8)),
)
# Under a blur along z, most steps go to gathering the haze, which a coarse grid can do.
COARSE_HAZE_STAGES = Stage(10, 8, 0.05), Stage(15, 4, 0.12), Stage(20, 2, 0.3), Stage(15, 1, 1)
STAGES_AFTER_HAZE = Stage(6, 8, 0.04), Stage(5, 4, 0.12), Stage(6, 2, 0.3)
# Unknowns for each measurement. At 4, as in 2x downsampling, the coarse grid gained nothing.
SPARSE = 5
LEAST_COARSE_SIDE = 64  # below it, a step costs about the same on both grids
LEAST_COARSE_DEPTH = 24  # the same for a volume's shortest side


def plan_job(
    problem: Problem,
    parameters: Parameters,
    x0: Array | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    on_step: Observer | None = None,
) -> Job:
    """Return the solver's job. None leaves a choice to the defaults."""
    # Slices that the prior leaves apart are denoised as images.
    plain = problem.op is None and problem.solver == "lbfgs"
    apart = plain and problem.ndim == 3 and problem.shares == (1, 0, 0)
    large = plain and problem.ndim == 2 and math.prod(problem.y.shape[1:]) > tiled.LARGEST_WHOLE
    part = problem.cut(lambda a: a[:, 0, ...], crop=problem.crop[1:]) if apart else problem
    schedule = _schedule(part, cold=x0 is None, default_stop=tol is None)
    if tol is None:
        tol = default_tol(part, parameters)
    # The tensor cores' gradient is good to a tenth of this.
    exact = problem.solver != "lbfgs" or tol < DENOISING_TOL * parameters.sigma
    schedule = replace(schedule, tiled=apart or large, exact=exact)
    return Job(problem, parameters, schedule, x0, tol, max_iter or MAX_ITER, on_step)


def default_tol(problem: Problem, parameters: Parameters) -> float:
    """Return a tolerance below which little is gained."""
    if _begins_at_starter(problem):
        return parameters.sigma * (GUIDED_TOL if problem.guided else STARTER_TOL)
    if _is_preconditioned_denoising(problem):
        return parameters.sigma * PRECONDITIONED_TOL
    if not _is_staged(problem):
        return parameters.sigma * (DENOISING_TOL if problem.op is None else HEAVY_BALL_TOL)
    tol, xp = MARGIN_TOL if _ignores_margin(problem) else STAGED_TOL, namespace(problem.y)
    if problem.blurs_slices:
        filling = float(xp.std(problem.start[:, *problem.crop])) / (FILLED * parameters.data_range)
        tol = DEEP_TOL * max(problem.depth, LEAST_DEPTH) * min(max(filling, LEAST_FILLING), 1)
    # A flat image's range is only rounding, which nobody sees.
    rounding = float(xp.finfo(problem.y.dtype).eps) * float(abs(problem.offset))
    return max(tol * parameters.sigma, rounding / parameters.data_range / 64)


def _schedule(problem: Problem, cold: bool, default_stop: bool) -> Schedule:
    staged, from_starter, task = _is_staged(problem), _begins_at_starter(problem), problem.guided
    share, stop, loosening = DATA_SHARE, Stop(), (1.0, 1.0)
    if default_stop and from_starter:
        stop = STARTER_STOP
    elif default_stop and staged and _ignores_margin(problem):
        # Nor is the pilot loosened: a rough margin can cost the second pass 0.9 dB.
        stop = Stop(tightening=MARGIN_TIGHTENING, seen=(problem.planes, problem.crop))
    elif default_stop and task and problem.solver == "lbfgs":
        loosening = TOL_FACTORS[task]
    preconditioned = staged or _is_preconditioned_denoising(problem)
    first = Pass(stop, MEMORY if preconditioned else lbfgs.MEMORY)
    last, halved = Pass(stop, GUIDED_MEMORY, loosening[1]), None
    if stop is STARTER_STOP and cold:
        first = replace(first, stop=replace(stop, least_steps=LEAST_STEPS))
        last = replace(last, stop=replace(stop, least_steps=LEAST_GUIDED_STEPS))
    if staged:
        assert problem.op is not None
        share = CONE_SHARE if problem.op._isotropic else share
        if cold:
            coarse, fine = _stages(problem, halved := _halved(problem))
            first = replace(first, coarse=coarse, fine=fine)
    schedule = Schedule(
        first,
        "given"
        if problem.op is not None or not cold
        else "starter"
        if from_starter
        else "smoothed",
        share if preconditioned else None,
        halved=halved,
    )
    if task is None:
        return schedule
    assert problem.weights.guide is not None
    pilot_from_network = problem.weights.guide.any_noise and _suits_starter(problem)
    pilot = None if pilot_from_network else replace(first, loosening=loosening[0])
    return replace(schedule, final=last, task=task, pilot=pilot)


def _stages(problem: Problem, halved: Operator | None) -> tuple[tuple[Stage, ...], ...]:
    """Return those on the coarse grid, and those on the image's own."""
    assert problem.op is not None
    if problem.op._isotropic:
        return () if halved is None else COARSE_CONE_STAGES, CONE_STAGES
    if halved is not None:
        return COARSE_HAZE_STAGES, STAGES_AFTER_HAZE
    measured = math.prod(problem.y.shape) * (1 + is_complex(problem.y))
    sparse = math.prod(problem.planes) >= SPARSE * measured
    if sparse and problem.ndim == 2 and min(problem.op.shape) >= LEAST_COARSE_SIDE:
        return COARSE_STAGES, STAGES_AFTER_COARSE
    return (), COIL_STAGES if problem.op._has_coils() else DEFAULT_STAGES


def _halved(problem: Problem) -> Operator | None:
    """Return a volume's operator on the coarse grid, if it is a cone or has a wide margin."""
    op = problem.op
    if op is None or (not op._isotropic and problem.window is None):
        return None
    window = problem.window or (slice(None),) * 3
    sides = [len(range(side)[part]) for side, part in zip(op.shape, window, strict=True)]
    large = min(sides) >= LEAST_COARSE_DEPTH and min(sides[1:]) >= LEAST_COARSE_SIDE
    return op._cached("halved form", op._halved) if large else None


def _ignores_margin(problem: Problem) -> bool:
    """Tell whether there is a margin, which the default stopping rule leaves out."""
    margin = problem.start[:, *problem.crop].shape != problem.start.shape
    return bool(margin) and not problem.blurs_slices


def _is_staged(problem: Problem) -> bool:
    return problem.op is not None and problem.solver == "lbfgs"


def _is_preconditioned_denoising(problem: Problem) -> bool:
    """Volumes go without, to save memory. So do bounded images, which it slows."""
    plain = problem.op is None and problem.bounds is None
    return plain and problem.solver == "lbfgs" and problem.ndim == 2


def _suits_starter(problem: Problem) -> bool:
    plain = (
        problem.op is None
        and problem.ndim == 2
        and (problem.deviations is None or problem.least_squares)
    )
    return plain and problem.weights.channels in starter.FILES


def _begins_at_starter(problem: Problem) -> bool:
    """Tell whether the descent begins at the starter's output, unless x0 is given."""
    return _is_preconditioned_denoising(problem) and _suits_starter(problem)
