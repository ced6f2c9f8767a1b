"""MRI operators for the contract test, each a function of a 2-D shape."""

from mfoe.operators import MRI
from tests.operators.cases.arrays import uniform, waves

PORTABLE = {
    "mri": lambda s: MRI(uniform(*s) < 0.4),
    "mri-real": lambda s: MRI(uniform(*s) < 0.4, real=True, centered=False),
    "mri-coils": lambda s: MRI(uniform(*s) < 0.4, waves(3, *s)),
    "mri-coils-real": lambda s: MRI(uniform(*s) < 0.4, waves(3, *s), real=True),
}
NUMPY_ONLY = {}
