"""One set of parameters for a whole stack or a huge image, from a few samples of it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import namespace
from mfoe.estimate import film, voxels
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.estimate.measurements import for_diagnosis, screen_measurements
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate, estimate_noise_model
from mfoe.noise.inexact import Inexact, Mismatch
from mfoe.noise.models import NoiseModel
from mfoe.solvers.problem import Problem

SLICES = 5
MOST_NOISE_RATIO = 1.5  # a level that is off by this factor costs 1 to 3 dB


def evenly_spaced(stack: tuple[int, ...], count: int = SLICES) -> list[tuple[int, ...]]:
    """Return the indices of at most `count` slices, from the middles of equal parts of a stack."""
    total = math.prod(stack)
    picks = sorted({(2 * part + 1) * total // (2 * count) for part in range(count)})
    return [tuple(map(int, np.unravel_index(pick, stack))) if stack else () for pick in picks]


def film_indices(stack: tuple[int, ...], options: Options) -> list[tuple[int, ...]]:
    """Return the indices of the images that tell whether a stack's longest axis is a film."""
    if math.prod(stack) < 2 or options.apart or options.ndim == 3 or options.noise is not None:
        return []
    axis, centre = stack.index(max(stack)), [side // 2 for side in stack]
    return [(*centre[:axis], i, *centre[axis + 1 :]) for i in film.compared_frames(stack[axis])]


def share_film_noise(frames: Sequence[Problem], options: Options) -> Options:
    """Return the options with the noise that these frames share, if they are a film."""
    if not frames or frames[0].op is not None or frames[0].deviations is not None:
        return options
    xp = namespace(frames[0].y)
    if not film.is_film(xp.stack([frame.y for frame in frames], axis=1)):
        return options
    if any(frame.missing is not None and bool(xp.all(frame.missing)) for frame in frames):
        return options
    found = [screen_measurements(frame, options) for frame in frames]
    images, central = [for_diagnosis(one).y for one in found], len(found) // 2
    details = [film.fine_detail_rms(image) for image in images]
    if not max(details) < film.LEVEL_TOLERANCE**2 * min(details):
        return options
    alone = NoiseAnalysis.of(planes := xp.stack(images, axis=1))
    assert alone is not None
    model = estimate_noise_model(
        found[central], options, film.refine_by_differences(alone, planes, alone)
    )
    if not (level := model.typical_in(images[central])):
        return options
    return replace(options, series=film.FilmNoise(model, float(np.median(details)) / level))


def settle(samples: Sequence[Problem], options: Options) -> Options:
    """Return options that leave nothing open.

    The noise is the samples' median, and the range their largest. Blank samples do not count.
    """
    if options.settled:
        return options
    varied = [p for p in samples if bool(namespace(p.y).any(p.y != p.y[(0,) * p.y.ndim]))]
    if not varied and len(samples) > 1 and options.noise is None:
        message = "every sample of y is blank, so the noise was taken for 0; pass noise"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    samples = varied or samples[:1]
    if samples[0].ndim == 3 and options.spacing is None:
        found = [
            voxels.estimate_spacing(screen_measurements(problem, options).problem)
            for problem in samples
        ]
        options = replace(options, spacing=sorted(found)[len(found) // 2])
    each = [estimate(problem, options) for problem in samples]
    widest = max(range(len(each)), key=lambda index: each[index].parameters.data_range)
    # Noise that grows with the signal is best fitted where the signal varies most.
    if len(each) == 1 or each[widest].treatment.transform is not None:
        return options.settled_by(each[widest])
    typical = sorted(each, key=lambda settings: settings.noise.typical)[(len(each) - 1) // 2]
    if typical.treatment.transform is not None:
        return options.settled_by(typical)
    shared = replace(options, noise=typical.noise, data_range=each[widest].parameters.data_range)
    return shared.settled_by(estimate(samples[widest], shared))


def noise_ratio(problem: Problem, given: Options, shared: Options) -> float:
    """Return an image's own noise level over the shared one, or 1 if that was given."""
    if isinstance(given.noise, NoiseModel) or problem.deviations is not None:
        return 1.0
    assert isinstance(shared.noise, NoiseModel)
    found = estimate_noise_model(
        screen_measurements(problem, given), replace(given, error=Mismatch())
    )
    noise = shared.noise.noise if isinstance(shared.noise, Inexact) else shared.noise
    own, common = (m.typical_in(problem.y) for m in (found, noise))
    return own / common if own and common else math.inf if own else 1.0


def warn_of_unequal_noise(ratios: Mapping[tuple[int, ...], float]) -> None:
    """Warn of the slices whose `noise_ratio` is large."""
    strays = {
        index: r for index, r in ratios.items() if not 1 / MOST_NOISE_RATIO < r < MOST_NOISE_RATIO
    }
    if strays:
        index = max(strays, key=lambda index: abs(math.log(strays[index])))
        others = f", and {len(strays) - 1} more differ too" if len(strays) > 1 else ""
        warnings.warn(
            f"slice {','.join(map(str, index))} has {strays[index]:.2g} times the noise that the "
            f"stack shares{others}; give each its own with per_slice",
            RuntimeWarning,
            stacklevel=2,
        )
