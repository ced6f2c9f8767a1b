"""Missing pixels."""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, like, mirror, namespace, to_host
from mfoe._util.constants import scalar
from mfoe.noise.floor import noise_floor, sample_blocks
from mfoe.operators.base import Kind, Operator
from mfoe.operators.inputs import binary_mask
from mfoe.operators.tiling import Margins, Tiling


@dataclass(frozen=True, eq=False)
class Mask(Operator):
    """Keeps some pixels and zeroes the others, for inpainting.

    Parameters
    ----------
    mask : array of bool
        True where a pixel is measured. It has the shape of the image or the volume, and so has y,
        whose values in the holes are ignored.

    Examples
    --------
    >>> known = np.ones((16, 16), bool)
    >>> known[:, 8] = False
    >>> ramp = np.tile(np.arange(16.0), (16, 1))
    >>> x = mfoe.solve(ramp * known, mfoe.operators.Mask(known), noise=0.01)
    >>> x[8, 7:10].round()
    array([7., 8., 9.])
    """

    mask: Array = field(repr=False)
    shape: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        mask = binary_mask(self.mask)
        if mask.ndim == 3 and mask.shape[-1] in (3, 4) and (mask == mask[..., :1]).all():
            raise ValueError(
                f"mask has shape {mask.shape}, like a colour image; pass a 2-D one, mask[..., 0], "
                "which the channels then share"
            )
        self._set(mask=mask, shape=mask.shape, measurement_shape=mask.shape)

    def forward(self, x: Array) -> Array:
        return self._keep(self._image(x))

    def adjoint(self, y: Array) -> Array:
        return self._keep(self._measurements(y))

    def norm(self) -> float:
        return 1.0

    def start(self, y: Array) -> Array:
        y = self.adjoint(y)
        return _fill(y, self.mask.astype(np.float64))

    def normal_spectrum(self) -> Host:
        return np.full(self.shape, self.mask.mean())

    def estimate_noise(self, y: Array) -> float | None:
        """Fit a cubic surface to the measured pixels of each block, and weigh what is left."""
        y = self.adjoint(y)
        xp, terms = namespace(y), 10
        side = math.ceil(math.sqrt(36 / self.mask.mean()))
        slices, height, width = (1, *self.shape)[-3:]
        counts = slices, height // side, width // side
        if 0 in counts:
            return None
        plane, row, column = np.unravel_index(sample_blocks(math.prod(counts)), counts)
        i, j = np.divmod(np.arange(side * side), side)
        pixels = ((plane * height + side * row)[:, None] + i) * width + side * column[:, None] + j
        pixels = pixels[self.mask.ravel()[pixels].sum(axis=1) >= 2 * terms]
        if len(pixels) == 0:
            return None
        # Measured pixels go first, so that a sparse mask's large blocks can be cut short.
        order = np.argsort(~self.mask.ravel()[pixels], axis=1, kind="stable")[:, :64]
        pixels = np.take_along_axis(pixels, order, axis=1)
        known = self.mask.ravel()[pixels]
        u, v = i[order] / side - 0.5, j[order] / side - 0.5
        cubics = np.stack([known * u**a * v**b for a in range(4) for b in range(4 - a)], axis=-1)
        vectors, strengths, _ = np.linalg.svd(cubics, full_matrices=False)
        spanned = strengths > 1e-9
        freedom = known.sum(axis=1) - spanned.sum(axis=1)

        values = xp.take(xp.reshape(y, (-1,)), like(pixels.ravel(), y, xp.int64))
        values = xp.reshape(xp.astype(values, xp.float64), (*pixels.shape, 1))
        basis = like(vectors * spanned[:, None], values)
        fitted = xp.sum(basis * xp.sum(basis * values, axis=1, keepdims=True), axis=2)
        residuals = to_host(xp.sum((values[..., 0] - fitted) ** 2, axis=1))
        return noise_floor(residuals / freedom, freedom)

    def impulse_response(self) -> None:
        return None

    def measurement_kind(self) -> Kind:
        return "image"

    def measured_entries(self) -> Host:
        return self.mask

    def _tiling(self) -> Tiling | None:
        if type(self) is not Mask:  # a user's subclass may do anything
            return None
        ndim = self.mask.ndim
        radius = self._cached("radius", lambda: _hole_radius(self.mask, 4 if ndim == 2 else 2))
        return Tiling((3 * radius,) * ndim, _tile, self.mask)

    def _keep(self, x: Array) -> Array:
        xp = namespace(x)
        # On a random mask, choosing is several times slower than multiplying.
        if isinstance(x, np.ndarray) and np.isfinite(x).all():
            return x * self._constant("factors", lambda: self.mask.astype(np.float32), x)
        return xp.where(self._constant("mask", lambda: self.mask, x), x, scalar(0, x))


def restricted(op: Operator | None, known: Host) -> Operator:
    """Return `op`, or the identity, with only those of its measurements that are `known`."""
    parts = () if op is None else op._parts()
    if parts and isinstance(parts[0], Mask):
        known, parts = known & parts[0].mask, parts[1:]
    mask: Operator = Mask(known)
    return reduce(Operator.__matmul__, parts, mask)


def interpolated(y: Array, known: Host) -> Array:
    """Return images with smooth values wherever they are not `known`."""
    return Mask(known).start(y)


def _tile(shape: tuple[int, ...], margins: Margins, mask: Host | None) -> Operator:
    return Mask(mask)


def _hole_radius(mask: Host, cell: int) -> int:
    """Return a bound on the distance from any pixel to a measured one."""
    from scipy.ndimage import distance_transform_cdt

    coarse: Any = mask
    for axis in range(mask.ndim):
        coarse = np.logical_or.reduceat(coarse, np.arange(0, mask.shape[axis], cell), axis)
    return cell * (int(distance_transform_cdt(~coarse).max()) + 1)


def _fill(sums: Array, weights: Host) -> Array:
    """Return sums / weights, with the gaps filled in from the same problem at half the size."""
    known = np.minimum(weights, 1)
    image = sums * like(known / np.maximum(weights, 1e-30), sums)
    if known.min() == 1 or weights.size == 1:
        return image
    axes = range(-weights.ndim, 0)
    coarse = _fill(reduce(_halve, axes, image), reduce(_halve, axes, known))
    smooth = reduce(_double, axes, coarse)[..., *map(slice, weights.shape)]
    return image + like(1 - known, sums) * smooth


def _halve(x: Array, axis: int) -> Array:
    """Add up pairs of samples."""
    xp = namespace(x)
    x = xp.moveaxis(mirror(x, axis, 0, x.shape[axis] % 2), axis, -1)
    return xp.moveaxis(x[..., ::2] + x[..., 1::2], -1, axis)


def _double(x: Array, axis: int) -> Array:
    """Interpolate linearly to twice as many samples."""
    xp = namespace(x)
    x = xp.moveaxis(mirror(x, axis, 1, 1), axis, -1)
    halves = [0.75 * x[..., 1:-1] + 0.25 * side for side in (x[..., :-2], x[..., 2:])]
    return xp.moveaxis(xp.reshape(xp.stack(halves, axis=-1), (*x.shape[:-1], -1)), -1, axis)
