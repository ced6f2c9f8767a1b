"""What a file never measured has no say in the result, and is a gap there too."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import zarr
from astropy.io import fits
from pylibCZIrw import czi

from mfoe import files

TRUTH = 1000 + 4.0 * skimage.data.camera()[120:168, 220:268]
PSF = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 3), 1)
GAP = np.zeros(TRUTH.shape, bool)
GAP[:16, 16:32] = True
PLACE = [(33550, "d", 3, (10, 10, 0)), (34735, "H", 4, (1, 1, 0, 0))]
DEBLUR = "--psf psf.npy --noise 20"


@pytest.fixture
def y(run, rng):
    np.save("psf.npy", PSF)
    np.save("truth.npy", TRUTH)
    return rng.normal(scipy.ndimage.convolve(TRUTH, PSF), 20).astype(np.int16)


def error(x):
    return np.sqrt(np.mean((x - TRUTH)[~GAP] ** 2))


def noise_of(printed):
    return float(printed.partition("--noise ")[2].split()[0])


def save_tiles(planes, times):
    with czi.create_czi("a.czi") as file:
        for time in times:
            for top, left in 16 * np.argwhere(~GAP[::16, ::16]):
                tile = planes[top : top + 16, left : left + 16].astype("u2")
                file.write(tile, (int(left), int(top)), {"T": time}, scene=0)


def by_gdal(y):
    tifffile.imwrite("a.tif", np.where(GAP, -9999, y), extratags=[(42113, "s", 0, "-9999")])
    return "a.tif", "b.tif", lambda: tifffile.imread("b.tif"), -9999


def by_a_huge_float(y):
    least = float(np.finfo("f4").min)
    values = np.where(GAP, least, y).astype("f4")
    tifffile.imwrite("a.tif", values, extratags=[*PLACE, (42113, "s", 0, repr(least))])
    return "a.tif", "b.tif", lambda: tifffile.imread("b.tif"), least


def by_blank(y):
    unit = fits.CompImageHDU(np.where(GAP, 1500, y + (y == 1500)), fits.Header({"BLANK": 1500}))
    unit.writeto("a.fits.fz")
    return "a.fits.fz", "b.fits", lambda: fits.getdata("b.fits"), np.nan


def by_nan_in_a_store(y):
    zarr.create_array("a.zarr", data=np.where(GAP, np.nan, y))
    return "a.zarr", "b.zarr", lambda: zarr.open_array("b.zarr")[:], np.nan


def by_a_missing_tile(y):
    save_tiles(y, [0])
    return "a.czi", "b.tif", lambda: tifffile.imread("b.tif"), np.nan


@pytest.mark.parametrize(
    "save", [by_gdal, by_a_huge_float, by_blank, by_nan_in_a_store, by_a_missing_tile]
)
def test_a_gap_costs_the_rest_nothing_and_stays_one(run, y, save):
    np.save("whole.npy", y)
    run(f"deblur whole.npy right.npy {DEBLUR}")
    source, output, result, mark = save(y)
    printed = run(f"deblur {source} {output} {DEBLUR} --reference truth.npy")
    x = result()
    np.testing.assert_array_equal(np.isnan(x) if np.isnan(mark) else x == mark, GAP)
    assert error(x) < 1.06 * error(np.load("right.npy")) and "nan" not in printed


@pytest.mark.parametrize("options", ["", "--shared", "--volume", "--tile 48"])
def test_a_frame_that_was_never_taken_stays_empty(run, y, options):
    save_tiles(y, [0, 2])
    assert "slice 1" not in run(f"denoise a.czi b.tif {options} --tol 0.01")
    x = tifffile.imread("b.tif")
    np.testing.assert_array_equal(np.isnan(x), [GAP, GAP | True, GAP])
    assert np.abs(x[::2] - y)[:, ~GAP].mean() < 20


def test_error_bars_and_plots_have_the_gaps_too(run, y):
    by_gdal(y)
    run("denoise a.tif b.tif --noise 20 --uncertainty errors.tif --plot plot.png")
    errors = tifffile.imread("errors.tif")
    assert np.isnan(errors[GAP]).all() and 1 < np.median(errors[~GAP]) < 20


def test_inpainting_fills_nan_and_keeps_a_no_data_value(run, y):
    values = np.where(GAP, -9999, y).astype("f4")
    values[30, 30] = np.nan
    tifffile.imwrite("a.tif", values, extratags=[(42113, "s", 0, "-9999")])
    run("inpaint a.tif b.tif --noise 20")
    x = tifffile.imread("b.tif")
    assert (x[GAP] == -9999).all() and abs(x[30, 30] - y[30, 30]) < 80


def test_a_turned_map_keeps_its_place_and_its_border_of_zeros(run, y):
    tifffile.imwrite("a.tif", np.triu(y, -20).astype("f4"), extratags=PLACE)
    run("denoise a.tif b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert file.geotiff_metadata["ModelPixelScale"] == [10, 10, 0]
        np.testing.assert_array_equal(file.asarray() == 0, np.triu(y, -20) == 0)


@pytest.mark.parametrize("ending", ["tif", "fits", "h5", "zarr", "ome.zarr", "png", "npy"])
def test_nan_is_written_as_whole_numbers_under_a_mark_or_a_note(tmp_path, ending):
    values = np.where(GAP, np.nan, np.where(TRUTH < 1100, 0, TRUTH))
    image = files.Image(values, metadata=files.Metadata(padding=np.nan))
    notes = files.write(path := tmp_path / f"a.{ending}", image, dtype=np.uint16)
    found = files.read(path)
    mark = 0 if ending in ("png", "npy") else 65535
    assert "never measured" in " ".join(notes) and found.metadata.padding == (mark or None)
    np.testing.assert_array_equal(found.pixels, np.nan_to_num(values, nan=mark))


@pytest.mark.parametrize("command", ["denoise", "deblur --psf psf.npy"])
def test_what_a_mask_hides_has_no_say_and_is_filled_in(run, y, rng, command):
    known = rng.random(y.shape) > 0.02
    known[30:36, 8:14] = False
    tifffile.imwrite("known.tif", known)
    for name, under in ("a", 0), ("b", np.inf):
        np.save(f"{name}.npy", np.where(GAP, np.nan, np.where(known, y, under)))
        run(f"{command} {name}.npy {name}-x.npy --mask known.tif --noise 20")
    np.testing.assert_array_equal(x := np.load("a-x.npy"), np.load("b-x.npy"))
    np.testing.assert_array_equal(np.isnan(x), GAP)
    assert np.abs(x - TRUTH)[~known & ~GAP].mean() < 0.3 * TRUTH.std()


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "a.npy --volume", "a.npy --channel-axis 0"])
def test_a_mask_is_for_a_frame_or_for_the_whole_stack(run, y, name, each):
    known = np.ones((3, 24, 24), np.uint8)
    known[*([range(3), [5, 9, 13], 7] if each else [..., 5, 7])] = 0
    np.save("known.npy", known if each else known[0])
    np.save("a.npy", stack := y[:24, :24] * known)
    zarr.create_array("a.zarr", data=stack)
    run(f"denoise {name} x.npy --mask known.npy --noise 20 --tol 0.01 --outliers keep")
    x = np.load("x.npy")
    assert x.dtype == y.dtype and np.abs(x - y[:24, :24])[known == 0].max() < 150


@pytest.mark.parametrize(
    ("known", "words"), [(np.ones((48, 47)), "of one frame's size"), (0 * TRUTH, "zero everywhere")]
)
def test_a_wrong_mask_is_refused_and_no_mask_is_replaced(run, y, known, words):
    np.save("known.npy", known)
    assert words in run("denoise truth.npy x.npy --mask known.npy", 1)
    assert "also an input" in run("denoise truth.npy known.npy --mask known.npy --force", 1)


@pytest.mark.parametrize("options", ["", "--tile 64"])
def test_a_wide_area_without_data_costs_no_inpainting(run, y, monkeypatch, options):
    monkeypatch.delattr("mfoe.pipeline._inpaint_holes")
    np.save("g.npy", np.hstack([y, np.full((48, 208), np.nan)]))
    run(f"denoise g.npy o.npy {options}")
    x = np.load("o.npy")
    assert np.isnan(x[:, 48:]).all()
    assert np.std(x[:, :48] - scipy.ndimage.convolve(TRUTH, PSF)) < 14


@pytest.mark.parametrize("options", ["--shared", "--shared --tile 48"])
def test_shared_parameters_come_from_slices_that_were_taken(run, y, options):
    stack = np.full((10, *y.shape), np.nan, np.float32)
    stack[2] = y
    np.save("a.npy", stack)
    assert 18 < noise_of(run(f"denoise a.npy x.npy {options} --tol 0.01")) < 22
    np.testing.assert_array_equal(np.isnan(np.load("x.npy")), np.isnan(stack))


def test_a_map_s_data_are_found_where_its_samples_miss_them(run, y, monkeypatch):
    monkeypatch.setattr("mfoe.stacks.tiles.LARGEST_TILE", 128)
    monkeypatch.setattr("mfoe.stacks.tiles.WINDOW", 64)
    np.save("g.npy", np.hstack([np.full((48, 1100), np.nan), y]))
    assert 18 < noise_of(run("denoise g.npy o.npy --tile 128 --tol 0.01")) < 22


def test_a_tile_that_is_all_masked_is_zero_in_a_store_of_whole_numbers(run, y):
    zarr.create_array("a.zarr", data=np.tile(y[:16], 4))
    np.save("known.npy", np.tile(np.arange(192) < 90, (16, 1)))
    printed = run("denoise a.zarr b.zarr --mask known.npy --tile 64 --noise 20 --tol 0.01")
    x = zarr.open_array("b.zarr")[:]
    assert "warning" not in printed and x[:, :128].all() and not x[:, 128:].any()


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("line", ["denoise --mask", "inpaint --known", "inpaint --holes"])
def test_a_mask_is_black_where_it_is_transparent(run, y, line, colour):
    command, option = line.split()
    alpha = np.uint8(255) * (GAP if option == "--holes" else ~GAP)
    white = np.full((*GAP.shape, *[3] * colour), 255, np.uint8)
    files.write("clear.png", files.Image(white, -1 if colour else None, alpha, 255))
    files.write("black.png", files.Image(alpha))
    np.save("y.npy", y)
    for name in "clear", "black":
        run(f"{command} y.npy {name}.npy {option} {name}.png --noise 20 --max-iter 2")
    np.testing.assert_array_equal(np.load("clear.npy"), np.load("black.npy"))


def test_a_mask_that_hides_nothing_is_pointed_out(run, y):
    np.save("y.npy", y)
    assert "hides nothing" in run("denoise y.npy x.npy --mask truth.npy --noise 20 --max-iter 2")


@pytest.mark.parametrize("command", ["mri", "ct"])
def test_so_is_a_scans_mask(run, y, rng, command):
    alpha = np.uint8(255) * (rng.random(y.shape) > 0.1)
    files.write("clear.png", files.Image(np.full_like(alpha, 255), None, alpha, 255))
    files.write("black.png", files.Image(alpha))
    np.save("y.npy", np.fft.fftshift(np.fft.fft2(y)) if command == "mri" else y / 2000)
    for name in "clear", "black":
        run(f"{command} y.npy {name}.npy --mask {name}.png --max-iter 2")
    np.testing.assert_array_equal(np.load("clear.npy"), np.load("black.npy"))
