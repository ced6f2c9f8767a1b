"""Restores the signal that a denoising removed along with the noise."""

import math
from dataclasses import dataclass

from mfoe._util.arrays import Array, clip, fetch, is_complex, like, namespace, smooth
from mfoe.backends.device import replay
from mfoe.estimate.chosen import Settings
from mfoe.estimate.parameters import default_for_operator
from mfoe.noise.rician import Magnitude
from mfoe.operators import Operator
from mfoe.residual import ResidualStructure, fit_patches, halved, point_loss_score
from mfoe.solvers.passes import Solution
from mfoe.solvers.problem import Problem

LEAST_SIDE = 16  # of an image that is searched
LEAST_NOISE = 1e-4  # of the range; below it, a residual is the solver's tolerance and rounding


@dataclass(frozen=True)
class FluxRestored:
    """A solve's image, with the structure that its residual had."""

    settings: Settings
    x: Array  #: in the solver's units, with its margin
    plain: Array  #: as the solver left it
    searched: bool = False  #: whether the residual was searched
    keeps_sums: bool = False  #: whether the user gets x with the rest of the residual, smoothed

    def likewise(self, settings: Settings, x: Array) -> Array:
        """Put as much back on the result `x` of other `settings`, in the solver's units."""
        problem = settings.problem
        x = _with_structure(settings, x)[0] if self.searched else x
        return x + _smoothed_residual(problem, problem.y, x, problem) if self.keeps_sums else x

    def to_user(self) -> Array:
        """Return the image in the user's units, with its margin."""
        settings = self.settings
        found, treatment = settings.measurements, settings.treatment
        if not self.keeps_sums:
            return settings.to_user(self.x)
        # A magnitude's mean is not its signal, so there the floor comes off last.
        floor = isinstance(treatment.transform, Magnitude)
        x = self.x if floor else found.from_user(settings.to_user(self.x))
        y = found.problem.y if treatment.offsets is None else found.problem.y - treatment.offsets
        x = x + _smoothed_residual(found.problem, y, x, settings.problem)
        if floor:
            return settings.to_user(x)
        for ends in treatment.limits, found.problem.bounds:
            x = x if ends is None else clip(x, *ends)
        return found.to_user(x)


def restore_flux(settings: Settings, solution: Solution, keep_flux: bool | None) -> FluxRestored:
    """Put back what the user's `keep_flux` calls for."""
    if keep_flux is False or not (solution.converged and _removes_just_noise(settings)):
        return FluxRestored(settings, solution.x, solution.x, keeps_sums=bool(keep_flux))
    if settings.problem.op is not None:
        points = keep_flux or _has_points(settings, solution.x)
        return FluxRestored(settings, solution.x, solution.x, keeps_sums=points)
    x, points = _with_structure(settings, solution.x)
    return FluxRestored(settings, x, solution.x, True, keep_flux or points)


def _removes_just_noise(settings: Settings) -> bool:
    """Tell whether the prior has its usual strength, so that the residual is noise."""
    chosen, problem = settings.parameters, settings.problem
    level = chosen.noise / chosen.data_range
    if problem.op is None:
        usual = chosen.lam == 1 and math.isclose(chosen.sigma, level, rel_tol=0.01)
    elif _is_mask(problem.op):
        ruled = default_for_operator(problem, chosen.noise, None, chosen.data_range).lam
        usual = math.isclose(chosen.lam, settings.treatment.strength * ruled, rel_tol=0.01)
    else:
        return False
    return usual and min(problem.y.shape[-2:]) >= LEAST_SIDE and level > LEAST_NOISE


def _is_mask(op: Operator) -> bool:
    alone = len(op._parts()) == 1 and not op._pieces() and op._keeps_grid()
    return alone and op.measurement_kind() == "image" and op.measured_entries() is not None


def _has_points(settings: Settings, x: Array) -> bool:
    """Tell whether the pixels that a mask leaves are mostly faint points."""
    problem = settings.problem
    assert problem.op is not None
    y = x + problem.op.forward(problem.y - x)
    given = settings.parameters.noise, problem.trust, problem.sides, problem.bounds
    residual, x = _in_deviations(y, x, *given)
    return float(point_loss_score(residual, halved(residual), x)) > 0


def _with_structure(settings: Settings, x: Array) -> tuple[Array, bool]:
    """Return x with its residual's structure, and whether it is mostly faint points."""
    problem, xp = settings.problem, namespace(x)
    noise = like(settings.parameters.noise, x, xp.finfo(x.dtype).dtype)
    given = problem.y, x, noise, problem.trust, problem.sides, problem.bounds
    finds, numbers = replay(x, _search, *given)
    lines, patches, points = fetch(*numbers)
    if lines or patches:
        x = replay(x, _put_back, finds, bool(patches), *given)
    return x, points > 0


def _search(*given: Array) -> tuple[ResidualStructure, tuple[Array, ...]]:
    residual, x = _in_deviations(*given)
    half = halved(residual)
    finds = ResidualStructure.of(residual, half)
    return finds, (*finds.largest(), point_loss_score(residual, half, x))


def _put_back(finds: ResidualStructure, patches: bool, *given: Array) -> Array:
    (_, x, noise, _, _, bounds), signal = given, finds.rows + finds.columns
    if patches:
        residual, guide = _in_deviations(*given)
        residual -= signal
        for c in range(signal.shape[0]):  # a fit takes nine times its input's memory
            one = slice(c, c + 1), ...
            signal[one] += fit_patches(finds.patches[one], residual[one], guide[one])
    if is_complex(x):
        parts = namespace(x).astype(signal, x.dtype)
        signal = parts[: x.shape[0], ...] + 1j * parts[x.shape[0] :, ...]
    return x + noise * signal if bounds is None else clip(x + noise * signal, *bounds)


def _in_deviations(
    y: Array,
    x: Array,
    noise: Array,
    trust: Array | None,
    sides: Array | None,
    bounds: tuple[float, float] | None,
) -> tuple[Array, Array]:
    """Return the residual at the measured pixels, and x less its mean, as real channels."""
    xp, residual = namespace(x), (y - x) / noise
    if trust is not None:
        residual = residual * xp.astype(xp.sqrt(clip(trust, high=1.0)), x.dtype)
    if sides is not None:
        residual = residual * xp.astype(sides == 0, x.dtype)
    if bounds is not None:
        residual = residual * xp.astype((x > bounds[0]) & (x < bounds[1]), x.dtype)
    x = (x - xp.mean(x)) / noise
    if is_complex(x):
        residual, x = (xp.concat([xp.real(a), xp.imag(a)]) for a in (residual, x))
    return residual, x


def _smoothed_residual(problem: Problem, y: Array, x: Array, solved: Problem) -> Array:
    """Return what gives x the local sums of y, where the `solved` problem trusts y.

    The smoothing moves light by two pixels at most and loses none, so a sum over any region is
    that of the measurements, but for what crosses its rim.
    """
    op, xp = problem.op, namespace(x)
    residual = y - (x if op is None else op.forward(x))
    for marks in solved.missing, None if solved.sides is None else solved.sides != 0:
        residual = residual if marks is None else xp.where(marks, xp.zeros_like(y), residual)
    return smooth(residual if op is None else op.start(residual), problem.ndim)
