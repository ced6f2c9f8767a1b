"""From a pilot to the prior of the second pass."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, clip, like, namespace, smooth
from mfoe._util.constants import constant
from mfoe.backends.threads import for_each
from mfoe.model import guide
from mfoe.model.weights import Weights
from mfoe.solvers import pairs
from mfoe.solvers.prior import Prior

# Added to the energies, in units of the noise's: where they stop mattering, in pilot and in data.
FLOORS = 1e-3, 0.1
# Of the noise's variance: where the finest detail has less, the data count as free of noise.
QUIET = 0.1

#: Pairs of a first layer's name and the planes that it reads.
Inputs = Iterable[tuple[str, Array]]


def guided_prior(
    prior: Prior, task: str, pilot: Array, data_gradient: Array, sigma: Array
) -> Prior:
    """Return `prior` with the fields that its weights' network for `task` predicts.

    `data_gradient` is minus that of the data term at the `pilot`, over lam. At a minimum, this is
    the gradient of the trained regularizer. Both are flat vectors. With `sigma` on their
    device, nothing waits for it, and only a first call uploads.
    """
    assert prior.weights.guide is not None
    general = prior.weights.guide.any_noise
    if task != "inverse" and prior.weights.channels == 1 and not general:
        data_gradient = _add_noise_where_absent(prior, pilot, data_gradient, sigma)
    fields = []
    for planes in prior.families:
        if task == "volume":
            volumes = prior.arrays(pilot), prior.arrays(data_gradient)
            fields.append(_for_pairs(prior.weights, planes.axis or 0, *volumes, sigma))
            continue
        images = [planes.images(prior.arrays(vectors)) for vectors in (pilot, data_gradient)]
        levels = _repeated(sigma, images[0].shape[0])
        fields.append(predict(prior.weights, task, images[0], images[1], levels))
        # A second view gains 0.05 dB on validation images. A volume has three already. In
        # denoising it doubles the time, and a wider starter gains as much for far less.
        if planes.axis is None and not (general and task == "denoising"):
            fields.append(predict(prior.weights, task, images[0].mT, images[1].mT, levels))
    return replace(prior, fields=tuple(fields))


def predict(weights: Weights, task: str, pilot: Array, data_gradient: Array, sigma: Array) -> Array:
    """Return the fields of (images, channels, height, width), as `Planes` takes them."""
    read = inputs(weights, pilot, data_gradient, sigma)
    return _fields(weights, task, read, pilot.shape[2:], pilot)


def inputs(
    weights: Weights, pilot: Array, data_gradient: Array, sigma: Array
) -> Iterator[tuple[str, Array]]:
    """Yield what the first layers read: a picture in units of sigma, and two sets of energies."""
    pilot, data_gradient = _in_units([pilot, data_gradient], sigma)
    yield "picture", _picture(pilot, data_gradient, sigma)
    yield "energies0", _log_energies(weights, [pilot], FLOORS[0])
    pilot += data_gradient  # in denoising, this is y
    yield "energies1", _log_energies(weights, [pilot], FLOORS[1])


def pair_inputs(
    weights: Weights, axis: int, run: slice, pilot: Array, data_gradient: Array, sigma: Array
) -> Iterator[tuple[str, Array]]:
    """Yield the same for a `run` of a volume's pairs of planes, and what lies across them."""
    xp = namespace(pilot)
    levels = _repeated(sigma, pilot.shape[0] * (run.stop - run.start))
    p, u = (
        _in_units(pairs.around(volumes, axis, run), levels) for volumes in (pilot, data_gradient)
    )
    yield "picture", _picture((p[1] + p[2]) / 2, (u[1] + u[2]) * 0.5**0.5, levels)
    yield "energies0", _log_energies(weights, p[1:3], FLOORS[0])
    yield "energies1", _log_energies(weights, [p[1] + u[1], p[2] + u[2]], FLOORS[1])
    # Faint structure that the four planes share stands out in their sum, whose noise is still 1.
    shared = sum(u) / 2
    yield "energies2", _log_energies(weights, [sum(p) / 2 + shared], FLOORS[1])
    steps = [xp.abs(p[i + 1] - p[i]) for i in range(3)]
    across = xp.concat([4 * steps[1], 2 * (steps[0] + steps[2]), shared], axis=1)
    yield "across", guide.unshuffled(xp.asinh(across))


