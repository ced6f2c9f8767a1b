"""Which weights a problem gets, and whether their guide is used."""

import os
from collections.abc import Sequence
from dataclasses import replace

from mfoe.estimate.voxels import family_shares, guided_shares
from mfoe.model.weights import Weights, shipped
from mfoe.noise.models import Treatment
from mfoe.solvers.problem import Problem

GREY_WEIGHTS, COLOUR_WEIGHTS, VOLUME_WEIGHTS = "general.npz", "general-color.npz", "bsd-volume.npz"
# Of the smallest share over the largest. `VOLUME_WEIGHTS` gain 0.1 to 0.9 dB on every second slice,
# and nothing on every third. This lies halfway.
LEAST_EVENNESS = 0.125
# The guide for volumes can lose to slice by slice: 0.4 dB where the step between slices is larger
# than this, and several with fewer slices.
GUIDED_STEP, GUIDED_SIDE = 3, 6


def weights_for(source: str | os.PathLike[str] | Weights | None, channels: int) -> Weights:
    """Load `source`, or for None, the shipped weights that suit this many channels."""
    if source is None:
        return shipped(COLOUR_WEIGHTS if channels == 3 else GREY_WEIGHTS)
    return Weights.load(source)


def with_weights(
    problem: Problem, treatment: Treatment, spacing: Sequence[float] | None
) -> Problem:
    """Return the problem with the prior that suits its noise, and a volume's `spacing`."""
    weights = problem.weights
    if treatment.weights is not None and problem.default_weights:
        weights = shipped(treatment.weights)
    if not _suits_guide(replace(problem, weights=weights), treatment):
        weights = weights._unguided
    problem = replace(problem, weights=weights) if weights is not problem.weights else problem
    if problem.ndim == 2:
        return problem
    assert spacing is not None
    return _for_volume(problem, spacing, treatment.independent)


def _suits_guide(problem: Problem, treatment: Treatment) -> bool:
    guide = problem.weights.guide
    if guide is None or not guide.any_noise:
        # Such a guide takes correlated noise for detail, and loses up to 0.9 dB by it. Only the
        # one for colour denoising, which was trained on cameras, does not.
        return treatment.independent or (problem.op is None and problem.weights.channels > 1)
    if not problem.default_weights:
        return True
    # Unasked, it is left out of Algorithm 1, and of a volume under an operator, which it never saw.
    return (problem.ndim == 2 or problem.op is None) and problem.solver == "lbfgs"


def _for_volume(problem: Problem, spacing: Sequence[float], independent: bool) -> Problem:
    if problem.op is not None and problem.op._isotropic:  # on a phantom, the rest did worse
        return replace(problem, shares=family_shares(spacing))
    shape = problem.y.shape[1:] if problem.op is None else problem.op.shape
    grey = problem.default_weights and problem.weights.channels == 1
    best = replace(problem, weights=shipped(VOLUME_WEIGHTS)) if grey else problem
    if best.guided == "volume":
        close = max(spacing) <= GUIDED_STEP * min(spacing)
        if independent and close and min(shape) >= GUIDED_SIDE:
            return replace(best, shares=guided_shares(spacing, shape))
        best = replace(best, weights=best.weights._unguided)
    shares = family_shares(spacing, shape)
    uneven = min(shares) < LEAST_EVENNESS * max(shares)
    # On stacks of two to four slices, the guide for images gains up to 0.3 dB over no guide.
    as_images = grey and (uneven or (independent and problem.guided is not None))
    return replace(problem if as_images else best, shares=shares)
