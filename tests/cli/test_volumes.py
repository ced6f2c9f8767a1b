import re

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import ndimage

import mfoe
from mfoe import files
from mfoe.cli.parser import build_parser
from mfoe.operators import ParallelBeam, microscope_psf
from tests.operators.cases.mri import centred_fft, coil_maps, error, head
from tests.test_volumes import balls

TRUTH = balls((8, 16, 18))
QUICK = "--tol 0.002"


def save(name, values, z, xy, axes="ZYX"):
    """Write an ImageJ stack, with voxels in micrometres."""
    metadata = {"axes": axes, "spacing": z, "unit": "um"}
    resolution = 1 / xy, 1 / xy
    tifffile.imwrite(
        name, values.astype("f4"), imagej=True, resolution=resolution, metadata=metadata
    )


def task_of(line):
    args = build_parser().parse_args(line.split())
    return args.reader(args)(args.input)


def test_a_hyperstack_s_channels_are_volumes_with_the_file_s_spacing(run, rng):
    y = rng.normal(np.stack([TRUTH, 1 - TRUTH], axis=1), 0.05).astype("f4")
    save("in.tif", y, 0.3, 0.1, "ZCYX")
    assert "300 x 100 x 100 nm" in run(f"denoise in.tif out.tif --volume {QUICK}")
    found = files.read("out.tif")
    assert (found.metadata.axes, found.metadata.slice_spacing) == ("ZCYX", pytest.approx(3e-4))
    expected = mfoe.solve(y[:, 1], ndim=3, spacing=(3, 1, 1), tol=0.002)
    np.testing.assert_allclose(found.pixels[:, 1], expected, atol=1e-3)


@pytest.mark.parametrize(
    "command", ["denoise --volume", "deblur --na 1 --index 1.3 --wavelength 500"]
)
def test_a_spacing_in_the_order_x_y_z_does_not_pass_in_silence(command, run, rng, capsys):
    y = rng.normal(TRUTH, 0.05)
    save("in.tif", y, 0.3, 0.1)
    np.save("in.npy", y)
    assert "reverses the 300 x 100 x 100" in run(f"{command} in.tif a.tif --spacing 100,100,300", 1)
    for given, said in (
        ("in.npy a.npy --spacing 100,100,300", "3 times as wide"),
        ("in.tif a.tif --spacing 200,100,100", "replaces the 300 x 100 x 100"),
    ):
        task_of(f"{command} {given}")
        assert said in capsys.readouterr().err
    task_of(f"{command} in.tif a.tif --spacing 600,200,200")
    assert "--spacing" not in capsys.readouterr().err


def test_the_printed_spacing_repeats_the_run_and_the_plot_has_three_cuts(run, rng):
    np.save("in.npy", rng.normal(TRUTH[::2], 0.05))
    printed = run(f"denoise in.npy a.npy --volume --plot cuts.png {QUICK}")
    chosen = re.search(r"parameters: (.*--spacing .*)", printed)[1]
    run(f"denoise in.npy b.npy --volume {chosen} {QUICK}")
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    with PIL.Image.open("cuts.png") as picture:
        assert picture.height > 400


def test_only_slices_that_go_one_by_one_get_the_hint(run, rng):
    y = rng.normal(TRUTH[:2], 0.05)
    save("slices.tif", y, 1, 1)
    save("channels.tif", y, 1, 1, "CYX")
    assert "--volume" in run(f"denoise slices.tif a.tif {QUICK}")
    assert "--volume" not in run(f"denoise channels.tif b.tif {QUICK}")
    assert "no axis of slices" in run("denoise channels.tif c.tif --volume", 1)
    assert "give --volume" in run("denoise slices.tif c.tif --spacing 2,1,1", 1)


def test_a_bead_stack_is_resampled_and_deconvolves_a_volume(run, rng):
    bead = np.zeros((21, 11, 11))
    bead[10, 5, 5] = 1e5
    save("bead.tif", 50 + ndimage.gaussian_filter(bead, (2, 0.8, 0.8)), 0.1, 0.1)
    y = rng.poisson(100 + 1000 * ndimage.gaussian_filter(TRUTH, (1, 0.8, 0.8)))
    save("in.tif", y, 0.2, 0.1)
    printed = run(f"deblur in.tif out.tif --psf bead.tif --background 100 --noise 1.0,0.0 {QUICK}")
    assert "resampled" in printed
    x = tifffile.imread("out.tif")
    assert x.min() >= 0
    assert error(x, 1000 * TRUTH) < 0.7 * error(y - 100, 1000 * TRUTH)


