"""Files written by other libraries are read rightly, and ours are read rightly by them."""

import struct
import zipfile
import zlib

import h5py
import imagecodecs
import nibabel
import numpy as np
import PIL.Image
import PIL.ImageOps
import pydicom
import pytest
import scipy.io
import tifffile

from mfoe import files

ENDINGS = ".png .tif .npy .npz .mat .h5 .nii .nii.gz .cfl .zarr"


@pytest.fixture
def pixels(rng):
    return rng.integers(0, 65536, (12, 17), dtype=np.uint16)


def rewritten(source, target):
    """Write floats back in the type that was read, as the command line does."""
    image = files.read(source)
    floats = image.with_planes(image.planes.astype(np.float64))
    return files.write(target, floats, dtype=image.pixels.dtype)


@pytest.mark.parametrize("ending", ENDINGS.split())
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_values_survive_under_any_spelling_of_the_name(tmp_path, pixels, ending, case):
    path = tmp_path / f"caf\xe9 n\xb0 1{case(ending)}"
    files.write(path, files.Image(pixels, full_scale=65535))
    np.testing.assert_array_equal(np.asarray(files.read(path).pixels), pixels)
    assert files.list_images(tmp_path) == [path]


@pytest.mark.parametrize("ending", [".tif", ".npy", ".mat", ".h5", ".nii", ".cfl"])
def test_a_stack_keeps_its_slices(tmp_path, rng, ending):
    stack = rng.random((5, 8, 9), np.float32)
    files.write(tmp_path / f"a{ending}", files.Image(stack))
    np.testing.assert_array_equal(files.read(tmp_path / f"a{ending}").planes, stack)


def test_16_bit_colour_and_alpha_survive_in_png(tmp_path, rng):
    rgba = rng.integers(0, 65536, (6, 7, 4), dtype=np.uint16)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(rgba))
    assert rewritten(tmp_path / "a.png", tmp_path / "b.png") == []
    np.testing.assert_array_equal(imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), rgba)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("ending", [".png", ".tif"])
def test_pictures_are_read_upright(tmp_path, rng, orientation, ending):
    picture = PIL.Image.fromarray(rng.integers(0, 256, (5, 7, 3), dtype=np.uint8))
    picture.getexif()[274] = orientation
    picture.save(tmp_path / f"a{ending}", exif=picture.getexif())
    expected = np.asarray(PIL.ImageOps.exif_transpose(picture))
    np.testing.assert_array_equal(files.read(tmp_path / f"a{ending}").pixels, expected)


@pytest.mark.parametrize("ending", [".png", ".jpg", ".tif", ".nii", ".h5"])
def test_pixel_size_crosses_formats(tmp_path, ending):
    PIL.Image.new("L", (9, 8)).save(tmp_path / "a.png", dpi=(254, 127))
    rewritten(tmp_path / "a.png", tmp_path / f"b{ending}")
    assert files.read(tmp_path / f"b{ending}").metadata.spacing == pytest.approx((0.2, 0.1))


def test_an_imagej_hyperstack_stays_one(tmp_path, rng):
    stack = rng.integers(0, 4000, (2, 3, 8, 9), dtype=np.uint16)
    entries = {"axes": "ZCYX", "unit": "um", "spacing": 1.5}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 2), metadata=entries)
    image = files.read(tmp_path / "a.tif")
    assert image.channel_axis is None
    assert image.metadata.spacing == pytest.approx((0.0005, 0.00025))
    rewritten(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("ZCYX", (4, 2))
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("um", 1.5)
        np.testing.assert_array_equal(file.asarray(), stack)


def test_ome_keeps_its_sizes(tmp_path):
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2.0}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((5, 8, 9), np.uint16), metadata=sizes)
    rewritten(tmp_path / "a.ome.tif", tmp_path / "b.ome.tif")
    assert files.read(tmp_path / "b.ome.tif").metadata.spacing == pytest.approx((0.00025, 0.0005))
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as file:
        assert 'PhysicalSizeZ="2.0"' in file.ome_metadata


def test_pages_saved_one_by_one_are_a_stack_unless_they_differ(tmp_path, pixels):
    for page in pixels, pixels[::-1]:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    np.testing.assert_array_equal(files.read(tmp_path / "a.tif").pixels, [pixels, pixels[::-1]])
    tifffile.imwrite(tmp_path / "a.tif", pixels.T, append=True)
    with pytest.raises(ValueError, match=r"0 \(12x17\), 1 \(12x17\), 2 \(17x12\)"):
        files.read(tmp_path / "a.tif")
    np.testing.assert_array_equal(files.read(tmp_path / "a.tif", "2").pixels, pixels.T)


