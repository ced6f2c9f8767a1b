"""A robust test for outliers, applied to a scan before anything is estimated from it.

A measurement is wild if it misses what its neighbours predict by `FAR` times more than its rivals
do. The rivals are the measurements in which a real feature would show as well. What is less far
off cannot steer a calibration, and is left to the solve.
"""

import numpy as np

from mfoe._util.arrays import Array

FAR = 8.0
FEW = 0.02  # of the measurements. More are not wild, but what the scan is like.


def is_outlier(misses: Array, rivals: Array) -> Array:
    """Tell which errors of prediction are far larger than their `rivals`."""
    return misses / FAR > rivals


def robust_maximum(misses: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the size that only a few of the errors exceed."""
    return np.quantile(misses, 1 - FEW, axis=axis, keepdims=True)
