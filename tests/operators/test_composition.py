import numpy as np
import pytest
from scipy import ndimage

from mfoe.operators import MRI, Blur, Downsample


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
    with pytest.raises(TypeError, match="call its forward"):
        blur @ np.ones((8, 8))
