"""The frames of a dynamic scan, as one problem with the coil maps of their mean."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.mri.coils import Coils
from mfoe.operators import BlockDiag
from mfoe.operators.mri.encoding import Encoding

#: Takes how to treat the coils, any maps and one image's samples. Returns its y and operator.
Build = Callable[[Coils, Host | None, Array], tuple[Array, Encoding]]


def problem(
    build: Build, coils: Coils, count: int, maps: Host | None, cartesian: bool, frames: Array
) -> tuple[Array, BlockDiag]:
    """Return y and the operator for (frames, `count` coils and what follows them, *samples)."""
    view = None
    if maps is None and count > 1:
        white = np.eye(count) if coils.whitening is None else coils.whitening
        pooled = _mean(frames) if cartesian else np.concatenate(list(frames), axis=1)
        op = build(replace(coils, whitening=white, count=count), None, pooled)[1]
        maps, view = op._mixed(np.linalg.inv(white))._sets, op._view
    ys, ops = zip(*(build(coils, maps, frame) for frame in frames), strict=True)
    for op in ops:
        op._set(_view=view)
    whole = BlockDiag(ops)
    return whole._joined(ys), whole


def finish(each: Callable[[Array, Any], Array], x: Array, op: BlockDiag) -> Array:
    """Turn each frame of x into one of the output."""
    return np.stack([each(frame, part) for frame, part in zip(x, op.parts, strict=True)])


def _mean(frames: Array) -> Array:
    """Average each sample over the frames that took it."""
    frames = np.where(np.isnan(frames), 0, frames)
    return frames.sum(axis=0) / np.maximum((frames != 0).sum(axis=0), 1).astype(np.float32)
