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
