"""DICOM is read in its units and in its place."""

import h5py
import imagecodecs
import nibabel
import numpy as np
import pydicom
import pydicom.data
import pytest

from mfoe import files


@pytest.fixture
def volume(rng):
    return rng.integers(0, 3000, (4, 6, 7), dtype=np.int16)


def sample(name):
    """Return one of the files that come with pydicom."""
    return pydicom.data.get_testdata_file(name, download=False)


def test_a_series_is_sorted_by_position_and_keeps_it_in_nifti(tmp_path, series, volume):
    image = files.read(series(volume, [0, 3, 6, 9]))
    np.testing.assert_array_equal(image.pixels, volume - 1024, strict=True)
    assert (*image.metadata.spacing, image.metadata.slice_spacing) == pytest.approx((0.5, 2, 3))
    files.write(tmp_path / "a.nii", image)
    copy = nibabel.load(tmp_path / "a.nii")
    assert copy.get_fdata()[2, 5, 3] == volume[3, 2, 5] - 1024
    place = [10 + 10 * 0.6 - 9 * 0.8, 20 + 10 * 0.8 + 9 * 0.6, 30 - 1]
    np.testing.assert_allclose((copy.affine @ [2, 5, 3, 1])[:3] * [-1, -1, 1], place, atol=1e-4)


def test_echoes_are_an_axis_of_their_own(tmp_path, series, volume):
    series(volume + 1, [0, 3, 6, 9], "A", EchoNumbers=2)
    image = files.read(series(volume, [0, 3, 6, 9], "B", EchoNumbers=1))
    np.testing.assert_array_equal(image.pixels + 1024, [volume, volume + 1])
    files.write(tmp_path / "a.nii", image)
    assert nibabel.load(tmp_path / "a.nii").shape == (6, 7, 4, 2)
    (tmp_path / "series/A0").unlink()
    with pytest.raises(ValueError, match="2 images at some positions"):
        files.read(tmp_path / "series")


def test_a_missing_slice_is_said_and_gets_no_false_geometry(series, volume):
    metadata = files.read(series(volume, [0, 3, 9, 12])).metadata
    assert metadata.affine is None
    assert "3 to 6 mm apart" in metadata.notes[0]


def test_several_series_are_listed_and_can_be_named(series, volume):
    series(volume[:2], [0, 3], "A", SeriesInstanceUID="1.2.5", SeriesNumber=5)
    series(volume[:1], [0], "S", ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    folder = series(volume, [0, 3, 6, 9], SeriesDescription="chest")
    with pytest.raises(ValueError, match=r"4 \(4x6x7, chest\), 5 \(2x6x7\), 4.2 \(1x6x7\)"):
        files.read(folder)
    np.testing.assert_array_equal(files.read(f"{folder}:5").pixels, volume[:2] - 1024)


@pytest.mark.parametrize("kept", [-20, -110, 400])
def test_a_damaged_slice_is_named(series, volume, kept):
    path = series(volume, [0, 3, 6, 9]) / "IM0"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="IM0"):
        files.read(path.parent)


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"PixelPaddingValue": -2000}, -3024),
        ({"PixelPaddingValue": 2**16 - 2000}, -3024),
        ({"PixelPaddingValue": -2010, "PixelPaddingRangeLimit": -1990}, -3034),
        ({"PixelPaddingValue": -2000, "RescaleSlope": 0.1234}, np.float32(-246.8 - 1024)),
    ],
)
def test_padding_is_in_the_units_of_the_pixels(series, volume, tags, expected):
    volume[:, 0] = -2000
    image = files.read(series(volume, [0, 3, 6, 9], **tags))
    assert image.metadata.padding == expected
    np.testing.assert_array_equal(image.pixels == image.metadata.padding, volume == -2000)


def test_slices_with_scales_of_their_own_share_one_padding(series, volume):
    volume[:, 0] = -2000
    series(volume[:2], [0, 3], PixelPaddingValue=-2000)
    image = files.read(series(volume[2:], [6, 9], PixelPaddingValue=-2000, RescaleSlope=0.5))
    np.testing.assert_array_equal(image.pixels == image.metadata.padding, volume == -2000)
    np.testing.assert_array_equal(image.pixels[3, 1:], volume[3, 1:] / 2 - 1024)


@pytest.mark.parametrize("ending", [".tif", ".h5", ".zarr"])
def test_padding_is_written_and_no_measured_pixel_joins_it(tmp_path, ending):
    image = files.Image(np.array([[0, 0.2], [-4, 7]]), metadata=files.Metadata(padding=0.0))
    files.write(tmp_path / f"a{ending}", image, dtype=np.uint16)
    copy = files.read(tmp_path / f"a{ending}")
    assert (copy.metadata.padding, np.asarray(copy.pixels).tolist()) == (0, [[0, 1], [1, 7]])
    assert "padding" in files.write(tmp_path / "a.npy", image)[0]


def test_slice_spacing_reaches_hdf5(tmp_path, series, volume):
    files.write(tmp_path / "a.h5", files.read(series(volume, [0, 3, 6, 9])))
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_allclose(file["image"].attrs["element_size_um"], [3000, 500, 2000])


@pytest.mark.parametrize("syntax", ["JPEGLosslessSV1", "JPEGLossless", "JPEGLSLossless"])
@pytest.mark.parametrize("bits", [12, 16])
def test_lossless_jpeg_keeps_signed_values(tmp_path, ct_slice, rng, syntax, bits):
    stored = rng.integers(-2000, 2000, (16, 24), dtype=np.int16)
    file = ct_slice(stored, BitsStored=bits, HighBit=bits - 1)
    unsigned = stored.view(np.uint16) & (2**bits - 1)
    if "LS" in syntax:
        stream = imagecodecs.jpegls_encode(unsigned)
    else:
        predictor = 1 if "SV1" in syntax else 6
        stream = imagecodecs.jpeg8_encode(
            unsigned, lossless=True, predictor=predictor, bitspersample=bits
        )
    file.PixelData = pydicom.encaps.encapsulate([bytes(stream)])
    file.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    file.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(files.read(tmp_path / "a.dcm").pixels, stored - 1024)


@pytest.mark.parametrize(
    ("packed", "plain"),
    [("MR_small_jpeg_ls_lossless.dcm", "MR_small.dcm"), ("SC_rgb_jpeg_gdcm.dcm", "SC_rgb_rle.dcm")],
)
def test_other_peoples_lossless_jpeg(packed, plain):
    expected = pydicom.dcmread(sample(plain)).pixel_array
    np.testing.assert_array_equal(files.read(sample(packed)).pixels, expected, strict=True)


def test_dose_is_in_gray_and_its_planes_are_apart():
    file, image = pydicom.dcmread(sample("rtdose.dcm")), files.read(sample("rtdose.dcm"))
    np.testing.assert_allclose(image.pixels, file.pixel_array * 1e-6, rtol=1e-6)
    assert image.metadata.slice_spacing == pytest.approx(5)
