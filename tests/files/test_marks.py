"""netCDF's no-data values and a TIFF's mask pages are gaps."""

import base64
import struct
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from mfoe import files
from mfoe.files import gaps

VALUES = np.random.default_rng(0).integers(20, 200, (2, 24, 32), np.uint8)
HIDDEN = np.random.default_rng(1).random(VALUES.shape) < 0.1
QUICK = "--noise 9 --max-iter 2 --tol 0.5"


def opened(path):
    return np.asarray(gaps.with_nan(files.read(path)))


@pytest.mark.parametrize(
    ("dtype", "marks", "values"),
    [
        ("f4", {"_FillValue": np.float32(-9999)}, [-9999]),
        ("i2", {"_FillValue": np.array([-32767], "i2")}, [-32767]),
        ("f4", {"missing_value": 1e20, "_FillValue": np.float32("nan")}, [1e20]),
        ("i2", {"missing_value": [-1, -2], "_FillValue": np.int16(-3)}, [-1, -2, -3]),
        ("u1", {"missing_value": "255", "_FillValue": np.nan}, [255]),
    ],
)
@pytest.mark.parametrize("ending", ["h5", "zarr"])
def test_netcdfs_marks_are_gaps_and_stay_so(command, ending, dtype, marks, values):
    pixels = np.where(HIDDEN, np.resize(values, VALUES.shape), VALUES).astype(dtype)
    if ending == "h5":
        with h5py.File("a.h5", "w") as file:
            file.create_dataset("data", data=pixels).attrs.update(marks)
    else:
        plain = {key: np.asarray(one).tolist() for key, one in marks.items()}
        zarr.create_array("a.zarr", data=pixels, attributes=plain)
    np.testing.assert_array_equal(opened(f"a.{ending}"), np.where(HIDDEN, np.nan, VALUES))
    command(f"denoise a.{ending} b.{ending} {QUICK} --dtype float32")
    with h5py.File("b.h5") if ending == "h5" else zarr.storage.LocalStore("b.zarr") as file:
        result = file["data"] if ending == "h5" else zarr.open_array(file)
        for key in marks:
            mark = np.ravel(np.asarray(result.attrs[key], "f4"))[0]
            np.testing.assert_array_equal(result[:] == mark, HIDDEN)


@pytest.mark.parametrize("version", [2, 3])
def test_xarrays_stores_have_gaps(tmp_path, version):
    encoded = base64.b64encode(struct.pack("<d", -9999)).decode()
    own = {"_ARRAY_DIMENSIONS": list("tyx")} if version == 2 else {"_FillValue": encoded}
    pixels, fill = np.where(HIDDEN, -9999.0, VALUES), -9999 * (version == 2)
    path = tmp_path / "a.zarr"
    zarr.create_array(path, data=pixels, attributes=own, zarr_format=version, fill_value=fill)
    np.testing.assert_array_equal(np.isnan(opened(path)), HIDDEN)


def test_error_bars_take_neither_the_mark_nor_the_offset(command):
    with h5py.File("a.h5", "w") as file:
        file["data"] = np.where(HIDDEN, 0, VALUES)[0]
        file["data"].attrs.update(_FillValue=np.uint8(0), add_offset=273.0, scale_factor=0.1)
    command(f"denoise a.h5 b.h5 {QUICK} --uncertainty errors.h5")
    with h5py.File("errors.h5") as file:
        assert dict(file["data"].attrs) == {}
        np.testing.assert_array_equal(np.isnan(file["data"]), HIDDEN[0])


@pytest.mark.parametrize(("scale", "offset"), [(0.01, 273.15), (-2.5, 0), (1e-6, 1000), (1, -50)])
@pytest.mark.parametrize(("source", "target"), [("h5", "h5"), ("h5", "tif"), ("zarr", "zarr")])
def test_packed_values_are_read_and_written_in_their_units(command, source, target, scale, offset):
    packed = np.where(HIDDEN, -32767, VALUES.astype("i2"))[0]
    attributes = {"scale_factor": scale, "add_offset": offset, "valid_range": [0, 255]}
    if source == "h5":
        with h5py.File("a.h5", "w") as file:
            file["data"] = packed
            file["data"].attrs.update(attributes, _FillValue=np.int16(-32767))
    else:
        zarr.create_array("a.zarr", data=packed, attributes=attributes | {"_FillValue": -32767})
    truth = np.where(HIDDEN, np.nan, VALUES * float(scale) + offset)[0]
    command(f"denoise a.{source} b.{target} --noise 0 --max-iter 2 --tol 0.5")
    for name in f"a.{source}", f"b.{target}":
        np.testing.assert_allclose(opened(name), truth, rtol=0, atol=0.1 * abs(scale))
        assert not attributes.keys() & files.read(name).metadata.native.keys()


@pytest.mark.parametrize("kind", ["grey", "floats", "full", "colour", "bands", "pages"])
def test_a_mask_page_hides_pixels_and_is_no_image(command, kind):
    page, hidden, options = VALUES[0].copy(), HIDDEN[0], {}
    if kind == "floats":
        page = page.astype("f4")
    elif kind == "full":
        page[~hidden] = np.resize([0, 255, 90], (~hidden).sum())
    elif kind == "colour":
        page, hidden = np.dstack([page] * 3), np.dstack([hidden] * 3)
    elif kind == "bands":
        page, hidden, options = VALUES, [hidden] * 2, {"planarconfig": "separate"}
    options |= {"photometric": "rgb" if kind == "colour" else "minisblack", "metadata": None}
    with tifffile.TiffWriter("a.tif") as file:
        for number in range(1 + (kind == "pages")):
            file.write(page, **options)
            file.write(~HIDDEN[number], subfiletype=4, photometric="mask", metadata=None)
        file.write(VALUES[0, ::2, ::2], subfiletype=1, metadata=None)
        file.write(~HIDDEN[0, ::2, ::2], subfiletype=5, photometric="mask", metadata=None)
    hidden = HIDDEN if kind == "pages" else hidden
    np.testing.assert_array_equal(opened("a.tif"), np.where(hidden, np.nan, page))
    assert (files.read("a.tif").pixels.dtype == page.dtype) == (kind != "full")
    command(f"denoise a.tif b.tif {QUICK}")
    np.testing.assert_array_equal(np.isnan(opened("b.tif")), hidden)


@pytest.mark.parametrize("shape", [(24, 32), (24, 32, 3)])
def test_a_mask_file_beside_a_tiff_hides_pixels(command, shape):
    tifffile.imwrite("a.tif", np.resize(VALUES, shape))
    tifffile.imwrite("a.tif.msk", np.uint8(255) * ~HIDDEN[0])
    command(f"denoise a.tif b.tif {QUICK}")
    for name in "a.tif", "b.tif":
        np.testing.assert_array_equal(np.atleast_3d(np.isnan(opened(name))).all(-1), HIDDEN[0])
    for spoil in partial(tifffile.imwrite, data=VALUES[0, :9]), lambda name: name.write_text("?"):
        spoil(Path("a.tif.msk"))
        with pytest.raises(ValueError, match=r"a\.tif\.msk.*mend or remove"):
            files.read("a.tif")
