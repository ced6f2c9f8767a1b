"""One image: estimate, solve, check. Nothing else decides to solve again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from mfoe import flux
from mfoe._util.arrays import Array, namespace
from mfoe._util.progress import share_done
from mfoe.check import DenoisingCheck, OperatorCheck
from mfoe.estimate import gaps, outliers, unseen
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.chosen import Settings
from mfoe.estimate.measurements import without_outliers
from mfoe.estimate.options import Options
from mfoe.estimate.screening import Measurements
from mfoe.estimate.settings import estimate, screen_and_analyse
from mfoe.estimate.uncertainty import deviations
from mfoe.noise.models import White
from mfoe.operators.inputs import host_copy
from mfoe.operators.mask import restricted
from mfoe.outcome import Outcome
from mfoe.solvers import passes
from mfoe.solvers.problem import Problem

ROUNDS = 6  # of leaving outliers out and solving again
LOOSE_TOL = 5e-4  # a tolerance that stops a solve before its residual has settled


@dataclass(frozen=True)
class Request:
    """One image, and all that the user said of it."""

    problem: Problem
    options: Options
    x0: Array | None = None
    #: After each iteration, gets a function that returns the image, and the share that is done.
    watch: Callable[[Callable[[], Array], float], None] | None = None
    #: Gets the options that were settled, and returns those to use.
    approve: Callable[[Options], Options] | None = None
    spent: int = 0  #: evaluations that went into settling `options`


def restore(requests: Sequence[Request]) -> Iterator[tuple[Array, Outcome]]:
    """Yield each image, without its margin, and how it came about.

    The requests have the same options, and like ones share a solve.
    """
    chosen, tallies = [], []
    surveys = screen_and_analyse([request.problem for request in requests], requests[0].options)
    for request, survey in zip(requests, surveys, strict=True):
        with passes.count_evaluations() as fits:
            chosen.append(_estimate(request, *survey))
        tallies.append(request.spent + sum(fits))
    jobs = [_job(*pair) for pair in zip(requests, chosen, strict=True)]
    attempts = map(_Attempt, chosen, passes.solve_together(jobs))
    for request, first, spent in zip(requests, attempts, tallies, strict=True):
        checked = _can_check(first, request.options)
        with passes.count_evaluations() as repeats:
            attempt = _repair(request, first) if checked else first
        # A repeat may have been cut short where the first solve was not.
        checked = checked and _can_check(attempt, request.options)
        settings, solution = attempt.settings, attempt.solution
        restored = flux.restore_flux(settings, solution, request.options.keep_flux)
        outcome = Outcome(
            request.options.settled_by(settings),
            solution.converged,
            spent + first.solution.evaluations + sum(repeats),
            solution.history,
            settings.measurements.outliers,
            settings.measurements.suspects,
            attempt.check.complaint() if checked else None,
            checked,
            _deferred_uncertainty(restored) if request.options.remember else None,
            unmeasured=unseen.describe_unmeasured(settings.problem),
        )
        yield _user_image(restored, request.options), outcome


def _user_image(restored: flux.FluxRestored, options: Options) -> Array:
    settings = restored.settings
    image = unseen.with_zero_background(
        settings.problem, restored.to_user()[(..., *settings.problem.crop)]
    )
    image = _inpaint_holes(settings, image) if options.fills_gaps else image
    if options.with_uncertainty is None:
        return image
    return options.with_uncertainty(image, deviations(settings, restored.plain, restored.likewise))


def _deferred_uncertainty(restored: flux.FluxRestored) -> Callable[[], Array]:
    """Return a function that computes the uncertainty from copies of y and x.

    The originals may be the user's own arrays, which can be overwritten meanwhile.
    """
    xp, problem = namespace(restored.x), restored.settings.problem
    y, x = (xp.asarray(array, copy=True) for array in (problem.y, restored.plain))
    settings = replace(restored.settings, problem=replace(problem, y=y))
    own = replace(restored, settings=settings, x=x, plain=x)
    return partial(deviations, settings, x, own.likewise)


def _inpaint_holes(settings: Settings, image: Array) -> Array:
    """Fill in a denoising's wide gaps from the denoised pixels around them."""
    found, xp = settings.measurements, namespace(image)
    if found.holes is None:
        return image
    holes = found.holes if found.kept is None else found.holes & ~found.kept[0]
    if not bool(xp.any(holes)):
        return image
    known = ~host_copy(xp.any(found.holes, axis=0), "y")
    image, colours = xp.asarray(image, copy=True), found.from_user(image)
    for box in gaps.boxes(host_copy(xp.any(holes, axis=0), "y")):
        op, part = restricted(None, known[box]), (slice(holes.shape[0]), *box)
        y = op.forward(colours[part])
        problem = replace(found.problem, y=y, op=op, whole=op, deviations=None, trust=None)
        options = Options(noise=White(0.0), outliers=False, spacing=settings.spacing)
        filling = estimate(Measurements(problem), options)
        filled = gaps.fill_from_other_channels(
            passes.solve(filling.job()).x, colours[part], found.holes[part]
        )
        image[part] = xp.where(holes[part], filled, image[part])
    return image


