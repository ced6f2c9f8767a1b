"""Likely values for the gaps of an image, which leave its noise and its spectrum as they are."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe.operators.inputs import host_copy
from mfoe.operators.mask import interpolated

REACH = 12  # in pixels, of two filters
LAG = 4  # about the distance from a gap's pixels to their mirror images
THIN = 2  # the depth of a gap whose pixels the descent settles along with all others


@dataclass(frozen=True)
class Gaps:
    """Where some channel of an image is missing. The arrays have no axis of channels."""

    depth: Host  #: the distance to a measured pixel
    nearest: Host  #: its indices

    @classmethod
    def of(cls, missing: Array) -> "Gaps":
        """Find them, from marks like y."""
        from scipy.ndimage import distance_transform_cdt

        empty = host_copy(namespace(missing).any(missing, axis=0), "y")
        if empty.all():
            raise ValueError("all of an image of y is masked or NaN, so nothing is measured")
        return cls(*distance_transform_cdt(empty, "taxicab", return_indices=True))

    @property
    def pervasive(self) -> bool:
        """Whether thin gaps are so many that no neighbourhood shows the noise as it is."""
        return bool(np.sum(self.depth == 1) > 0.15 * np.sum(self.depth == 0))

    @property
    def wide(self) -> Host:
        """The pixels of those gaps that are deeper than `THIN`, out to their rim."""
        from scipy.ndimage import binary_dilation

        deep = self.depth > THIN
        return (
            binary_dilation(deep, iterations=2 * THIN, mask=self.depth > 0) if deep.any() else deep
        )

    def mirrored(self, y: Array) -> Array:
        """Return y with the image mirrored at each gap's rim, and smooth beyond the `REACH`."""
        xp, shape = namespace(y), self.depth.shape
        outward = np.indices(shape, np.int32) - self.nearest
        source = np.ravel_multi_index(
            tuple(self.nearest - outward + np.sign(outward)), shape, "clip"
        )
        nearest = np.ravel_multi_index(tuple(self.nearest), shape)
        source = np.where(self.depth.ravel()[source] == 0, source, nearest)
        filled = xp.take(xp.reshape(y, (y.shape[0], -1)), like(source.ravel(), y, xp.int64), axis=1)
        filled = xp.reshape(filled, y.shape)
        return filled if self.depth.max() <= REACH else interpolated(filled, self.depth <= REACH)


def fill_from_other_channels(guess: Array, y: Array, missing: Array) -> Array:
    """Return y with a guess where it is missing, corrected by the measured channels.

    How a channel errs with the others is read from the steps between pixels `LAG` apart.
    """
    xp, count = namespace(y), y.shape[0]
    filled = xp.where(missing, guess, y)
    if count == 1 or y.shape[-1] <= LAG:
        return filled
    marks = host_copy(missing, "y").reshape(count, -1).astype(bool)
    patterns = np.unique(marks[:, marks.any(axis=0) & ~marks.all(axis=0)], axis=1).T
    if not patterns.size:
        return filled
    steps = xp.reshape(xp.astype(filled[..., LAG:] - filled[..., :-LAG], xp.float64), (count, -1))
    shared, errors = to_host(steps @ steps.mT), xp.reshape(filled - guess, (count, -1))
    for lost in patterns:
        slopes = np.zeros((count, count))
        slopes[np.ix_(lost, ~lost)] = shared[np.ix_(lost, ~lost)] @ np.linalg.pinv(
            shared[np.ix_(~lost, ~lost)], rcond=1e-3
        )
        here = like((marks == lost[:, None]).all(axis=0), y, y.dtype)
        filled = filled + xp.reshape(like(slopes, y, y.dtype) @ errors * here, y.shape)
    return filled


def boxes(holes: Host) -> list[tuple[slice, ...]]:
    """Return parts of an image that each hold some holes, and all that bears on them."""
    from scipy import ndimage

    return list(
        ndimage.find_objects(ndimage.label(ndimage.maximum_filter(holes, 4 * REACH + 1))[0])
    )