def test_a_plane_bead_is_resampled_but_not_by_a_printer_s_resolution(run):
    def width(line):
        psf = task_of(f"deblur {line}").op.psf
        return np.average((np.arange(len(psf)) - len(psf) // 2) ** 2, weights=psf.sum(1)) ** 0.5

    bead = ndimage.gaussian_filter(np.pad([[1.0]], 15), 3)
    save("bead.tif", bead, 1, 0.065, "YX")
    np.save("bead.npy", bead)
    save("plane.tif", TRUTH[0], 1, 0.13, "YX")
    save("stack.tif", TRUTH, 0.3, 0.13)
    for name in "plane.tif", "stack.tif", "stack.tif --volume":
        for psf in "bead.tif", "bead.npy --psf-spacing 65,65":
            assert width(f"--psf {psf} {name} out.tif") == pytest.approx(1.5, rel=0.03)
    PIL.Image.fromarray((255 * bead / bead.max()).astype("u1")).save("drawn.png", dpi=(72, 72))
    PIL.Image.fromarray(np.zeros((40, 40), "u1")).save("photo.jpg", dpi=(300, 300))
    assert width("photo.jpg out.png --psf drawn.png") == pytest.approx(3, rel=0.05)
    assert "size of its pixels" in run("deblur photo.jpg b.png --psf bead.npy --psf-spacing 1,1", 1)
    assert "as Y,X" in run("deblur plane.tif b.tif --psf bead.npy --psf-spacing 1,1,1", 1)


def test_the_optics_give_the_psf_for_the_file_s_voxels(run):
    save("in.tif", TRUTH, 0.4, 0.1)
    np.save("in.npy", TRUTH)
    optics = "--na 1.2 --wavelength 520 --index 1.33 --pinhole 1"
    task = task_of(f"deblur in.tif out.tif {optics}")
    expected = microscope_psf(
        (400, 100, 100), na=1.2, wavelength=520, index=1.33, pinhole=1, slices=8
    )
    np.testing.assert_allclose(task.op.psf, expected)
    assert "give --spacing" in run(f"deblur in.npy out.npy {optics}", 1)
    assert "--na, --wavelength and --index" in run("deblur in.tif out.tif --na 1.2", 1)


def test_a_lost_slice_is_inpainted_and_scored(run):
    np.save("truth.npy", TRUTH)
    np.save("in.npy", np.where(np.arange(8)[:, None, None] == 4, np.nan, TRUTH))
    printed = run(f"inpaint in.npy out.npy --volume --noise 0.01 --reference truth.npy {QUICK}")
    assert "PSNR" in printed
    assert error(np.load("out.npy")[4], TRUTH[4]) < 0.5 * error(TRUTH[3], TRUTH[4])


def test_the_rows_of_a_scan_are_a_volume(run, rng):
    truth = np.pad(TRUTH[2:6, :, :16], ((0, 0), (4, 4), (4, 4)))
    y = ParallelBeam(truth.shape, np.deg2rad(np.arange(0, 180, 15)), 24).forward(truth)
    np.save("in.npy", rng.normal(y, 0.3))
    line = f"--angle-step 15 --center 11.5 --width 24 --noise 0.3 {QUICK}"
    run(f"ct in.npy slices.npy --weights bsd.npz {line}")  # a volume has no guide either
    run(f"ct in.npy volume.npy --volume --plot cuts.png {line}")
    assert error(np.load("volume.npy"), truth) < error(np.load("slices.npy"), truth)


def test_the_slices_of_a_coil_scan_are_a_volume(run):
    truth = np.multiply.outer([1, 1.1, 1.2], head(24))
    np.save("in.npy", centred_fft(truth[:, None] * coil_maps(4, 24, 24), 2).astype("c8"))
    printed = run(f"mri in.npy out.npy --volume --noise 0.002 {QUICK}")
    assert printed.count("--lam") == 1
    assert error(np.load("out.npy"), truth) < 0.05