def test_nifti_keeps_its_affine_scaling_and_type(tmp_path, rng):
    stored = rng.integers(-900, 900, (6, 7, 5), dtype=np.int16)
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
    volume = nibabel.Nifti1Image(stored, affine)
    volume.header.set_slope_inter(0.25, 100)
    nibabel.save(volume, tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(files.read(tmp_path / "a.nii.gz").pixels, stored / 4 + 100)
    assert rewritten(tmp_path / "a.nii.gz", tmp_path / "b.nii.gz") == []
    copy = nibabel.load(tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(copy.affine, affine)
    np.testing.assert_array_equal(copy.get_fdata(), stored / 4 + 100)
    assert copy.get_data_dtype() == np.int16


def test_dicom_is_known_without_an_ending_and_keeps_its_place(tmp_path, pixels):
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.CTImageStorage
    file.set_pixel_data(pixels >> 4, "MONOCHROME2", 12)
    file.RescaleSlope, file.RescaleIntercept, file.PixelSpacing = 1, -1024, [0.5, 2]
    file.ImageOrientationPatient, file.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [10, 20, 30]
    file.save_as(tmp_path / "IM0001", enforce_file_format=True)
    assert files.list_images(tmp_path) == [tmp_path / "IM0001"]
    rewritten(tmp_path / "IM0001", tmp_path / "b.nii")
    volume = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(volume.get_fdata(), (pixels >> 4) - 1024.0)
    # Row 2 and column 3 lie 1 mm behind and 6 mm to the left of the first pixel.
    np.testing.assert_allclose(volume.affine @ [2, 3, 0, 1], [-16, -21, 30, 1])


def test_bart_is_in_fortran_order(tmp_path):
    (tmp_path / "k.hdr").write_text("# Dimensions\n1 2 3 2 1\n# Command\nfft 7\n")
    np.arange(12, dtype="<c8").tofile(tmp_path / "k.cfl")
    assert files.read(tmp_path / "k.cfl").planes[0, 1].tolist() == [[6, 8, 10], [7, 9, 11]]


def test_several_arrays_are_listed_and_can_be_named(tmp_path, pixels):
    arrays = {"first": pixels, "second": pixels.T, "times": np.arange(4)}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    scipy.io.savemat(tmp_path / "b.mat", {"scan": {"first": pixels, "title": "none", "gain": 2}})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    for name in "a.npz", "a.mat", "a.h5":
        with pytest.raises(ValueError, match=r"first \(12x17\), second \(17x12\), times"):
            files.read(tmp_path / name)
        np.testing.assert_array_equal(files.read(f"{tmp_path / name}:second").pixels, pixels.T)
    assert files.read(tmp_path / "b.mat").metadata.variable == "scan.first"


def test_what_is_lost_is_said(tmp_path):
    values = np.array([[-3.0, 7.6], [300, 255.4]])
    metadata = files.Metadata(spacing=(0.1, 0.1))
    image = files.Image(values, None, np.full((2, 2), 9, np.uint8), 255, metadata=metadata)
    notes = files.write(tmp_path / "a.png", image, dtype=np.uint8)
    assert notes == ["2 of 4 values were clipped to the range 0 to 255"]
    assert files.read(tmp_path / "a.png").pixels.tolist() == [[0, 8], [255, 255]]
    assert "JPEG cannot keep the alpha channel" in files.write(tmp_path / "a.jpg", image)
    assert "NumPy cannot keep the pixel size" in files.write(tmp_path / "a.npy", image)
    assert "-3 to 300 became 0 to 65535" in files.write(tmp_path / "b.png", files.Image(values))[0]


def test_a_negative_looks_the_same_in_png(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.uint8([[0, 55]]), photometric="miniswhite")
    assert "inverted" in rewritten(tmp_path / "a.tif", tmp_path / "b.png")[0]
    assert files.read(tmp_path / "b.png").pixels.tolist() == [[255, 200]]


@pytest.mark.parametrize("ending", [*ENDINGS.split()[:-1], ".jpg"])
def test_a_truncated_file_is_never_read_wrongly(tmp_path, rng, ending):
    path = tmp_path / f"a{ending}"
    shape = (40, 40) if ending in (".png", ".jpg") else (5, 20, 20)
    files.write(path, files.Image(rng.integers(0, 256, shape, dtype=np.uint8), full_scale=255))
    content, whole = path.read_bytes(), files.read(path).pixels
    for length in range(0, len(content), len(content) // 25):
        path.write_bytes(content[:length])
        try:
            found = files.read(path).pixels
        except ValueError as error:
            assert str(path) in str(error)
        else:  # only what follows the pixels was cut
            np.testing.assert_array_equal(found, whole)
            assert length > len(content) / 2


def test_a_tiff_that_has_lost_its_last_pages_is_refused(tmp_path, pixels):
    first, *others = (PIL.Image.fromarray(pixels) for _ in range(4))
    first.save(tmp_path / "a.tif", save_all=True, append_images=others)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        cut = file.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:cut])
    with pytest.raises(ValueError, match="cut short"):
        files.read(tmp_path / "a.tif")


def test_a_file_that_declares_too_much_is_refused(tmp_path):
    side = 10**6
    header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (side, side), "f4", chunks=(64, 64))
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{side} {side}\n")
    (tmp_path / "a.cfl").touch()
    png = imagecodecs.png_encode(np.zeros((2, 2), np.uint8))
    chunk = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    (tmp_path / "a.png").write_bytes(
        png[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:]
    )
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((2, 2), np.uint8), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            file.pages[0].tags[tag].overwrite(side)
    nifti = nibabel.Nifti1Image(np.zeros((2, 2, 2), np.float32), np.eye(4)).to_bytes()
    (tmp_path / "a.nii").write_bytes(nifti[:42] + struct.pack("<3h", *[30000] * 3) + nifti[48:])
    paths = files.list_images(tmp_path)
    assert len(paths) == 7
    for path in paths:
        with pytest.raises(ValueError, match=r"declares .* GiB, which is more than"):
            files.read(path)


