"""Operators that do not see the mean, as an interferometer and a gradient's sensor do not."""

import math
from dataclasses import replace

from mfoe._util.arrays import Array, is_complex, namespace
from mfoe._util.linalg import inner
from mfoe.solvers.problem import Parameters, Problem

LEAST_DC_GAIN = 1e-3  # the gain for a constant, over the typical one


def misses_mean(problem: Problem) -> bool:
    """Tell whether a constant added to x would leave y as it is."""
    op, xp = problem.op, namespace(problem.y)
    if op is None or op.measurement_kind() == "projections":
        return False
    if op.complex_image and op.measurement_kind() != "k-space":
        return False
    if op.measurement_kind() == "image":
        psf = op.impulse_response()
        return psf is not None and bool(abs(psf.sum()) < LEAST_DC_GAIN * abs(psf).sum())

    def probed() -> bool:
        seen = op.forward(xp.ones_like(problem.start))
        seen = seen if problem.missing is None else seen * xp.astype(~problem.missing, seen.dtype)
        return inner(seen, seen) < (LEAST_DC_GAIN * problem.gain) ** 2 * math.prod(
            problem.start.shape
        )

    return op._cached("misses mean", probed) if problem.missing is None else probed()


def with_zero_background(problem: Problem, image: Array) -> Array:
    """Set the unmeasured mean of an MR image so that the air around it is zero."""
    if not _has_air(problem):
        return image
    xp = namespace(image)
    rim = xp.concat(
        [image[..., end, :] for end in (0, -1)] + [image[..., end] for end in (0, -1)], axis=-1
    )
    rim = xp.reshape(rim, (image.shape[0], -1))
    parts = (xp.real(rim), xp.imag(rim)) if is_complex(rim) else (rim,)
    middles = [xp.astype(xp.sort(part)[:, rim.shape[1] // 2], image.dtype) for part in parts]
    level = middles[0] + 1j * middles[1] if is_complex(rim) else middles[0]
    return image - xp.reshape(level, (-1, *(1,) * (image.ndim - 1)))


def _has_air(problem: Problem) -> bool:
    k_space = problem.op is not None and problem.op.measurement_kind() == "k-space"
    return k_space and problem.bounds is None and misses_mean(problem)


def without_pedestal(problem: Problem, parameters: Parameters) -> Problem:
    """Prefer the least light, where the mean is not measured and x has a lower bound.

    Neither the data nor the regularizer say how far above that x lies. This adds the exponential
    prior whose mean is the deviation of the start.
    """
    if problem.bounds is None or math.isinf(problem.bounds[0]) or not misses_mean(problem):
        return problem
    scale = float(namespace(problem.y).std(problem.start))
    return replace(problem, tilt=parameters.noise**2 / scale) if scale else problem


def describe_unmeasured(problem: Problem) -> str | None:
    """Say what the operator did not measure, and what stands in for it."""
    if not misses_mean(problem):
        return None
    source = "the least that the lower bound allows" if problem.tilt else "arbitrary"
    source = "arbitrary, and set to leave the frame empty" if _has_air(problem) else source
    return f"the mean, which is {source}; so sums over large regions are uncertain"
