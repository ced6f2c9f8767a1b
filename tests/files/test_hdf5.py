"""HDF5's links are followed, and what is missing is named."""

import h5py
import numpy as np
import pytest

from mfoe import files
from mfoe.files.reading import read_if_there


@pytest.fixture
def frames(tmp_path, rng):
    """The pixels of raw/frames.h5."""
    values = rng.integers(1, 999, (5, 6, 7), dtype=np.uint16)
    (tmp_path / "raw").mkdir()
    with h5py.File(tmp_path / "raw/frames.h5", "w") as file:
        file["detector/counts"] = values
    return values


def scan(folder, kind):
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry/angles"] = np.arange(5.0)
        if kind == "virtual":
            layout = h5py.VirtualLayout((5, 6, 7), np.uint16)
            layout[:] = h5py.VirtualSource("raw/frames.h5", "detector/counts", (5, 6, 7))
            file.create_virtual_dataset("entry/frames", layout)
        elif kind == "external":
            file["entry/frames"] = h5py.ExternalLink("raw/frames.h5", "/detector/counts")
        else:
            file["other"] = h5py.ExternalLink("raw/frames.h5", "/detector")
            file["entry/frames"] = h5py.SoftLink("/other/counts")
    return folder / "scan.nxs"


@pytest.mark.parametrize("kind", ["external", "soft", "virtual"])
def test_linked_frames_are_the_image_or_their_file_is_named(tmp_path, frames, kind):
    path = scan(tmp_path, kind)
    for variable in None, "/entry/frames":
        np.testing.assert_array_equal(files.read(path, variable).pixels, frames)
    (tmp_path / "raw/frames.h5").unlink()
    for variable in None, "entry/frames":
        with pytest.raises(ValueError, match=r"raw/frames\.h5, which is missing") as error:
            files.read(path, variable)
        assert "damaged" not in str(error.value)
    with pytest.raises(ValueError, match="missing"):
        read_if_there(str(path), "entry/frames")
    assert read_if_there(str(path), "exchange/data") is None
    assert files.read(path, "entry/angles").pixels.size == 5


def test_an_array_with_many_names_is_one_choice_and_answers_to_each(tmp_path, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a/first"] = frames
        file["b/hard"], file["b/soft"] = file["a/first"], h5py.SoftLink("/a/first")
        file["c"], file["a/circle"] = file["b"], file["/"]
    for variable in None, "a/first", "b/hard", "c/soft", "a/circle/c/hard":
        np.testing.assert_array_equal(files.read(tmp_path / "a.h5", variable).pixels, frames)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (h5py.ExternalLink("gone.h5", "/x"), "gone.h5, which is missing"),
        (h5py.ExternalLink("raw/frames.h5", "/x"), "has no readable /x"),
        (h5py.SoftLink("/x"), "link to /x"),
        (h5py.SoftLink("/data"), "link to /data"),
    ],
)
def test_flats_are_not_taken_for_missing_frames(tmp_path, frames, link, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["flats"], file["data"] = frames, link
    with pytest.raises(ValueError, match=rf"{message}.*flats \(5x6x7\)"):
        files.read(tmp_path / "a.h5")


def test_a_missing_plugin_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (4, 4), "compression": 300, "allow_unknown_filter": True}
        file.create_dataset("a", (4, 4), "u1", **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match=r"filter 300.*hdf5plugin"):
        files.read(tmp_path / "a.h5")


def test_a_beamlines_files(data):
    image = files.read(data / "ct/beamline/nexus_linked/k11-18014.nxs")
    assert image.pixels.shape == (3201, 22, 26)
    with pytest.raises(ValueError, match=r"pco1-24888\.hdf, which is missing"):
        files.read(data / "ct/beamline/nxtomo_without_frames.nxs")
