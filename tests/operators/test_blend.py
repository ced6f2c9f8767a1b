import dask.array
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import mfoe
from mfoe.operators import Blur
from mfoe.operators.slicewise import on_slices


def test_each_pixel_is_blurred_by_the_psf_that_is_interpolated_there(rng):
    psfs, x = rng.random((2, 3, 5, 4)), rng.random((12, 21))
    blurs = np.array([[ndimage.convolve(x, psf) for psf in row] for row in psfs])
    i, j = np.indices(x.shape)
    places = [(i - 2.5) / 6, (j - 3) / 7, i, j]  # the cells' middles are at 2.5, 8.5 and 3, 10, 17
    expected = ndimage.map_coordinates(blurs, places, order=1, mode="nearest")
    np.testing.assert_allclose(Blur(psfs, x.shape).forward(x), expected, atol=1e-12)


def test_a_grid_is_undone_whole_in_tiles_and_slice_by_slice(rng):
    sharp = skimage.data.camera()[100:148, 100:360] / 255
    psfs = np.array([[np.eye(5), np.eye(5)[::-1]]]) / 5
    op = Blur(psfs, sharp.shape)
    y = op.forward(sharp) + rng.normal(0, 0.003, sharp.shape)
    whole = mfoe.minimize(y, op)
    assert np.std(whole.x - sharp) < 0.4 * np.std(y - sharp)
    given = {name: getattr(whole, name) for name in ("noise", "lam", "sigma", "data_range")}
    tiled = mfoe.solve(dask.array.from_array(y, (48, 130)), op, **given).compute()
    assert np.std(tiled - whole.x) < 0.1 * np.std(whole.x - sharp)
    small, film = Blur(psfs, (24, 32)), rng.random((2, 24, 32))
    np.testing.assert_allclose(on_slices(small, 2).forward(film), small.forward(film))


def test_a_grid_is_neither_periodic_nor_for_a_volume():
    with pytest.raises(ValueError, match="not periodic"):
        Blur(np.ones((2, 2, 3, 3)), (9, 9), "periodic")
    with pytest.raises(ValueError, match="for an image a 4-D grid"):
        Blur(np.ones((2, 2, 3, 3)), (9, 9, 9))