def _add_noise_where_absent(
    prior: Prior, pilot: Array, data_gradient: Array, sigma: Array
) -> Array:
    """Return `data_gradient` with a fixed pattern of noise wherever the data have none.

    A network judges the noise by its surroundings too. Beside a mask or a black background, one
    that has only seen white noise would take all of it for texture, and keep it.
    """
    xp, ndim, unit = (
        namespace(data_gradient),
        len(prior.shape) - 1,
        like(sigma[:, None], data_gradient),
    )
    detail = prior.arrays((pilot + data_gradient) / unit)
    detail = (detail - smooth(detail, ndim)) ** 2
    lack = xp.reshape(2 - smooth(detail, ndim) * (2 / QUIET), data_gradient.shape)
    if xp is np and not np.any(lack > 0):
        return data_gradient
    return data_gradient + clip(lack, 0.0, 1.0) * unit * constant(lack, _pattern, lack.shape[1])


def _pattern(length: int) -> Host:
    return np.random.default_rng(0).standard_normal(length, np.float32)


def _repeated(sigma: Array, count: int) -> Array:
    """Repeat each entry, to `count` in all."""
    xp, rows = namespace(sigma), sigma.shape[0]
    return xp.reshape(xp.broadcast_to(sigma[:, None], (rows, count // rows)), (count,))


def _for_pairs(
    weights: Weights, axis: int, pilot: Array, data_gradient: Array, sigma: Array
) -> pairs.PairFields:
    xp, sides = namespace(pilot), pilot.shape[2 : 2 + axis] + pilot.shape[3 + axis :]
    codes, count = None, (pilot.shape[2 + axis] + 1) // 2
    for run in pairs.runs(pilot, axis):
        read = pair_inputs(weights, axis, run, pilot, data_gradient, sigma)
        part = pairs.encoded(_fields(weights, "volume", read, sides, pilot))
        if codes is None:
            shape = pilot.shape[0], count, *part.shape[1:]
            codes = xp.empty(shape, dtype=xp.uint8, device=part.device)
        codes[:, run, ...] = xp.reshape(part, (pilot.shape[0], -1, *part.shape[1:]))
    return pairs.PairFields(codes)


def _fields(weights: Weights, task: str, read: Inputs, sides: Sequence[int], model: Array) -> Array:
    assert weights.guide is not None
    (groups, members), blocks = weights.filters.shape[:2], tuple((n + 1) // 2 for n in sides)
    fields = guide.logits(backends.select(model).layers(weights.guide.networks[task]), read, blocks)
    fields = namespace(fields).reshape(fields, (-1, groups, members + 1, *blocks))
    largest = constant(fields, guide.ceilings, members)
    return _by_groups(lambda part, _: guide.bounded(part, largest), fields)


def _by_groups(function: Callable[[Array, slice], Array], planes: Array) -> Array:
    """Map (images, K, ...): on the host in place, and a group at a time, which stays in a cache."""
    if not isinstance(planes, np.ndarray):
        return function(planes, slice(None))

    def one(k: int) -> None:
        planes[:, k : k + 1] = function(planes[:, k : k + 1], slice(k, k + 1))

    for_each(one, planes.shape[1], planes)
    return planes


def _in_units(batches: Sequence[Array], sigma: Array) -> list[Array]:
    return [guide.padded(images / like(sigma[:, None, None, None], images)) for images in batches]


def _picture(pilot: Array, data_gradient: Array, sigma: Array) -> Array:
    xp = namespace(pilot)
    detail = guide.unshuffled(
        xp.asinh(xp.concat([pilot - smooth(smooth(pilot)), data_gradient], axis=1))
    )
    level = like(guide.level(sigma)[:, None, None, None], pilot)
    level = xp.broadcast_to(level, (detail.shape[0], 1, *detail.shape[2:]))
    return xp.concat([detail, level], axis=1)


def _log_energies(weights: Weights, batches: Sequence[Array], floor: float) -> Array:
    """Return the logarithm of each filter's mean energy over unit noise's, shifted to near 0."""
    images, *others = batches
    xp, backend = namespace(images), backends.select(images)
    energies = backend.energies(weights, images)
    for other in others:
        energies += backend.energies(weights, other)
    scale = constant(images, _scale_of_energies, weights, len(batches), floor)

    def compressed(part: Array, groups: slice) -> Array:
        part *= scale[groups, ...]
        part += floor**0.5
        return xp.log(part) * 0.5

    return xp.reshape(_by_groups(compressed, energies), (images.shape[0], -1, *energies.shape[3:]))


def _scale_of_energies(weights: Weights, count: int, floor: float) -> Host:
    powers = 4 * count * np.sum(weights.filters**2, axis=(2, 3, 4))
    return np.asarray(floor**-0.5 / (powers[..., None, None] + 1e-12))
