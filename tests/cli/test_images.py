import re
import shutil
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import zarr
from skimage.metrics import peak_signal_noise_ratio

import mfoe
from mfoe import files
from mfoe.noise.camera import Camera


def psnr(clean, found):
    found = files.read(found).pixels if isinstance(found, str) else found
    return peak_signal_noise_ratio(clean.astype(float), found.astype(float), data_range=255)


def test_denoising_is_scored_drawn_and_repeatable(run, clean, noisy):
    printed = run("denoise noisy.png a.png --reference clean.png --plot plot.png")
    assert psnr(clean, "a.png") > psnr(clean, noisy) + 3
    score = float(re.search(r"PSNR (\S+) dB, SSIM 0\.\d+", printed)[1])
    assert score == pytest.approx(psnr(clean, "a.png"), abs=0.05)
    assert files.read("plot.png").pixels.std() > 10
    run("denoise noisy.png b.png " + re.search("parameters: (.*)", printed)[1])
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_colour_is_restored_and_alpha_is_left_alone(run, noisy, clean):
    PIL.Image.fromarray(np.dstack([noisy, noisy, 255 - noisy, noisy])).save("a.png")
    run("denoise a.png b.png")
    image = files.read("b.png")
    np.testing.assert_array_equal(image.alpha, noisy)
    assert psnr(255 - clean, image.pixels[..., 2]) > psnr(clean, noisy)


def test_a_microscopes_channels_get_their_own_noise(run, rng):
    stack = (1000 + rng.standard_normal((2, 24, 24)) * [[[5]], [[50]]]).astype(np.uint16)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "CYX"})
    levels = re.findall(r"slice \d: --noise (\S+)", run("denoise a.tif b.tif --tol 0.1"))
    assert list(map(float, levels)) == pytest.approx([5, 50], rel=0.2)


def test_named_axes_are_the_image(run, noisy):
    np.save("a.npy", np.stack([noisy] * 5, axis=-1))
    run("denoise a.npy b.npy --image-axes 0 1 --tol 0.01")
    run("denoise noisy.png c.npy --tol 0.01")
    np.testing.assert_array_equal(np.load("b.npy")[..., 3], np.load("c.npy"))


def test_deblurring_takes_an_unscaled_psf_as_text(run, clean, rng):
    psf = np.array([[4, 1, 0], [0, 3, 1], [0, 0, 3]])
    blurred = scipy.ndimage.convolve(clean / 1, psf / 12) + rng.normal(0, 2, clean.shape)
    np.save("a.npy", blurred.astype(np.float32))
    np.savetxt("psf.csv", psf, "%d", ";", "\r\n", "a;b;c", comments="")
    assert "divided by its sum, 12" in run("deblur a.npy b.npy --psf psf.csv --noise 2")
    assert psnr(clean, "b.npy") > psnr(clean, blurred) + 2


def test_holes_known_pixels_and_nan_mean_the_same(run, clean, rng):
    holes = rng.random(clean.shape) < 0.3
    np.save("nan.npy", np.where(holes, np.nan, clean).astype(np.float32))
    np.save("a.npy", np.where(holes, 0, clean).astype(np.float32))
    PIL.Image.fromarray(holes).save("holes.png")
    np.save("known.npy", ~holes)
    run("denoise nan.npy b.npy")
    np.testing.assert_array_equal(np.isnan(np.load("b.npy")), holes)
    sources = "nan.npy", "a.npy --holes holes.png", "a.npy --known known.npy"
    for number, source in enumerate(sources):
        run(f"inpaint {source} {number}.npy --tol 1e-3")
        np.testing.assert_array_equal(np.load(f"{number}.npy"), np.load("0.npy"))
    assert psnr(clean, "0.npy") > 28


def test_tuning_recovers_from_a_bad_start(run, clean, noisy):
    np.save("y.npy", noisy[:20, :20])
    np.save("x.npy", clean[:20, :20])
    printed = run("tune denoise y.npy x.npy --lam 0.05 --tol 1e-3")
    before, after = map(float, re.findall(r"(\S+) dB", printed))
    run("denoise y.npy z.npy " + printed.splitlines()[-1])
    assert after > before + 2
    assert psnr(clean[:20, :20], "z.npy") == pytest.approx(after, abs=0.5)


def test_zarr_goes_to_zarr_in_tiles(run, clean, rng):
    y = np.tile(clean[:16], 4) + rng.normal(0, 10, (16, 160)).astype(np.float32)
    zarr.create_array("a.zarr", data=y, chunks=(16, 16), attributes={"unit": "counts"})
    np.save("clean.npy", np.tile(clean[:16], 4))
    assert "PSNR" in run("denoise a.zarr b.zarr --tile 80 --reference clean.npy")
    result = zarr.open_array("b.zarr")
    assert (result.chunks, result.attrs["unit"]) == ((16, 80), "counts")
    assert np.std(result[:] - mfoe.solve(y)) < 0.5


