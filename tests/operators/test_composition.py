import numpy as np
import pytest
from scipy import ndimage

from mfoe.operators import MRI, Blur, Downsample, Operator, ParallelBeam, dot_test


def test_right_operator_acts_first_and_keeps_its_margin(rng):
    psf, scene = rng.random((5, 5)), rng.random((20, 24))
    op, interior = (Downsample(2, (16, 20), "point") @ Blur(psf, (16, 20))).with_margin()
    assert interior == (slice(2, 18), slice(2, 22))
    np.testing.assert_allclose(op.forward(scene), ndimage.convolve(scene, psf)[2:18:2, 2:22:2])


def test_operators_that_do_not_fit_are_named():
    blur = Blur(np.ones((3, 3)), (8, 8))
    with pytest.raises(
        ValueError, match=r"Downsample gives shape \(4, 4\) but Blur takes \(8, 8\)"
    ):
        blur @ Downsample(2, (8, 8))
    with pytest.raises(TypeError, match="MRI gives complex numbers"):
        blur @ MRI(np.ones((8, 8)))
    with pytest.raises(TypeError, match="an array or an mfoe operator, not str"):
        blur @ "image"


@pytest.mark.parametrize(
    "op",
    [Downsample(2, (8, 6)), MRI(np.ones((8, 6)), real=True), ParallelBeam((8, 6), [0.0, 1.0])],
    ids=["downsample", "mri", "ct"],
)
def test_matmul_and_h_work_as_in_scipy(op, rng):
    x = rng.random((2, 8, 6))
    y = op @ x
    np.testing.assert_array_equal(y, op.forward(x))
    np.testing.assert_array_equal(op.H @ y, op.adjoint(y))
    np.testing.assert_allclose(op @ x[0].ravel(), y[0].ravel())
    np.testing.assert_allclose(op.H @ y[0].ravel(), op.adjoint(y[0]).ravel())
    np.testing.assert_array_equal(op.H @ op @ x, op.adjoint(y))
    assert op.H.H is op and op.H.norm() == op.norm() and dot_test(op.H) < 1e-5


def test_a_subclass_may_keep_its_own_h():
    class Scaling(Operator):
        def __init__(self):
            self.H, self.shape, self.measurement_shape = 2.0, (4, 4), (4, 4)

        def forward(self, x):
            return self.H * x

        adjoint = forward

    assert (Scaling() @ np.ones((4, 4)) == 2).all()
