"""Finds metal, and leaves out the rays through it, which carry no usable signal."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.ct.corrections import CLEARLY
from mfoe.ct.gaps import Views, by_rows, filled
from mfoe.operators.folds import held_out_marks
from mfoe.tasks.arrays import to_device_of

DENSER = 5.0  # times the densest hundredth of the rest. Bone has up to 3 times that of tissue.
RIM = 0.25  # of its peak, where a piece ends
MOST_RAYS = 0.5  # that may be left out
LEAST_REST = 0.1  # of the scan's mass, without which the dense things are the whole object


def without_metal(op: Any, views: Views) -> tuple[Views, Array] | None:
    """Look for it under a CT operator. Leaving it out must predict the other rays better.

    Return the views less the rays that meet it, and its filtered back projection, with NaN around.
    """
    y, direct = views.y, op.start(views.y)
    inside = direct > RIM * (top := float(direct.max()))
    trace = op.forward(inside.astype(np.float32)) > 0.01 * op.pixel_size
    if not 0 < trace.mean() < MOST_RAYS or trace.all(axis=-1).any():
        return None
    mended = by_rows(filled, np.where(trace, np.float32("nan"), y), (-1,))
    if mended.sum() < LEAST_REST * y.sum() or DENSER * np.quantile(op.start(mended), 0.99) > top:
        return None
    held, rest = (
        to_device_of(held_out_marks((len(y), 1, 1)), y),
        replace(views.without(trace), y=mended),
    )

    def miss(given: Array) -> float:
        x = op.start(np.where(held, (np.roll(given, 1, 0) + np.roll(given, -1, 0)) / 2, given))
        return float(np.sum(((op.forward(x) - y) * (held & rest.measured)) ** 2))

    if miss(mended) > CLEARLY * miss(y):
        return None
    rest, fainter = without_metal(op, rest) or (rest, np.float32("nan"))
    return rest, np.where(inside, op.fbp(y), fainter)
