"""Metal: small objects so dense that the rays through them tell nothing of what lies around."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.ct.corrections import CLEARLY
from mfoe.operators.folds import some_of

DENSER = 5.0  # times the densest hundredth of the rest. Bone has up to 3 times that of tissue.
RIM = 0.25  # of its peak, where a piece ends
MOST_RAYS = 0.5  # that may be left out
LEAST_REST = 0.1  # of the scan's mass, without which the dense things are the whole object


@dataclass(frozen=True, eq=False)
class Metal:
    """What a solve leaves out, and what takes its place."""

    trace: Host  #: the rays that meet it
    y: Host  #: the line integrals, interpolated across those
    image: Host  #: its filtered back projection, which is NaN around it


def find_metal(op: Any, y: Host) -> Metal | None:
    """Look for it under a CT operator. Leaving it out must predict the other rays better."""
    direct = op.start(y)
    inside = direct > RIM * (top := float(direct.max()))
    trace = op.forward(inside.astype(np.float32)) > 0.01 * op.pixel_size
    if not 0 < trace.mean() < MOST_RAYS or trace.all(axis=-1).any():
        return None
    mended, places = y.copy(), np.arange(y.shape[-1])
    for row in map(tuple, np.argwhere(trace.any(axis=-1))):
        mended[row] = np.interp(places, places[~trace[row]], y[row][~trace[row]])
    if mended.sum() < LEAST_REST * y.sum() or DENSER * np.quantile(op.start(mended), 0.99) > top:
        return None
    held = some_of((len(y), *(1,) * (y.ndim - 1)))

    def miss(views: Host) -> float:
        x = op.start(np.where(held, (np.roll(views, 1, 0) + np.roll(views, -1, 0)) / 2, views))
        return float(np.sum((op.forward(x) - y)[held & ~trace] ** 2))

    if miss(mended) > CLEARLY * miss(y):
        return None
    image = np.where(inside, op.fbp(y), np.nan)
    if (fainter := find_metal(op, mended)) is None:
        return Metal(trace, mended, image)
    return Metal(trace | fainter.trace, fainter.y, np.where(inside, image, fainter.image))
