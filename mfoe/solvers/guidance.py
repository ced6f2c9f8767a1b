"""From a pilot to the prior of the second pass."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfoe import backends
from mfoe._util.arrays import Array, Host, like, mirror, namespace, smooth
from mfoe.model import guide
from mfoe.model.weights import Weights
from mfoe.solvers.prior import Prior

SIGMAS = 0.005, 0.3  # the range that the networks are trained on, and are told of
# Added to the energies, in units of the noise's: where they stop mattering, in pilot and in data.
FLOORS = 1e-3, 0.1


def guided(prior: Prior, task: str, pilot: Array, pull: Array, sigma: Host) -> Prior:
    """Return `prior` with the fields that its weights' network for `task` predicts.

    `pull` is the gradient of the trained regularizer at the `pilot`, without any further lam. At a
    minimum, the data term's gradient gives it too. Both are flat vectors.
    """
    fields = []
    for planes in prior.families:
        images = [planes.images(prior.arrays(vectors)) for vectors in (pilot, pull)]
        levels = np.repeat(sigma, images[0].shape[0] // len(sigma))
        fields.append(predict(prior.weights, task, images[0], images[1], levels))
        # A second view gains 0.05 dB on validation images. A volume has three already.
        if planes.axis is None:
            fields.append(predict(prior.weights, task, images[0].mT, images[1].mT, levels))
    return replace(prior, fields=tuple(fields))


def predict(weights: Weights, task: str, pilot: Array, pull: Array, sigma: Host) -> Array:
    """Return the fields of (images, channels, height, width), as `Planes` takes them."""
    assert weights.guide is not None
    xp, (groups, members) = namespace(pilot), weights.filters.shape[:2]
    blocks = tuple((side + 1) // 2 for side in pilot.shape[2:])
    layers = guide.banded(weights.guide.networks[task])
    fields = guide.logits(layers, inputs(weights, pilot, pull, sigma), blocks)
    fields = xp.reshape(fields, (-1, groups, members + 1, *blocks))
    largest = like(guide.ceilings(members), fields)
    for k in range(groups):
        fields[:, k, ...] = guide.bounded(fields[:, k, ...], largest)
    return fields


def inputs(weights: Weights, pilot: Array, pull: Array, sigma: Host) -> Iterator[tuple[str, Array]]:
    """Yield what the first layers read: a picture in units of sigma, and two sets of energies."""
    unit = like(sigma[:, None, None, None], pilot)
    pilot, pull = (_padded(image / unit) for image in (pilot, pull))
    yield "picture", _picture(pilot, pull, sigma)
    yield "energies0", _log_energies(weights, pilot, FLOORS[0])
    pilot += pull  # in denoising, this is y
    yield "energies1", _log_energies(weights, pilot, FLOORS[1])


def _picture(pilot: Array, pull: Array, sigma: Host) -> Array:
    xp = namespace(pilot)
    detail = guide.unshuffled(xp.asinh(xp.concat([pilot - smooth(smooth(pilot)), pull], axis=1)))
    level = like(np.log(np.clip(sigma, *SIGMAS) / 0.07)[:, None, None, None], pilot)
    level = xp.broadcast_to(level, (detail.shape[0], 1, *detail.shape[2:]))
    return xp.concat([detail, level], axis=1)


def _padded(images: Array) -> Array:
    for axis in 2, 3:
        images = mirror(images, axis, 0, -images.shape[axis] % guide.MULTIPLE)
    return images


def _log_energies(weights: Weights, images: Array, floor: float) -> Array:
    """Return the logarithm of each filter's energy over that of unit noise, shifted to near 0."""
    xp, energies = namespace(images), backends.select(images).energies(weights, images)
    noise = like(4 * np.sum(weights.filters**2, axis=(2, 3, 4))[..., None, None] + 1e-12, images)
    for k in range(noise.shape[0]):
        relative = energies[:, k, ...] / noise[k, ...]
        energies[:, k, ...] = xp.log(relative + floor) / 2 - float(np.log(floor)) / 4
    return xp.reshape(energies, (images.shape[0], -1, *energies.shape[3:]))
