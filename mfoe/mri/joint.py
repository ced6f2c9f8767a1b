"""Coil sensitivities from non-Cartesian data, whose centre need not be fully sampled.

A coarse image and smooth maps are fitted together, by Gauss-Newton steps whose damping falls
(nonlinear inversion, Uecker et al. 2008).
"""

import math
from functools import reduce

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe._util.linalg import conjugate_gradients
from mfoe.mri.maps import calibration, with_image_phase
from mfoe.operators.mri.cartesian import MRI
from mfoe.operators.mri.noncartesian import NonCartesianMRI
from mfoe.tasks.arrays import to_device_of, to_numpy

COARSE = {2: 64, 3: 32}  # the most pixels along a side of the coarse image
COSINES = 12  # along each axis of a map
NEWTON_STEPS, INNER_STEPS, FALL = 10, 12, 3.0
# The cosine from which a map is damped. Simulated maps err by -31 dB at 2, and -43 from 4 to 8.
WIDTH = 6.0


def estimate_maps(kspace: Array, points: Host, shape: tuple[int, ...]) -> Array:
    """Return (coils, *shape) of unit norm, for (coils, *samples) taken at `points`.

    The image's smooth phase goes into the maps.
    """
    coarse = tuple(min(side, COARSE[len(shape)]) for side in shape)
    points = points.reshape(-1, len(shape)) * np.divide(shape, coarse)
    kspace = kspace.reshape(len(kspace), -1)
    inside = (np.abs(points) < 0.5).all(axis=1) & to_numpy(kspace.any(axis=0))
    if inside.sum() < 64:
        raise ValueError(
            f"only {inside.sum()} samples lie near the centre of k-space, too few for coil maps; "
            "give maps from another scan (--maps on the command line)"
        )
    op = NonCartesianMRI(points[inside], coarse, np.ones((1, *coarse), np.float32))
    samples = kspace[:, None, np.flatnonzero(inside)]
    images, weights = _fit(op, (samples / np.abs(samples).max()).astype(np.complex64))
    maps = _expand(
        weights,
        [
            to_device_of(_cosines(*pair), kspace)
            for pair in zip(shape, weights.shape[1:], strict=True)
        ],
    )
    maps /= np.linalg.norm(maps, axis=0)
    # The two factors may wind about a point in opposite senses. Their product does not.
    centre = calibration(MRI(np.ones(coarse, bool)).forward(images))
    return with_image_phase(maps[None], centre)[0].copy()


def _fit(op: NonCartesianMRI, y: Array) -> tuple[Array, Array]:
    """Return each coil's image, and the weights of the cosines in its map."""
    shape, pixels = op.shape, math.prod(op.shape)
    areas = op._areas()
    orders = tuple(min(COSINES, side) for side in shape)
    bases = [
        to_device_of(_cosines(side, order), y) for side, order in zip(shape, orders, strict=True)
    ]
    squares = reduce(np.add.outer, [np.arange(order) ** 2 for order in orders])
    smooth = to_device_of(((1 + squares / WIDTH**2) ** -2).astype(np.float32), y)
    data = op.adjoint(y * to_device_of(areas, y))
    data /= np.linalg.norm(data) / math.sqrt(pixels)
    normal = op._weighted(np.sqrt(areas))._normal

    def unpack(v: Array) -> tuple[Array, Array]:
        weights = v[pixels:].reshape(-1, *orders) * (smooth / math.sqrt(pixels))
        return v[:pixels].reshape(shape), _expand(weights, bases)

    def jacobian_adjoint(images: Array) -> Array:
        weights = _expand(images * image.conj(), [basis.T for basis in bases])
        weights *= smooth / math.sqrt(pixels)
        return np.concatenate([np.sum(images * maps.conj(), axis=0).ravel(), weights.ravel()])

    def curvature(v: Array) -> Array:
        more_image, more_maps = unpack(v)
        return jacobian_adjoint(normal(more_image * maps + image * more_maps)) + damping * v

    state = namespace(y).zeros(pixels + len(y) * math.prod(orders), dtype=np.complex64)
    state[:pixels] = 1
    for step in range(NEWTON_STEPS):
        (image, maps), damping = unpack(state), FALL**-step
        slope = jacobian_adjoint(data - normal(image * maps)) - damping * state
        state += conjugate_gradients(curvature, slope, INNER_STEPS, math.sqrt(1e-3))
    return np.multiply(*unpack(state)), state[pixels:].reshape(-1, *orders) * smooth


def _cosines(side: int, count: int) -> Host:
    """Return the first cosines as columns, of mean square 1, on a grid centred at side // 2."""
    places = (np.arange(side) - side // 2) / side + 0.5
    waves = np.cos(np.pi * np.outer(places, np.arange(count)))
    return (waves * np.sqrt(2 - (np.arange(count) == 0))).astype(np.complex64)


def _expand(values: Array, matrices: list[Array]) -> Array:
    """Multiply each axis but the first by its matrix."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, (1, 1))
    return values
