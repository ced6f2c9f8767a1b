"""Screens y: marks its gaps, padding, outliers and saturated values."""

import math
from dataclasses import replace

from mfoe._util.arrays import Array, count, fetch, is_complex, like, namespace
from mfoe.estimate import joint, outliers
from mfoe.estimate.gaps import THIN, Gaps, fill_from_other_channels
from mfoe.estimate.noise import gives_images, whole_images
from mfoe.estimate.options import Options
from mfoe.estimate.screening import Measurements
from mfoe.noise.blocks import least_step
from mfoe.operators.inputs import host_copy
from mfoe.operators.mask import interpolated, restricted
from mfoe.solvers.problem import Problem

# Padding lies this share of the range below or above every other value, and fills this share.
PADDING_GAP, LEAST_PADDING = 0.2, 0.005
LARGEST = 1e150
MOST_OUTLIERS = 0.02  # of the measurements; more are a wrong operator


def screen_measurements(problem: Problem, options: Options) -> Measurements:
    """Sort out gaps, padding, wild values and saturation."""
    if problem.op is not None and problem.op._pieces():
        own = joint.options_for_pieces(problem, options)
        return joint.screen_pieces(problem, lambda piece: screen_measurements(piece, own))
    found = Measurements(problem)
    if (missing := found.problem.missing) is not None:
        found = _mark_unmeasured(found, missing)
    found = _without_padding(found, options.padding)
    y, op = found.problem.y, found.problem.op
    # Wild values get no say in a denoising even if they are to be kept.
    if options.outliers is not False or op is None:
        wild = outliers.screen_outliers(y, op, bool(options.outliers), found.problem.deviations)
        if wild is not None and missing is not None:  # a gap's likely value may be a wild one
            wild = wild & ~missing
        if wild is not None and op is None and not options.outliers:
            found = _mark_unmeasured(found, wild).keeping(wild, y)
            found = replace(found, suspects=0 if options.outliers is False else count(wild))
        elif wild is not None:
            found = replace(_mark_unmeasured(found, wild), outliers=count(wild))
    xp, y = namespace(y), found.problem.y
    if xp.finfo(y.dtype).bits > 32 and (largest := float(xp.max(xp.abs(y)))) > LARGEST:
        raise ValueError(
            f"y reaches {largest:.0e}, whose square a float cannot hold; rescale y to other units"
        )
    return replace(found, problem=replace(found.problem, sides=_saturated(found.problem)))


def without_outliers(found: Measurements, spikes: Array | None) -> Measurements | None:
    """Return the measurements less further outliers, unless there are none or too many."""
    if spikes is None:
        return None
    total = found.outliers + count(spikes)
    too_many = total > MOST_OUTLIERS * math.prod(spikes.shape)
    return None if too_many else replace(_mark_unmeasured(found, spikes), outliers=total)


def for_diagnosis(found: Measurements) -> Problem:
    """Return the problem with its wide gaps constant, so that estimates of the noise skip them."""
    if found.blank is None:
        return found.problem
    xp, y = namespace(found.problem.y), found.problem.y
    return replace(found.problem, y=xp.where(found.blank, xp.min(y), y))


def _mark_unmeasured(found: Measurements, marks: Array) -> Measurements:
    """Give the marked measurements a weight of zero, and put likely values in their place."""
    problem, xp = found.problem, namespace(marks)
    y, op = problem.y, problem.op
    marks = marks if problem.missing is None else marks | problem.missing
    if bool(xp.all(marks)):  # as in a frame that a series lacks
        return replace(found, problem=replace(problem, y=xp.zeros_like(y), trust=None), void=True)
    if is_complex(y) and op is None:
        raise TypeError("y is complex and masked; pass its two parts as a batch of two")
    if gives_images(op):
        return _with_gaps(found, marks)
    assert op is not None
    if (sampled := op.measured_entries()) is not None:
        marks = marks & like(sampled, marks)
        if not bool(xp.any(marks)):
            return replace(found, problem=replace(problem, trust=None))
    known = ~host_copy(xp.any(marks, axis=0), "y")
    if not (known if sampled is None else known & sampled).any():
        raise ValueError("all of an image of y is masked or NaN, so nothing is measured")
    likely = xp.zeros_like(y) if is_complex(y) or known.ndim < 2 else interpolated(y, known)
    trust = xp.astype(~marks, xp.finfo(y.dtype).dtype)
    return replace(found, problem=replace(problem, y=xp.where(marks, likely, y), trust=trust))


