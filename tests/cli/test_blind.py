from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import skimage.data
import tifffile
from scipy import ndimage

from mfoe.operators import Blur


def read(name):
    return np.asarray(PIL.Image.open(name), float)


@pytest.fixture
def sharp(tmp_path, rng):
    """The pixels of sharp.png, which lies beside shaken.png."""
    sharp = skimage.data.camera()[100:196, 200:296]
    shaken = ndimage.convolve(sharp / 1, np.eye(7) / 7) + rng.normal(0, 1, sharp.shape)
    for name, pixels in ("sharp", sharp), ("shaken", shaken.clip(0, 255).round()):
        PIL.Image.fromarray(pixels.astype(np.uint8)).save(tmp_path / f"{name}.png")
    return sharp


def test_deblurring_needs_no_option_and_its_saved_psf_repeats_it(run, sharp):
    assert "was estimated" in run("deblur shaken.png a.png --save-psf psf.tif --plot plot.png")
    assert np.std(read("a.png") - sharp) < 0.6 * np.std(read("shaken.png") - sharp)
    assert Path("plot.png").exists() and tifffile.imread("psf.tif").sum() == pytest.approx(1)
    run("deblur shaken.png b.png --psf psf.tif")
    assert np.abs(read("a.png") - read("b.png")).max() <= 1


def test_a_psf_that_is_too_short_is_refined(run, sharp):
    np.savetxt("short.txt", np.eye(5))
    run("deblur shaken.png a.png --psf short.txt --refine-psf --save-psf psf.png --max-iter 3")
    psf = read("psf.png")
    assert psf.max() == 65535 and np.ptp(np.argwhere(psf > 0.3 * 65535), axis=0).tolist() == [6, 6]


def test_a_sharp_picture_is_only_denoised_and_the_command_says_so(run, sharp):
    assert "only denoised" in run("deblur sharp.png a.png")
    assert np.std(read("a.png") - sharp) < 2


def test_what_cannot_be_estimated_or_saved_is_refused(run, sharp):
    np.save("stack.npy", np.zeros((5, 64, 64)))
    np.savetxt("short.txt", np.eye(5))
    assert "stack of slices" in run("deblur stack.npy a.npy", 1)
    assert "give it as --psf" in run("deblur shaken.png a.png --refine-psf", 1)
    assert "--refine-psf" in run("deblur shaken.png a.png --psf short.txt --psf-size 9", 1)
    assert "rename one" in run("deblur shaken.png a.png --save-psf a.png", 1)
    assert "never replaced" in run("deblur shaken.png a.png --save-psf shaken.png --force", 1)


def test_a_grid_is_read_saved_and_drawn_side_by_side(run, sharp):
    psfs = np.array([[np.eye(7), np.eye(7)[::-1]], [np.eye(7), np.eye(7)]]) / 7
    sheet, y = np.vstack([np.hstack(row) for row in psfs]), Blur(psfs, sharp.shape) @ sharp
    PIL.Image.fromarray(y.round().astype(np.uint8)).save("shaken.png")
    np.savetxt("grid.txt", sheet)
    run("deblur shaken.png a.png --psf grid.txt --psf-grid 2 --save-psf b.npy --plot plot.png")
    np.testing.assert_allclose(np.load("b.npy"), sheet, atol=1e-7)
    assert np.std(read("a.png") - sharp) < 0.6 * np.std(y - sharp)
    assert "not 3 x 3 PSFs" in run("deblur shaken.png c.png --psf grid.txt --psf-grid 3", 1)


def test_gamma_undoes_a_blur_of_the_light_itself(run, sharp):
    encoded = 255 * ndimage.convolve((sharp / 255) ** 2.2, np.eye(7) / 7) ** (1 / 2.2)
    PIL.Image.fromarray(encoded.round().astype(np.uint8)).save("camera.png")
    np.savetxt("psf.txt", np.eye(7) / 7)
    run("deblur camera.png a.png --psf psf.txt --gamma 1")
    run("deblur camera.png b.png --psf psf.txt --gamma 2.2")
    assert "--gamma 2.2" in run("deblur camera.png c.png --psf psf.txt")
    np.testing.assert_array_equal(read("c.png"), read("b.png"))
    assert np.std(read("b.png") - sharp) < 0.6 * np.std(read("a.png") - sharp)
