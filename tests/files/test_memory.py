"""What is too large is refused from its header, and what fits is not copied needlessly."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile

from mfoe import files
from mfoe._util import memory
from mfoe.files import output


def peak(action):
    """Return the most bytes that `action` holds at once."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("in_cell", [False, True])
def test_a_matlab_structure_is_sized_before_it_is_unpacked(tmp_path, monkeypatch, packed, in_cell):
    large, cell, small = np.zeros((1000, 1000)), np.empty(1, object), np.eye(3)
    cell[0] = large
    scan = {"inner": {"large": cell if in_cell else large}, "small": small}
    scipy.io.savemat(tmp_path / "a.mat", {"scan": scan, "other": small}, do_compression=packed)
    monkeypatch.setattr(memory, "available", lambda: 4e6)

    def attempt():
        with pytest.raises(ValueError, match=r"declares the variable scan, 0\.01 GiB"):
            files.read(tmp_path / "a.mat", "scan.small")

    assert peak(attempt) < large.nbytes / 2
    np.testing.assert_array_equal(files.read(tmp_path / "a.mat", "other").pixels, small)


@pytest.mark.parametrize("packed", [False, True])
def test_a_field_is_found_among_every_other_kind(tmp_path, rng, packed):
    wanted = rng.random((4, 5)) + 1j
    others = {
        "text": "abc",
        "cell": np.array(["a", 2, [3, 4]], object),
        "none": np.empty((0, 0)),
        "sparse": scipy.sparse.eye(3).tocsc(),
        "records": np.zeros(3, [("a", float), ("b", int)]),
    }
    content = {**others, "s": {**others, "t": {"k": wanted}, "flag": True}}
    scipy.io.savemat(tmp_path / "a.mat", content, do_compression=packed)
    image = files.read(tmp_path / "a.mat")
    assert image.metadata.variable == "s.t.k"
    np.testing.assert_array_equal(image.pixels, wanted)
    assert files.read(tmp_path / "a.mat", "s.flag").pixels.dtype == bool


def test_matlab_4_is_read(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": np.eye(3), "t": "text"}, format="4")
    np.testing.assert_array_equal(files.read(tmp_path / "a.mat").pixels, np.eye(3))


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
@pytest.mark.parametrize("shape", [(1000, 1000), (2, 500, 1000)])
def test_a_tiff_is_never_copied_whole(tmp_path, monkeypatch, rng, dtype, shape):
    monkeypatch.setattr(output, "PIECE", 2**14)
    values, path = rng.random(shape, np.float32) * 70000 - 99, tmp_path / "a.tif"
    expected = values if dtype == np.float32 else np.clip(np.rint(values), 0, 65535).astype(dtype)
    converted = 0 if dtype == np.float32 else expected.nbytes
    assert peak(lambda: files.write(path, files.Image(values), dtype=dtype)) < converted + 1e6
    np.testing.assert_array_equal(tifffile.imread(path), expected, strict=True)
    assert peak(lambda: files.read(path)) < expected.nbytes + 1e6


def test_an_image_in_memory_is_written_however_little_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10)
    files.write(tmp_path / "a.npy", files.Image(np.eye(9)))
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.eye(9))
    with pytest.raises(ValueError, match="more than the available memory"):
        files.read(tmp_path / "a.npy")