def _with_gaps(found: Measurements, marks: Array) -> Measurements:
    problem, xp, gaps = found.problem, namespace(marks), Gaps.of(marks)
    y, op = problem.y, problem.op
    if gaps.pervasive or not whole_images(op):  # which is inpainting
        y, op = xp.where(marks, xp.zeros_like(y), y), restricted(op, gaps.depth == 0)
        return replace(found, problem=replace(problem, y=y, op=op, trust=None))
    y = fill_from_other_channels(gaps.mirrored(y), y, marks)
    if gaps.depth.max() > THIN:
        blank, wide = (marks & like(a, marks) for a in (gaps.depth > THIN, gaps.wide))
        found = replace(found, blank=blank if found.blank is None else blank | found.blank)
        if op is None:  # as at the frame; pixels with no data would settle slowly, and worse
            found = replace(found, holes=wide if found.holes is None else wide | found.holes)
            marks = marks & ~wide
    trust = xp.astype(~marks, y.dtype) if bool(xp.any(marks)) else None
    return replace(found, problem=replace(problem, y=y, trust=trust))


def _without_padding(found: Measurements, stated: float | None) -> Measurements:
    y, op = found.problem.y, found.problem.op
    if is_complex(y) or not whole_images(op) or not (op is None or op._keeps_grid()):
        return found
    xp, value = namespace(y), _padding(y) if stated is None else stated
    if value is None:
        return found
    padded = xp.broadcast_to(xp.all(y == value, axis=0), y.shape)
    if not 0 < (share := _share(padded)) < 1:
        return replace(found, padding=value if share or stated is not None else None)
    return replace(_mark_unmeasured(found, padded).keeping(padded, y), padding=value)


def _share(marks: Array) -> float:
    return count(marks) / max(math.prod(marks.shape), 1)


def _padding(y: Array) -> float | None:
    """Return the value of a solid area at the frame that lies far from every other, if any."""
    xp = namespace(y)
    corners = y[0, *(slice(None, None, max(side - 1, 1)) for side in y.shape[1:])]
    ends = fetch(xp.min(corners), xp.max(corners), xp.min(y), xp.max(y))
    for value, extreme in zip(ends[:2], ends[2:], strict=True):
        if value != extreme or not LEAST_PADDING < _share(marks := y == value) < 0.98:
            continue
        rest = y[~marks]
        low, high = fetch(xp.min(rest), xp.max(rest))
        solid = _share(marks[..., 1:] != marks[..., :-1]) < 0.5 * min(_share(marks), _share(~marks))
        gap = max(low - value, value - high)
        if solid and high > low and gap > max(PADDING_GAP * (high - low), 3 * least_step(y)):
            return value
    return None


def _saturated(problem: Problem) -> Array | None:
    """Return `Problem.sides`, if measurements pile up at the greatest value."""
    y, op, xp = problem.y, problem.op, namespace(problem.y)
    # Without a blur, a clipped pixel does no harm to the others.
    blurs = op is not None and any(part.impulse_response() is not None for part in op._parts())
    if is_complex(y) or (gives_images(op) and not blurs):
        return None
    top = y == xp.max(y)
    top = top if problem.trust is None else top & (problem.trust > 0)
    if (piled := count(top)) < 4 or piled == math.prod(y.shape):
        return None
    below = y[y < xp.max(y)]
    piles = below.shape[0] > 0 and piled > 2 * count(below == xp.max(below))
    return xp.astype(top, y.dtype) if piles else None
