"""MRI operators for the contract test, each a function of a 2-D shape."""

import numpy as np

from mfoe.operators.mri import MRI, NonCartesianMRI
from tests.operators.cases.arrays import uniform, waves


def volume(shape):
    return 3, shape[0] // 2, shape[1] // 2


def lines(shape, *along):
    sides = [1 if axis in along else side for axis, side in enumerate(shape)]
    return np.broadcast_to(uniform(*sides) < 0.45, shape)


PORTABLE = {
    "mri": lambda s: MRI(uniform(*s) < 0.4),
    "mri-real": lambda s: MRI(uniform(*s) < 0.4, real=True, centered=False),
    "mri-coils": lambda s: MRI(uniform(*s) < 0.4, waves(3, *s)),
    "mri-coils-real": lambda s: MRI(uniform(*s) < 0.4, waves(3, *s), real=True),
    "mri-columns": lambda s: MRI(lines(s, 0), waves(2, *s)),
    "mri-two-sets": lambda s: MRI(lines((s[0] // 2, s[1]), 1), waves(2, 4, s[0] // 2, s[1])),
    "mri-volume": lambda s: MRI(lines(volume(s), 0), waves(2, *volume(s))),
}
NUMPY_ONLY = {
    "noncartesian": lambda s: NonCartesianMRI(uniform(9, 16, 2) - 0.5, s),
    "noncartesian-coils": lambda s: NonCartesianMRI(uniform(70, 2) - 0.5, s, waves(2, *s)),
    "noncartesian-volume": lambda s: NonCartesianMRI(uniform(60, 3) - 0.5, volume(s)),
}
