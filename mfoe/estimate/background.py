"""The level of a blurred volume where nothing shines."""

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators import Operator

DARKEST = 0.02  # the share of the voxels that tell it
# Blur has filled a dark place by about this many times what a second blur adds to it. Under a
# widefield PSF, a simulated background of 20 comes out at 19 and 25 with 1, and 10 and -2 with 3.
FILLING = 1.25


def background(y: Host, op: Operator) -> float:
    """Return a level that the sharp volume hardly falls below, for a PSF that sums to 1."""
    # Half of the voxels say where it is dark, and the others how dark, or noise would lower it.
    half = np.random.default_rng(0).random(y.shape, np.float32) < 0.5
    chooser, blurred = (
        op.forward(y * part) / np.maximum(op.forward(part.astype(y.dtype)), 1e-6)
        for part in (half, ~half)
    )
    dark = ~half & (chooser <= np.quantile(chooser[~half], DARKEST))
    level = float(y[dark].mean())
    return level - FILLING * max(float(blurred[dark].mean()) - level, 0)
