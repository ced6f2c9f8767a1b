"""3-D operators for the contract test, each a function of a 2-D shape."""

import numpy as np
import pytest

from mfoe.operators import MRI, Blur, Downsample, Mask, Operator, ParallelBeam, as_operator
from mfoe.operators.slicewise import Slicewise, on_slices
from tests.operators.cases.arrays import uniform, waves
from tests.operators.cases.ct import ANGLES


def volume(shape):
    return 4, shape[0] // 3, shape[1] // 2


def hazy():
    """Return a PSF whose faint skirt reaches further than its core."""
    psf = 0.004 * uniform(9, 1, 2)
    psf[4, 0, 1] = 1
    return psf


class Projection(Operator):
    """A user's own: the sums along z."""

    def __init__(self, shape):
        self.shape, self.measurement_shape = shape, shape[1:]

    def forward(self, x):
        return self._image(x).sum(axis=-3)

    def adjoint(self, y):
        return np.repeat(self._measurements(y)[..., None, :, :], self.shape[0], axis=-3)


def from_pylops(shape):
    op = pytest.importorskip("pylops").FirstDerivative(volume(shape), axis=0)
    return as_operator(op, np.zeros(volume(shape)))


PORTABLE = {
    "volume-blur": lambda s: Blur(uniform(3, 2, 4), volume(s)),
    "volume-blur-periodic": lambda s: Blur(uniform(2, 3, 3), volume(s), "periodic"),
    "volume-blur-direct-margin": lambda s: Blur(uniform(3, 1, 2), volume(s)).with_margin()[0],
    "volume-blur-shared-margin": lambda s: Blur(hazy(), (8, 2, s[1] // 2)).with_margin()[0],
    "volume-mask": lambda s: Mask(uniform(*volume(s)) < 0.5),
    "volume-downsample": lambda s: Downsample((2, 1, 3), (6, s[0] // 3, 9), "bicubic"),
    "parallel-rows": lambda s: ParallelBeam((2, *s), ANGLES),
    "parallel-slices": lambda s: on_slices(ParallelBeam(s, ANGLES), 2),
    "mri-slices": lambda s: Slicewise(
        tuple(MRI(uniform(*volume(s)[1:]) < p, waves(2, *volume(s)[1:])) for p in (0.4, 0.6)), 2
    ),
}
OPAQUE = {
    "volume-subclass": lambda s: Projection(volume(s)),
    "volume-pylops": from_pylops,
    "volume-functions": lambda s: as_operator((np.flip, np.flip), np.zeros(volume(s)), ndim=3),
}
FEW_SAMPLES = {"volume-mask", "mri-slices"}
