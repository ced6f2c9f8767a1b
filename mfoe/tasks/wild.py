"""The one test by which a scan's wild values lose their say, before anything is estimated from it.

A measurement is wild if it misses what its neighbours predict by `FAR` times more than its rivals
do. The rivals are the measurements in which a real feature would show as well. What is less far
off cannot steer a calibration, and is left to the solve.
"""

import numpy as np

from mfoe._util.arrays import Array

FAR = 8.0
FEW = 0.02  # of the measurements. More are not wild, but what the scan is like.


def is_wild(misses: Array, rivals: Array) -> Array:
    """Compare the sizes of errors of prediction."""
    return misses / FAR > rivals


def all_but_few(misses: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the size that only a few of the errors exceed."""
    return np.quantile(misses, 1 - FEW, axis=axis, keepdims=True)
