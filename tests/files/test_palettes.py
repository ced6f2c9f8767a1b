import numpy as np
import PIL.Image
import pytest
import skimage.data
import tifffile

from mfoe import files

GREY = skimage.data.camera()[100:164, 200:264]
RAMP = np.repeat(np.arange(256, dtype=np.uint8)[:, None], 3, axis=1)


def saved(path, indices, table):
    if path.suffix == ".tif":
        tifffile.imwrite(path, indices, colormap=257 * table.T.astype(np.uint16))
    else:
        picture = PIL.Image.fromarray(indices)
        picture.putpalette(table.tobytes())
        picture.save(path)
    return files.read(path)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.bmp"])
def test_a_palette_is_grey_unless_the_picture_has_colours(tmp_path, name):
    image = saved(tmp_path / name, 255 - GREY, RAMP[::-1])
    assert image.channel_axis is None and not image.metadata.notes
    np.testing.assert_array_equal(image.pixels, GREY)

    table, captioned = RAMP.copy(), np.maximum(GREY, 1)
    table[0], captioned[-1, :10] = (0, 255, 0), 0
    image = saved(tmp_path / name, captioned, table)
    np.testing.assert_array_equal(image.pixels, np.where(captioned, captioned, 150))
    assert "10 coloured pixels" in image.metadata.notes[0]

    captioned[-16:] = 0
    np.testing.assert_array_equal(saved(tmp_path / name, captioned, table).pixels, table[captioned])


def test_a_grey_palette_keeps_its_transparency(tmp_path):
    picture = PIL.Image.fromarray(GREY)
    picture.putpalette(RAMP[::-1].tobytes())
    picture.save(tmp_path / "a.png", transparency=int(GREY[0, 0]))
    image = files.read(tmp_path / "a.png")
    np.testing.assert_array_equal(image.pixels, 255 - GREY)
    np.testing.assert_array_equal(image.alpha == 0, GREY[0, 0] == GREY)


def test_an_electron_micrograph_with_a_caption_is_grey(data):
    path = data / "instruments/sem_zeiss.tif"
    image = files.read(path)
    assert image.pixels.ndim == 2
    above_caption = np.s_[:350]
    np.testing.assert_array_equal(image.pixels[above_caption], tifffile.imread(path)[above_caption])
