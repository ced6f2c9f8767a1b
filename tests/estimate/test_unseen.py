import numpy as np
import pytest
from scipy import ndimage

import mfoe
from mfoe.operators import MRI, Blur

SIDE = 48
RADII = np.hypot(*np.ix_(*[np.fft.fftshift(np.fft.fftfreq(SIDE))] * 2))


@pytest.mark.parametrize("kind", ["visibilities", "derivative"])
def test_sources_on_a_dark_ground_keep_their_flux(rng, kind):
    sky = ndimage.gaussian_filter(10.0 * (rng.random((SIDE, SIDE)) < 0.008), 1.2)
    op = MRI((RADII > 0.03) & (RADII < 0.3), real=True)
    if kind == "derivative":
        op = Blur([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], sky.shape, "periodic")
    y = op @ sky
    y = y + 0.01 * rng.normal(size=y.shape)
    result = mfoe.minimize(y, op, noise=0.01, bounds=(0, None), outliers=False)
    assert result.x.sum() == pytest.approx(sky.sum(), rel=0.15)
    assert "lower bound" in result.unmeasured


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
def test_the_result_says_whether_the_mean_was_measured(rng):
    x = ndimage.gaussian_filter(rng.random((SIDE, SIDE)), 2)
    for least in 0, 0.03:
        op = MRI((least <= RADII) & (RADII < 0.4), real=True)
        said = mfoe.minimize(op @ x, op, noise=0.01, max_iter=1).unmeasured
        assert "arbitrary" in said if least else said is None


@pytest.mark.parametrize("lost_by", ["nan", "mask"])
@pytest.mark.parametrize("phase", [1, np.exp(2j)])
def test_an_mr_image_without_its_centre_sample_keeps_its_brightness(rng, lost_by, phase):
    x = phase * ndimage.gaussian_filter(1.0 * (RADII < 0.42), 1) * (1 + RADII)
    op = MRI((RADII < 0.4) & ((RADII > 0) | (lost_by == "nan")))
    y = op @ (x + 0j) + rng.normal(0, 0.01, (SIDE, SIDE, 2)) @ [1, 1j]
    y[RADII == 0] = np.nan if lost_by == "nan" else 0
    result = mfoe.minimize(y, op)
    assert abs(result.x.mean() - x.mean()) < 0.02
    assert "mean" in result.unmeasured