def test_the_demo_improves_both_pictures_and_replaces_nothing(run, monkeypatch):
    monkeypatch.setattr("mfoe.cli.demo.FRAME", np.s_[120:168, 220:268])
    monkeypatch.setattr("mfoe.cli.demo.FACE", np.s_[8:72, 100:148])
    Path("mfoe-demo.png").write_text("mine")
    scores = re.findall(r"PSNR (\S+) dB -> (\S+) dB", run("demo"))
    assert [float(after) > float(before) + 3 for before, after in scores] == [True, True]
    assert Path("mfoe-demo.png").read_text() == "mine"
    assert files.read("mfoe-demo-2.png").pixels.shape[1] > 3 * 48


def test_info_names_the_version_kernel_and_weights(run):
    assert re.search(rf"(?s){mfoe.__version__}.*instruction set.*bsd\.npz", run("info"))


def test_a_folder_outlives_a_bad_file_and_resumes(run, noisy):
    Path("in").mkdir()
    shutil.copy("noisy.png", "in/\xe9t\xe9 1.PNG")
    shutil.copy("noisy.png", "in/z.png")
    Path("in/bad.png").write_bytes(Path("noisy.png").read_bytes()[:500])
    Path("in/notes.txt").write_text("not an image")
    printed = run("denoise in out --tol 0.01", 1)
    assert "bad.png is cut short" in printed
    assert "2 written, 0 already there, 1 failed" in printed
    assert {path.name for path in Path("out").iterdir()} == {"\xe9t\xe9 1.PNG", "z.png"}
    shutil.copy("noisy.png", "in/bad.png")
    assert "1 written, 2 already there, 0 failed" in run("denoise in out --tol 0.01")


def test_inputs_that_would_share_an_output_are_reported(run, noisy):
    Path("in").mkdir()
    np.save("in/a.npy", noisy)
    shutil.copy("noisy.png", "in/a.png")
    assert "another input" in run("denoise in out --format tif", 1)


def test_a_beads_image_is_prepared_unless_that_is_declined(run, clean, rng):
    psf = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 12), 1.2)
    np.save("y.npy", scipy.ndimage.convolve(clean / 1, psf) + rng.normal(0, 2, clean.shape))
    np.save("right.npy", psf)
    np.save("bead.npy", rng.poisson(100 + 2e4 * np.roll(psf, (4, -3), (0, 1))))
    printed = run("deblur y.npy a.npy --psf bead.npy")
    assert re.search("on a background.* pixels from the middle.*centred", printed)
    run("deblur y.npy b.npy --psf right.npy")
    assert psnr(clean, "a.npy") > psnr(clean, "b.npy") - 1
    assert "uses it as it is" in run("deblur y.npy c.npy --psf bead.npy --psf-as-is --tol 0.1")


def test_hot_pixels_are_told_of_in_the_commands_own_words(run, noisy):
    y = noisy.astype(np.uint16)
    y[9, 9] = 4095
    np.save("y.npy", y)
    assert "--outliers remove replaces them" in run("denoise y.npy a.npy")
    assert "outliers left out: 1" in run("denoise y.npy b.npy --outliers remove")
    assert np.load("a.npy").max() > 4000 > 300 > np.load("b.npy").max()


def test_a_cameras_noise_is_named_and_the_printed_options_repeat_the_run(run, rng):
    scene = scipy.ndimage.zoom(skimage.data.astronaut()[80:112, 200:232] / 255, (2, 2, 1), order=2)
    shot = Camera(photons=200, softness=0.8).shoot(scene, rng)[0]
    PIL.Image.fromarray(np.rint(255 * shot).astype(np.uint8)).save("a.png")
    printed = run("denoise a.png b.png")
    assert "noise: correlated" in printed
    run("denoise a.png c.png " + re.search("parameters: (.*)", printed)[1])
    assert Path("b.png").read_bytes() == Path("c.png").read_bytes()


def test_a_files_padding_value_is_heeded_however_near_it_lies(run, noisy):
    y = noisy.astype(np.int16)
    y[:, :9] = -1
    files.write("a.tif", files.Image(y, metadata=files.Metadata(padding=-1)))
    run("denoise a.tif b.tif --dtype float32")
    assert np.all(files.read("b.tif").pixels[:, :9] == -1)