@dataclass(frozen=True)
class _Attempt:
    settings: Settings
    solution: passes.Solution

    @cached_property
    def check(self) -> OperatorCheck | DenoisingCheck:
        kind = DenoisingCheck if self.settings.problem.op is None else OperatorCheck
        return kind(self.settings, self.solution.x)

    def spikes(self) -> Array | None:
        assert isinstance(self.check, OperatorCheck)
        return self.check.spikes()


def _estimate(
    request: Request, found: Measurements, analysis: NoiseAnalysis | None = None
) -> Settings:
    settings = estimate(found, request.options, analysis)
    if request.approve is None:
        return settings
    return estimate(settings.measurements, request.approve(request.options.settled_by(settings)))


def _job(request: Request, settings: Settings) -> passes.Job:
    def report(current: Callable[[], Array], excess: float) -> None:
        assert request.watch is not None
        request.watch(lambda: current()[(..., *request.problem.crop)], share_done(excess))

    return settings.job(request.x0, request.watch and report)


def _solve_again(request: Request, measurements: Measurements) -> _Attempt:
    settings = _estimate(request, measurements)
    return _Attempt(settings, passes.solve(_job(request, settings)))


def _unguided(request: Request, settings: Settings) -> _Attempt:
    problem = replace(settings.problem, weights=settings.problem.weights._unguided)
    settings = replace(settings, problem=problem)
    return _Attempt(settings, passes.solve(_job(request, settings)))


def _can_check(attempt: _Attempt, given: Options) -> bool:
    """A solve that the user cut short has a residual that cannot be judged."""
    cut_short = (given.max_iter and not attempt.solution.converged) or (given.tol or 0) > LOOSE_TOL
    return attempt.check.applies and not cut_short


def _repair(request: Request, attempt: _Attempt) -> _Attempt:
    """Return the attempt, or a new solve without the outliers that its check found."""
    op = attempt.settings.problem.op
    if op is None or request.options.outliers is False:
        return attempt
    if attempt.settings.problem.guided and attempt.spikes() is not None:
        # A guide can leave spikes of its own, by dimming a very bright point.
        unguided = _unguided(request, attempt.settings)
        if unguided.spikes() is None:
            return unguided
    attempt = _reject_outliers(request, attempt)
    # An operator that could not be screened may fit even a huge spike, with a wild image.
    if op.measurement_kind() is None and attempt.check.complaint():
        found = attempt.settings.measurements
        if (
            fewer := without_outliers(found, outliers.beyond_quantile(found.problem.y))
        ) is not None:
            other = _reject_outliers(request, _solve_again(request, fewer))
            return attempt if other.check.complaint() else other
    return attempt


def _reject_outliers(request: Request, attempt: _Attempt) -> _Attempt:
    """Leave out what stands out of the residual and solve again, for as long as something does."""
    for _ in range(ROUNDS):
        fewer = without_outliers(attempt.settings.measurements, attempt.spikes())
        if fewer is None:
            break
        attempt = _solve_again(request, fewer)
    return attempt
