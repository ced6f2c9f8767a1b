"""What is written as DICOM or NIfTI keeps its geometry and its units."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pydicom.data
import pytest

from mfoe import files

QUICK = "--max-iter 3 --tol 0.5"
PLACE = "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "StudyInstanceUID"


def by_position(folder):
    found = [pydicom.dcmread(path) for path in Path(folder).iterdir()]
    return sorted(found, key=lambda file: tuple(file.ImagePositionPatient))


def check_derived(source, result):
    olds, news = by_position(source), by_position(result)
    for old, new in zip(olds, news, strict=True):
        assert [new[name] for name in PLACE] == [old[name] for name in PLACE]
        assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
        assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
        assert new.ImageType[:2] == ["DERIVED", "SECONDARY"]
    assert len({file.SOPInstanceUID for file in olds + news}) == 2 * len(olds)
    assert len({file.SeriesInstanceUID for file in news}) == 1
    assert news[0].SeriesInstanceUID != olds[0].SeriesInstanceUID
    return olds, news


@pytest.fixture
def volume(rng):
    return rng.integers(900, 1100, (3, 16, 18), dtype=np.int16)


def test_values_are_stored_in_each_slices_scale_and_padding_stays(tmp_path, series, volume):
    volume[:, 0] = -2000
    series(volume[:1], [0], PixelPaddingValue=-2000, RescaleSlope=0.5)
    image = files.read(series(volume[1:], [3, 6], PixelPaddingValue=-2000))
    new = np.where(volume == -2000, image.pixels, image.pixels + 10.2)
    new[2, 1, :2] = -3024.3, 1e6
    assert (
        "1 of 864 values were clipped" in files.write(tmp_path / "a.dcm", image.with_planes(new))[0]
    )
    expected = np.where(volume == -2000, volume, volume + np.array([20, 10, 10])[:, None, None])
    expected[2, 1, :2] = -1999, 32767
    news = check_derived(tmp_path / "series", tmp_path / "a.dcm")[1]
    np.testing.assert_array_equal([file.pixel_array for file in news[::-1]], expected)
    assert news[0].PixelPaddingValue == -2000


def test_a_command_writes_a_series_whole_or_file_by_file(command, series, volume):
    series(volume, [0, 3, 6])
    command(f"denoise series whole.dcm {QUICK}")
    first = check_derived("series", "whole.dcm")[1][0]
    assert "--force" in command("denoise series whole.dcm", 1)
    command(f"denoise series whole.dcm --force {QUICK}")
    assert check_derived("series", "whole.dcm")[1][0].SeriesInstanceUID != first.SeriesInstanceUID
    assert "holds an input" in command("denoise whole.dcm/00001.dcm whole.dcm --force", 1)
    assert "leave out --dtype" in command("denoise series b.dcm --dtype float32", 1)
    Path("whole.dcm/mine.txt").touch()
    assert "never replaced" in command("denoise series whole.dcm --force", 1)

    command(f"denoise series each --format dcm {QUICK}")
    Path("each/IM0.dcm").unlink()
    assert "1 written, 2 already there" in command(f"denoise series each --format dcm {QUICK}")
    check_derived("series", "each")
    assert not list(Path().glob(".*"))


def test_other_sources_are_refused(tmp_path):
    with pytest.raises(ValueError, match="needs the patient"):
        files.write(tmp_path / "a.dcm", files.Image(np.eye(4)))


@pytest.mark.parametrize(
    "name",
    [
        "CT_small",
        "MR_small_bigendian",
        "MR_small_implicit",
        "MR_small_jpeg_ls_lossless",
        "rtdose",
        "SC_rgb_rle_2frame",
        "SC_rgb_jpeg_dcmtk",
        "examples_palette",
        "liver_1frame",
    ],
)
def test_other_peoples_files_come_back(tmp_path, name):
    image = files.read(pydicom.data.get_testdata_file(f"{name}.dcm", download=False))
    assert all("as false of" in note for note in files.write(tmp_path / "a.dcm", image))
    file = pydicom.dcmread(tmp_path / "a.dcm")
    values = pydicom.pixels.apply_modality_lut(file.pixel_array, file)
    np.testing.assert_allclose(values * file.get("DoseGridScaling", 1), image.pixels, rtol=1e-6)


def test_an_old_pydicom_is_named(monkeypatch, series, volume):
    folder = series(volume, [0, 3, 6])
    monkeypatch.setattr(pydicom, "__version__", "2.4.4")
    with pytest.raises(ImportError, match="pydicom 3 or later"):
        files.read(folder)


def test_a_scanners_series_keeps_its_geometry(data, tmp_path):
    image = files.read(data / "volumes/dicom_series")
    files.write(tmp_path / "a.dcm", image)
    olds, news = check_derived(data / "volumes/dicom_series", tmp_path / "a.dcm")
    files.write(tmp_path / "a.nii", files.read(tmp_path / "a.dcm"))
    volume = nibabel.load(tmp_path / "a.nii")
    for old, new in zip(olds, news, strict=True):
        np.testing.assert_array_equal(new.pixel_array, old.pixel_array)
        across, down = np.reshape(old.ImageOrientationPatient, (2, 3))
        rows, columns = 383 * old.PixelSpacing[0], 273 * old.PixelSpacing[1]
        corner = (old.ImagePositionPatient + rows * down + columns * across) * [-1, -1, 1]
        voxel = np.linalg.solve(volume.affine, [*corner, 1])[:3]
        np.testing.assert_allclose(voxel, [383, 273, round(voxel[2])], atol=1e-3)
        np.testing.assert_array_equal(volume.dataobj[..., round(voxel[2])], old.pixel_array)


@pytest.mark.parametrize(
    ("option", "stored", "slope"), [("", "int16", 0.25), ("--dtype float32", "float32", 1)]
)
def test_a_scaled_nifti_takes_the_type_that_is_asked_for(command, volume, option, stored, slope):
    source = nibabel.Nifti1Image(volume.T, np.eye(4))
    source.header.set_slope_inter(0.25, 100)
    nibabel.save(source, "a.nii")
    command(f"denoise a.nii b.nii {QUICK} --noise 5 {option}")
    result = nibabel.load("b.nii")
    assert (result.get_data_dtype(), result.dataobj.slope) == (stored, slope)
    assert result.get_fdata().mean() == pytest.approx(350, abs=2)
    assert (result.get_fdata() % 0.25).any() == bool(option)
    for dtype, scale in ("float64", 1), ("int32", 0.25):
        files.write("c.nii", files.read("a.nii"), dtype=dtype, force=True)
        result = nibabel.load("c.nii")
        assert (result.get_data_dtype(), result.dataobj.slope) == (dtype, scale)
        np.testing.assert_array_equal(result.get_fdata(), volume.T / 4 + 100)
