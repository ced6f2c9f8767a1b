import numpy as np
import pydicom
import pytest

from mfoe.cli import main

# Rows run along (0.6, 0.8, 0) and columns down the z axis, so slices follow (-0.8, 0.6, 0).
OBLIQUE, NORMAL = [0.6, 0.8, 0, 0, 0, -1], np.array([-0.8, 0.6, 0])


@pytest.fixture
def ct_slice():
    """Makes the data set of an oblique CT slice, at a height in mm."""

    def make(stored, height=0.0, **attributes):
        file = pydicom.Dataset()
        file.SOPClassUID, file.Modality = pydicom.uid.CTImageStorage, "CT"
        file.StudyInstanceUID, file.SeriesInstanceUID, file.SeriesNumber = "1.2.3", "1.2.3.4", 4
        file.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
        file.set_pixel_data(stored, "MONOCHROME2", 8 * stored.itemsize)
        file.RescaleSlope, file.RescaleIntercept, file.PixelSpacing = 1, -1024, [0.5, 2]
        file.ImageOrientationPatient = OBLIQUE
        file.ImagePositionPatient = np.round(np.array([10, 20, 30]) + height * NORMAL, 4).tolist()
        for name, value in attributes.items():
            if "Padding" in name:
                file.add_new(name, "SS" if value < 0 else "US", value)
            else:
                setattr(file, name, value)
        return file

    return make


@pytest.fixture
def series(tmp_path, ct_slice):
    """Writes slices into a folder, under names and numbers that are not in their order."""

    def write(volume, heights, prefix="IM", **attributes):
        (folder := tmp_path / "series").mkdir(exist_ok=True)
        for stored, height in zip(volume, heights, strict=True):
            number = round(7 * height) % 31
            file = ct_slice(stored, height, InstanceNumber=number, **attributes)
            file.save_as(folder / f"{prefix}{number}", enforce_file_format=True)
        return folder

    return write


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in the test's folder, checks its status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found, printed = main(line.split()), "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
