import numpy as np
import pytest
from PIL import Image

from mfoe.operators import Downsample


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
def test_kernels_match_their_definitions(rng, factor):
    x = rng.random((36, 48), np.float32)
    box, bicubic, point = (
        Downsample(factor, x.shape, kernel).forward(x) for kernel in ("box", "bicubic", "point")
    )
    blocks = x.reshape(36 // factor, factor, 48 // factor, factor)
    np.testing.assert_allclose(box, blocks.mean(axis=(1, 3)), atol=1e-6)
    np.testing.assert_array_equal(point, x[::factor, ::factor])
    resized = np.asarray(Image.fromarray(x).resize(box.shape[::-1], Image.Resampling.BICUBIC))
    np.testing.assert_allclose(bicubic[2:-2, 2:-2], resized[2:-2, 2:-2], atol=1e-6)


@pytest.mark.parametrize("kernel", ["box", "bicubic", "point"])
@pytest.mark.parametrize("factor", [2, 3])
def test_start_restores_a_ramp(kernel, factor):
    ramp = np.add.outer(np.arange(41.0), 2 * np.arange(48.0))
    op = Downsample(factor, ramp.shape, kernel)
    np.testing.assert_allclose(op.start(op.forward(ramp))[13:-13, 13:-13], ramp[13:-13, 13:-13])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"factor is 1\.5"):
        Downsample(1.5, (8, 8))
    with pytest.raises(ValueError, match="kernel is 'area'"):
        Downsample(2, (8, 8), "area")


def test_each_axis_of_a_volume_has_its_own_factor(rng):
    x = rng.random((6, 5, 8))
    expected = x.reshape(2, 3, 5, 4, 2).mean(axis=(1, 4))
    np.testing.assert_allclose(Downsample((3, 1, 2), x.shape).forward(x), expected)
    with pytest.raises(ValueError, match="one for each axis"):
        Downsample((2, 2), x.shape)
