"""A folder is one stack where its result is one file."""

import numpy as np
import PIL.Image
import pytest
import tifffile

from mfoe import files


@pytest.fixture
def stack(tmp_path, rng):
    """The pixels of in/raw_8.tif to in/raw_11.tif."""
    values = rng.poisson(np.arange(1, 5)[:, None, None] * 100, (4, 16, 18)).astype(np.uint16)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/notes.txt").write_text("not an image")
    for number, plane in enumerate(values, start=8):
        tifffile.imwrite(tmp_path / f"in/raw_{number}.tif", plane)
    return values


def test_files_are_stacked_in_counting_order(tmp_path, stack):
    image = files.read(tmp_path / "in")
    np.testing.assert_array_equal(image.pixels, stack, strict=True)
    assert (image.full_scale, image.metadata.notes) == (65535, ())


def test_colour_and_alpha_are_stacked(tmp_path, rng):
    rgba = rng.integers(0, 256, (2, 6, 7, 4), dtype=np.uint8)
    for name, picture in zip("ab", rgba, strict=True):
        PIL.Image.fromarray(picture).save(tmp_path / f"{name}.png")
    image = files.read(tmp_path)
    assert image.stack_shape == (2,)
    np.testing.assert_array_equal(image.planes, rgba[..., :3])
    np.testing.assert_array_equal(image.alpha, rgba[..., 3])


def test_strangers_and_gaps_are_pointed_out(tmp_path, stack):
    folder = tmp_path / "in"
    tifffile.imwrite(folder / "dark.tif", stack[0])
    assert "dark.tif" in files.read(folder).metadata.notes[0]
    tifffile.imwrite(folder / "dark.tif", stack[0].T)
    with pytest.raises(ValueError, match=r"dark.tif is 18x16 of uint16, but raw_8.tif is 16x18"):
        files.read(folder)
    np.testing.assert_array_equal(files.read(f"{folder}:raw_*").pixels, stack)
    (folder / "raw_9.tif").unlink()
    assert "between raw_8.tif and raw_10.tif" in files.read(folder, "raw_*").metadata.notes[0]
    with pytest.raises(ValueError, match="no image file named like flat"):
        files.read(folder, "flat*")


def test_a_command_takes_a_folder_whole_for_a_file(command, stack):
    command("denoise in out.tif --max-iter 5 --tol 0.1")
    result = tifffile.imread("out.tif")
    assert (result.shape, result.dtype) == (stack.shape, stack.dtype)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), stack.mean(axis=(1, 2)), rtol=0.02)
    assert "write elsewhere" in command("denoise in in/raw_8.tif --force", 1)
    assert "name a file" in command("denoise in:raw_* out", 1)
