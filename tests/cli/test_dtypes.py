import nibabel
import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import tifffile
import zarr

from mfoe import files
from mfoe.cli import dtypes
from mfoe.files import formats
from mfoe.operators import Mask
from mfoe.tasks.task import Task

ROWS, COLUMNS = np.mgrid[:48, :48]
DISC = np.hypot(ROWS - 16, COLUMNS - 16) < 12
PSF = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.5)
SPOT = np.rint(100 + 4e5 * np.pad(PSF, 10)).astype(np.uint16)
DEBLUR = "--psf psf.npy --noise 1 --max-iter 60"


@pytest.fixture
def counts(rng):
    return rng.poisson(0.02 + 0.3 * DISC).astype(np.uint8)


@pytest.mark.parametrize("ending", ["tif", "zarr"])
def test_counts_under_one_photon_keep_their_light(run, counts, ending):
    files.write(f"y.{ending}", files.Image(counts))
    assert "float32 is written" in run(f"denoise y.{ending} x.{ending} --noise 0.4")
    x = np.asarray(files.read(f"x.{ending}").pixels)
    assert x.sum() == pytest.approx(counts.sum(), rel=0.05)
    assert x[DISC].mean() == pytest.approx(0.32, abs=0.07)


def test_whole_numbers_that_are_asked_for_or_forced_get_a_note(run, counts):
    PIL.Image.fromarray(counts).save("y.png")
    for output in "x.png", "x.tif --dtype uint8":
        assert "to zero; float32" in run(f"denoise y.png {output} --noise 0.4")
        assert files.read(output.split()[0]).pixels.dtype == np.uint8


def test_a_faint_cell_beside_a_bright_one_is_kept(run, counts):
    counts[36:, 36:] = 200
    tifffile.imwrite("y.tif", counts)
    run("denoise y.tif x.tif --noise 0.4 --data-range 1")
    assert tifffile.imread("x.tif")[DISC].mean() == pytest.approx(0.32, abs=0.07)


def test_saturated_pixels_alone_are_no_reason_for_floats():
    model = files.Image(np.zeros(DISC.shape, np.uint8), full_scale=255.0)
    result = model.with_planes(np.where(DISC, 400.0, 50.0))
    assert dtypes.loss(result, Task(model.pixels, None, model), formats.TIFF) is None
    assert "clipped" in dtypes.loss(result, Task(model.pixels, Mask(DISC), model), formats.TIFF)


def test_an_ordinary_picture_keeps_its_type(run, noisy):
    assert "note" not in run("denoise noisy.png x.tif --noise 15")
    assert tifffile.imread("x.tif").dtype == np.uint8


@pytest.mark.filterwarnings("ignore::mfoe.ConvergenceWarning")
@pytest.mark.parametrize("ending", ["tif", "nii", "zarr"])
def test_a_deconvolved_spot_keeps_its_light(run, ending):
    np.save("psf.npy", PSF)
    tifffile.imwrite("y.tif", SPOT)
    zarr.create_array("y.zarr", data=SPOT)
    scaled = nibabel.Nifti1Image(SPOT.astype(np.float32), np.eye(4), dtype=np.int16)
    scaled.to_filename("y.nii")
    assert "float32 is written" in run(f"deblur y.{ending} x.{ending} {DEBLUR}")
    x = np.asarray(files.read(f"x.{ending}").pixels)
    assert x.max() > 2**16
    assert x.sum() == pytest.approx(SPOT.sum(), rel=0.01)


@pytest.mark.parametrize("level", [1e-4, 0.06, 0.4, 1.06, 100.06])
def test_light_is_not_rounded_away_at_any_level(level):
    model = files.Image(np.zeros(DISC.shape, np.uint8), full_scale=255.0)
    result = model.with_planes(level - 0.2 * (level % 1) * DISC)
    assert "rounding" in dtypes.loss(result, Task(model.pixels, None, model), formats.TIFF)
