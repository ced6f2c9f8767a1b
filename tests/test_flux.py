import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import mfoe
from mfoe.noise.level import Level
from mfoe.noise.rician import Rician

PLACES = 12 + 18 * np.mgrid[:6, :6].reshape(2, -1).T
RADII = np.array([np.hypot(*(np.indices((114, 114)) - place[:, None, None])) for place in PLACES])
SKY = RADII.min(axis=0) > 7


def stars(flux, rng):
    return rng.poisson(50 + flux * np.exp(-(RADII**2) / 3.38).sum(axis=0) / (3.38 * np.pi)) * 1.0


def light(x):
    return np.mean([(x[radius < 4] - 50).sum() for radius in RADII])


def test_faint_stars_lose_light_with_a_hint_and_keep_it_on_request(rng):
    y = stars(200, rng)
    with pytest.warns(RuntimeWarning, match="faint points.*keep_flux=True") as said:
        usual = mfoe.solve(y)
    assert said[0].filename == __file__
    np.testing.assert_array_equal(mfoe.solve(y, keep_flux=False), usual)
    kept = mfoe.solve(y, keep_flux=True)
    assert light(usual) < 0.9 * 200 < light(kept) < 1.1 * 200
    assert kept.sum() == pytest.approx(y.sum(), rel=1e-6)
    assert kept[SKY].std() < y[SKY].std() / 2


def test_bright_stars_noise_and_textures_get_no_hint(rng, recwarn):
    scenes = skimage.data.gravel()[:114, :114], skimage.data.camera()[200:314, 200:314], 0 * SKY
    mfoe.solve(np.stack([stars(2e4, rng), *(rng.normal(x, 20) for x in scenes)]))
    assert not [one for one in recwarn if "faint points" in str(one.message)]


def test_flux_is_kept_under_a_blur(rng):
    y = stars(250, rng)
    op = mfoe.operators.Blur(scipy.ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.8), y.shape)
    assert light(mfoe.solve(y, op, noise=7.1, keep_flux=True)) == pytest.approx(250, rel=0.1)


def test_kept_flux_brings_back_neither_outliers_nor_a_floor_and_heeds_bounds(rng):
    y = rng.normal(0, 1, (48, 48))
    assert mfoe.solve(y, bounds=(0, None), keep_flux=True).min() == 0
    magnitude = np.hypot(y + np.pad(np.full((24, 24), 9), 12), rng.normal(0, 1, y.shape))
    air = mfoe.solve(magnitude, noise=Level(Rician(1.0)), keep_flux=True)[:8]
    assert air.mean() < magnitude[:8].mean() / 2
    y[20, 20] = 1000
    assert mfoe.solve(y, outliers=True, keep_flux=True).max() < 3
    with pytest.raises(TypeError, match="keep_flux"):
        mfoe.solve(y, keep_flux="yes")
