import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rawpy
import skimage.data

from benchmarks.raw import BALANCE, BLACK, MATRIX, READ_NOISE, WHITE, expose, write_dng
from mfoe import files
from mfoe.camera import exposure, joint, noise
from mfoe.files import cameras

TRUTH = skimage.data.astronaut()[70:160, 180:270] / 255
X_TRANS = np.array(
    [[*map(int, row)] for row in ["110112", "112110", "201021", "112110", "110112", "021201"]]
)
FULL = f"--data-range {WHITE - BLACK}"


def developed(name):
    image = files.read(name)
    return image.pixels / image.full_scale


@pytest.mark.parametrize("pattern", [[[0, 1], [1, 2]], [[1, 2], [0, 1]]])
def test_a_mosaic_becomes_its_picture_and_beats_libraw(run, psnr, pattern):
    write_dng("a.dng", expose(TRUTH, 1000, 0, np.array(pattern)), np.array(pattern))
    run(f"denoise a.dng a.tif {FULL}")
    with rawpy.imread("a.dng") as file:
        other = file.postprocess(use_camera_wb=True, no_auto_bright=True, gamma=(2.4, 12.92)) / 255
    found = developed("a.tif")
    np.testing.assert_allclose(found.mean(axis=(0, 1)), TRUTH.mean(axis=(0, 1)), atol=0.005)
    assert psnr(found, TRUTH) > max(psnr(other, TRUTH) + 4, 31)


def test_fujifilms_pattern_is_solved_alike(run, psnr):
    write_dng("a.dng", expose(TRUTH, 1000, 0, X_TRANS), X_TRANS)
    run(f"denoise a.dng a.tif {FULL}")
    assert psnr(developed("a.tif"), TRUTH) > 31


def test_the_printed_options_repeat_the_run_and_tiles_leave_no_seam(run, psnr):
    write_dng("a.dng", expose(TRUTH / 2, 2000, 0))
    options = re.search("parameters: (.*)", run("denoise a.dng a.png"))[1]
    assert np.quantile(developed("a.png"), 0.999) > 0.95  # a dark shot is brightened
    run(f"denoise a.dng b.png {options}")
    np.testing.assert_array_equal(developed("a.png"), developed("b.png"))
    run(f"denoise a.dng c.png {options} --tile 40")
    assert psnr(developed("c.png"), developed("a.png")) > 50


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
def test_the_picture_is_upright(run, psnr, orientation, turns):
    write_dng("a.dng", expose(TRUTH[:41, :50], 8000, 0), orientation=orientation)
    run(f"denoise a.dng a.tif {FULL} --max-iter 2")
    assert psnr(developed("a.tif"), np.rot90(TRUTH[:41, :50], turns)) > 28


def test_blown_lights_are_white_and_hot_pixels_go_when_told(run):
    mosaic = expose(np.full((48, 48, 3), 0.3), 4000, 0)
    mosaic[:, :16], mosaic[30, 36] = WHITE, 9000
    write_dng("a.dng", mosaic)
    for option, spot in ("", True), ("--outliers remove", False):
        run(f"denoise a.dng a.jpg {FULL} --force {option}")
        assert developed("a.jpg")[:, :12].min() > 0.98
        assert (np.abs(developed("a.jpg")[:, 24:] - 0.3).max() > 0.1) == spot


@pytest.mark.parametrize("electrons", [100, 2000])
def test_the_sensors_noise_is_found(electrons):
    ramp = np.linspace(0.02, 1, 200)[None, :, None] * np.ones((200, 1, 1)) * [0.9, 1, 0.7]
    gain = (WHITE - BLACK) / electrons
    found = noise.estimate(expose(ramp, electrons, 0) - np.float32(BLACK), 2, WHITE - BLACK)
    assert found == pytest.approx((gain, (READ_NOISE * gain) ** 2), rel=0.2)


def test_a_makers_file_gets_its_matrix_from_libraws_table():
    camera_from_xyz = np.linalg.inv(cameras.XYZ_FROM_SRGB @ MATRIX * BALANCE)
    file = SimpleNamespace(
        camera_whitebalance=[0] * 4,
        daylight_whitebalance=[*(2 * BALANCE), 0],
        color_matrix=np.zeros((3, 4)),
        rgb_xyz_matrix=np.vstack([camera_from_xyz, np.zeros(3)]),
    )
    balance, matrix, notes = cameras._colour(file)
    np.testing.assert_allclose([balance, *matrix], [BALANCE, *MATRIX], atol=1e-9)
    assert "daylight" in notes[0]


def test_what_a_raw_file_cannot_do_is_named(run):
    write_dng("a.dng", expose(TRUTH, 1000, 0))
    assert "develop it first" in run("deblur a.dng a.tif", 1)
    assert "GAIN,OFFSET" in run("denoise a.dng a.tif --noise 5", 1)
    assert "--volume is not for" in run("denoise a.dng a.tif --volume", 1)
    Path("shots").mkdir()
    for name in "1", "2":
        Path(f"shots/{name}.dng").write_bytes(Path("a.dng").read_bytes())
    assert "one at a time" in run("denoise shots a.tif", 1)
    Path("a.dng").write_bytes(Path("a.dng").read_bytes()[:-3000])
    assert "cut short" in run("denoise a.dng a.tif", 1)


def test_a_real_cameras_mosaic_has_libraws_colours(data):
    image = files.read(path := data / "instruments/colorchart.dng")
    shot = exposure.Exposure.of(image.pixels, image.metadata.native["sensor"], white=15000 - 2056)
    part = np.s_[400:800, 600:1000]
    known = shot.colours[part][..., None] == np.arange(3)
    found = shot.developed(joint.demosaic_by_interpolation(shot.light[part][..., None], known))
    with rawpy.imread(str(path)) as file:
        options = {"no_auto_bright": True, "adjust_maximum_thr": 0, "gamma": (2.4, 12.92)}
        other = file.postprocess(use_camera_wb=True, half_size=True, **options)[200:400, 300:500]
    means = found.reshape(20, 20, 20, 20, 3).mean((1, 3))
    assert np.abs(means - other.reshape(20, 10, 20, 10, 3).mean((1, 3)) / 255).mean() < 0.01