def test_a_pickle_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, None]))
    with pytest.raises(ValueError, match="pickle"):
        files.read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "shape", "colour", "extremes"),
    [
        ("png_rgb16_*", (32, 32, 3), -1, (0, 65535)),
        ("png_palette_*", (150, 162, 3), -1, None),
        ("jpeg_exif_orientation6*", (1200, 1800, 3), -1, None),
        ("jpeg_cmyk_*", (100, 100, 3), -1, None),
        ("tiff_bigendian16_*", (64, 64), None, (291, 694)),
        ("tiff_rgb_lzw_*", (128, 128, 3), -1, None),
        ("tiff_1bit_g4_*", (128, 128), None, (0, 1)),
        ("tiff_4bit_*", (128, 128), None, (0, 15)),
        ("tiff_imagej_test_still_stack*", (3, 300, 300), None, None),
        ("dicom_ct_rescale_*", (128, 128), None, (-896, 1167)),
        ("dicom_monochrome1_*", (16, 16), None, (1564, 2117)),
        ("nifti_example4d*", (128, 96, 24, 2), None, None),
    ],
)
def test_other_peoples_files(data, name, shape, colour, extremes):
    (path,) = (data / "formats").glob(name)
    image = files.read(path)
    assert (image.pixels.shape, image.channel_axis) == (shape, colour)
    if extremes:
        assert (round(float(image.pixels.min())), round(float(image.pixels.max()))) == extremes


@pytest.mark.parametrize("variable", ["a1x2", "a2x2", "a2x2x2"])
def test_matlab_73_agrees_with_version_5(data, variable):
    expected = scipy.io.loadmat(data / "formats/mat_v5_array.mat")[variable].astype(float)
    found = files.read(data / "formats/mat_v73_array.mat", variable).pixels
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [({"unit": "micron"}, 1e-3), ({"unit": "nm", "spacing": -2.0}, 2e-6), ({}, None)],
)
def test_imagej_leaves_out_a_step_of_one_unit(tmp_path, entries, expected):
    stack, entries = np.ones((5, 8, 8), np.uint16), {"axes": "ZYX", **entries}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 4), metadata=entries)
    assert files.read(tmp_path / "a.tif").metadata.slice_spacing == pytest.approx(expected)


def test_a_tiff_that_lost_its_list_of_pages_is_called_cut_short(tmp_path):
    (tmp_path / "a.tif").write_bytes(b"II*\0" + (5000).to_bytes(4, "little") + bytes(900))
    with pytest.raises(ValueError, match="cut short"):
        files.read(tmp_path / "a.tif")


@pytest.mark.parametrize("true", ["png", "jpg", "tif", "h5", "mat", "npy", "fits", "nii", "mrc"])
def test_a_misnamed_file_is_told_its_ending(tmp_path, true):
    files.write(path := tmp_path / f"a.{true}", files.Image(np.eye(40, dtype=np.uint8)))
    for false in {"tif", "h5", "npy", "npz", "fits"} - {true}:
        path = path.rename(tmp_path / f"a.{false}")
        with pytest.raises(ValueError, match=rf"rename it to end in \.{true}$"):
            files.read(path)


@pytest.mark.parametrize("folder", ["missing", "missing/too", "file"])
def test_a_missing_folder_is_named(tmp_path, folder):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"there is no folder .*; make it first"):
        files.write(tmp_path / folder / "a.tif", files.Image(np.eye(4)))
