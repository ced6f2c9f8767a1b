import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mfoe
from mfoe.estimate.voxels import estimate_spacing, family_shares, guided_shares
from mfoe.solvers.problem import Problem


def shown_by(volume):
    return estimate_spacing(
        Problem(volume[None], None, mfoe.Weights.load("bsd.npz"), crop=(np.s_[:],) * 3)
    )


@pytest.fixture(scope="module")
def field():
    """Equally smooth along all axes, with a deviation of 1."""
    values = gaussian_filter(np.random.default_rng(0).normal(size=(96, 48, 48)), 3)
    return values / values.std()


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("step", [1, 2, 4])
@pytest.mark.parametrize("axis", [0, 2])
def test_the_step_between_slices_shows_in_the_data(field, rng, axis, step, noise):
    volume = np.moveaxis(field[::step], 0, axis)
    found = shown_by(volume + rng.normal(0, noise, volume.shape))
    assert found == pytest.approx(np.roll([step, 1, 1], axis), rel=0.2)


def test_noise_alone_has_cubic_voxels(rng):
    assert shown_by(rng.normal(size=(8, 30, 30))) == shown_by(np.zeros((8, 30, 30))) == (1, 1, 1)


def test_slices_at_unrelated_levels_are_left_apart(field, rng):
    spacing = shown_by(field[:12] + rng.normal(0, 5, (12, 1, 1)))
    assert family_shares(spacing) == pytest.approx((1, 0, 0))


def test_shares_follow_the_coarse_axis_in_any_unit():
    assert family_shares((0.2, 0.2, 0.2)) == pytest.approx((1 / 3,) * 3)
    within, across, _ = family_shares((3, 1, 1))
    assert family_shares((130, 130, 390)) == pytest.approx((across, across, within))
    assert across < family_shares((2, 1, 1))[1] < 1 / 3 < within
    assert family_shares((1, 1, 1), (1, 50, 50)) == pytest.approx((1, 0, 0))


def test_a_scene_that_hardly_moves_has_fine_slices(field, rng):
    frames = field[:1] + rng.normal(0, 0.2, (12, 48, 48))
    z, y, x = shown_by(frames)
    assert z < 0.8 < min(y, x)


def test_the_guide_keeps_the_shares_nearly_even():
    assert guided_shares((0.66, 1, 1), (50, 50, 50)) == pytest.approx((1 / 3,) * 3)
    for spacing, shape in ((390, 130, 130), (50, 50, 50)), ((1, 1, 1), (6, 50, 50)):
        within, across, _ = guided_shares(spacing, shape)
        assert across < within < 2 * across
