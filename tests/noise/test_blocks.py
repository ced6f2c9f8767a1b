import numpy as np
import pytest
import skimage.data
from scipy import ndimage

from mfoe.noise.blocks import correlated_noise, estimate_noise


@pytest.mark.parametrize("noise", [5, 15, 50])
@pytest.mark.parametrize("name", ["camera", "coins", "brick"])
def test_white_noise_is_measured_through_texture(name, noise, rng):
    image = getattr(skimage.data, name)()
    assert estimate_noise(image + noise * rng.standard_normal(image.shape)) == pytest.approx(
        noise, rel=0.07
    )


def test_saturated_areas_do_not_hide_the_noise(rng):
    image = rng.standard_normal((200, 200))
    image[:, :120] = 3
    assert estimate_noise(image) == pytest.approx(1, rel=0.07)


@pytest.mark.parametrize("name", ["camera", "coins", "brick"])
def test_noise_that_neighbours_share_is_told_from_detail(name, rng):
    image = getattr(skimage.data, name)()
    white = rng.standard_normal(image.shape)
    assert all(correlated_noise(image + level * white) is None for level in (1, 5, 25))
    shared = 60 * ndimage.convolve(white, np.outer([1, 2, 1], [1, 2, 1]) / 16)
    variance, power = correlated_noise(image + shared)
    assert variance == pytest.approx(shared.var(), rel=0.25)
    assert 0.4 * 60**2 < power < 60**2
