import numpy as np
import pytest

from mfoe.operators import Mask


def test_start_keeps_known_pixels_and_fills_holes_from_them(rng):
    ramp = np.add.outer(np.arange(37.0), np.arange(50.0)) + 1000
    known = rng.random(ramp.shape) < 0.5
    known[10:20, 20:30] = False
    start = Mask(known).start(np.where(known, ramp, np.nan))
    np.testing.assert_array_equal(start[known], ramp[known])
    assert np.abs(start - ramp).max() < 5


def test_one_pixel_fills_the_image():
    known = np.zeros((9, 30), bool)
    known[8, 3] = True
    np.testing.assert_allclose(Mask(known).start(7.0 * known), 7)


@pytest.mark.parametrize("density", [0.1, 0.5, 0.95])
def test_noise_is_estimated(rng, photograph, density):
    op = Mask(rng.random(photograph.shape) < density)
    y = op.forward(photograph + 0.03 * rng.normal(size=op.shape))
    assert op.estimate_noise(y) == pytest.approx(0.03, rel=0.1)


def test_eight_bit_mask_is_read_as_booleans():
    np.testing.assert_array_equal(Mask(255 * np.eye(3, dtype=np.uint8)).mask, np.eye(3))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.zeros((4, 4)), "mask is all zero"),
        (np.ones((4, 4, 3)), "2-D"),
        ([[0, 0.5, 1]], "pass booleans"),
    ],
)
def test_bad_masks_are_named(mask, message):
    with pytest.raises(ValueError, match=message):
        Mask(mask)
