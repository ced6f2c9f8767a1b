import gzip
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

from mfoe import files

pytestmark = pytest.mark.filterwarnings("ignore:The DICOM readers")
AXIAL = [1, 0, 0, 0, 1, 0]


def item(**tags):
    one = pydicom.Dataset()
    one.update(tags)
    return one


def saved(path, pixels, private=None, **tags):
    file = item(SOPClassUID=pydicom.uid.EnhancedMRImageStorage, SeriesInstanceUID="1.2", **tags)
    file.set_pixel_data(np.asarray(pixels, np.uint16), "MONOCHROME2", 16)
    if private:
        file.private_block(0x0019, "SIEMENS MR HEADER", create=True).add_new(0x0A, "US", private)
    file.save_as(path, enforce_file_format=True)
    return path


def enhanced(path, frames, **tags):
    """Save frames of (slice, time), whose values are 10 slice + time."""
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=AXIAL)],
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.5])],
    )
    each = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[10, 20, 3 * z])],
            FrameContentSequence=[item(TemporalPositionIndex=t + 1)],
        )
        for z, t in frames
    ]
    tags |= {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": each}
    return saved(path, [np.full((4, 4), 10 * z + t) for z, t in frames], **tags)


def test_enhanced_frames_are_sorted_and_go_back_to_their_own_places(tmp_path, rng):
    frames = rng.permutation(list(np.ndindex(4, 2))).tolist()
    image = files.read(enhanced(tmp_path / "a.dcm", frames))
    assert image.pixels[..., 0, 0].tolist() == [[0, 10, 20, 30], [1, 11, 21, 31]]
    assert (image.metadata.axes, image.metadata.slice_spacing) == ("TZYX", 3)
    np.testing.assert_allclose(image.metadata.affine[:3, 3], [-10, -20, 0])
    files.write(tmp_path / "b.dcm", image.with_planes(image.planes + 100))
    stored = pydicom.dcmread(tmp_path / "b.dcm").pixel_array[:, 0, 0]
    assert stored.tolist() == [100 + 10 * z + t for z, t in frames]


def test_enhanced_files_of_one_slice_each_are_one_series(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for number, z in enumerate([2, 0, 1]):
        enhanced(folder / f"{number}.dcm", [(z, 1), (z, 0)], InstanceNumber=number)
    image = files.read(folder)
    assert image.pixels[..., 0, 0].tolist() == [[0, 10, 20], [1, 11, 21]]
    files.write(tmp_path / "out.dcm", image)
    assert len(list((tmp_path / "out.dcm").iterdir())) == 3
    np.testing.assert_array_equal(files.read(tmp_path / "out.dcm").pixels, image.pixels)


def test_frames_that_fill_no_table_keep_their_order_with_a_note(tmp_path):
    image = files.read(enhanced(tmp_path / "a.dcm", [(1, 0), (0, 0), (1, 1)]))
    assert image.pixels[:, 0, 0].tolist() == [10, 0, 11]
    assert "keep the file's order" in image.metadata.notes[0] and image.metadata.affine is None


@pytest.mark.parametrize("step", [4.4, -4.4])
def test_spect_slices_lie_where_the_detector_sequence_says(tmp_path, step):
    detector = item(ImageOrientationPatient=AXIAL, ImagePositionPatient=[10, 20, 30])
    tags = {"PixelSpacing": [4, 4], "SpacingBetweenSlices": step}
    tags |= {"DetectorInformationSequence": [detector]}
    volume = np.arange(6)[:, None, None] * np.ones((4, 4))
    kinds = ["ORIGINAL", "PRIMARY", "RECON TOMO"]
    files.write(
        tmp_path / "a.nii", files.read(saved(tmp_path / "a", volume, ImageType=kinds, **tags))
    )
    found = nibabel.load(tmp_path / "a.nii")
    for k, number in enumerate(found.get_fdata()[0, 0]):
        assert found.affine @ [0, 0, k, 1] == pytest.approx([-10, -20, 30 + number * step, 1])
    projections = saved(tmp_path / "b", volume, ImageType=[*kinds[:2], "TOMO"], **tags)
    assert files.read(projections).metadata.slice_spacing is None


def test_a_mosaic_is_cut_into_its_slices_and_laid_out_again(tmp_path):
    picture = np.kron([[1, 2, 3], [4, 5, 6], [7, 0, 0]], np.ones((4, 6)))
    tags = {"ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"], "ImageOrientationPatient": AXIAL}
    tags |= {"ImagePositionPatient": [-18, -18, 5], "PixelSpacing": [3, 2]}
    tags |= {"SpacingBetweenSlices": 4}
    image = files.read(saved(tmp_path / "a.dcm", picture, private=7, **tags))
    np.testing.assert_array_equal(image.pixels, np.arange(1, 8)[:, None, None] * np.ones((4, 6)))
    np.testing.assert_allclose(image.metadata.affine[:3, 2:], [[0, 6], [0, 6], [4, 5]])
    files.write(tmp_path / "b.dcm", image)
    np.testing.assert_array_equal(pydicom.dcmread(tmp_path / "b.dcm").pixel_array, picture)
    anonymous = files.read(saved(tmp_path / "c.dcm", picture, **tags)).metadata
    assert "mosaic" in anonymous.notes[0] and anonymous.affine is None


def test_a_scanners_mosaic_agrees_with_nibabel(tmp_path):
    from nibabel.nicom import dicomwrappers

    source = Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_1000.dcm.gz"
    (path := tmp_path / "a.dcm").write_bytes(gzip.decompress(source.read_bytes()))
    image, other = files.read(path), dicomwrappers.wrapper_from_file(path)
    np.testing.assert_array_equal(np.moveaxis(image.pixels, 0, -1), other.get_data())
    expected = np.diag([-1, -1, 1, 1]) @ other.affine
    np.testing.assert_allclose(image.metadata.affine, expected, atol=1e-3)
