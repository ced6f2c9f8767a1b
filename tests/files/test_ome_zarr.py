"""An OME-Zarr comes back as one, as ngff-zarr reads and validates it."""

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr

import mfoe
from mfoe import files
from mfoe.files import ngff, stores

WINDOW = {"min": 0, "max": 65535, "start": 5, "end": 900}


@pytest.fixture
def pixels(rng):
    return rng.poisson(np.arange(1, 3)[:, None, None, None] * 200, (2, 2, 17, 20)).astype("u2")


def store(path, pixels, version="0.4", inner=""):
    """Write axes c, z, y and x in three levels, of which the last is 5 times smaller across."""
    root = zarr.open_group(path, mode="a", zarr_format=2 if version == "0.4" else 3)
    group, datasets = root.create_group(inner) if inner else root, []
    for level, (down, across) in enumerate([(1, 1), (2, 2), (4, 10)]):
        names = {} if version == "0.4" else {"dimension_names": list("czyx")}
        values = pixels[..., ::down, ::across]
        group.create_array(f"s{level}", shape=values.shape, dtype=values.dtype, **names)[:] = values
        moves = [
            {"type": "scale", "scale": [1, 2, 0.25 * down, 0.5 * across]},
            {"type": "translation", "translation": [0, 7, 8, 9]},
        ]
        datasets.append({"path": f"s{level}", "coordinateTransformations": moves})
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    entry = {"axes": [{"name": "c", "type": "channel"}, *axes], "datasets": datasets}
    channels = [{"label": name, "color": "00FF00", "window": WINDOW} for name in ("DAPI", "GFP")]
    block = {"multiscales": [entry], "omero": {"channels": channels}}
    (entry if version == "0.4" else block)["version"] = version
    group.update_attributes(block if version == "0.4" else {"ome": block})
    return path


def validated(path):
    return ngff_zarr.from_ngff_zarr(str(path), validate=True)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_axes_scales_channels_and_the_pyramid_come_back(tmp_path, monkeypatch, pixels, version):
    monkeypatch.setattr(stores, "CHUNK", 4)
    image = files.read(store(tmp_path / "a.zarr", pixels, version))
    assert (image.metadata.axes, image.metadata.channels) == ("CZYX", ("DAPI", "GFP"))
    assert image.metadata.spacing == pytest.approx((0.00025, 0.0005))
    new = pixels[..., ::-1] * np.float32(2)
    assert files.write(tmp_path / "b.zarr", image.with_planes(new)) == []
    before, after = validated(tmp_path / "a.zarr"), validated(tmp_path / "b.zarr")
    assert zarr.open(tmp_path / "b.zarr").metadata.zarr_format == (2 if version == "0.4" else 3)
    assert after.metadata.omero == before.metadata.omero
    for old, level in zip(before.images, after.images, strict=True):
        for name in "dims", "scale", "translation", "axes_units":
            assert getattr(level, name) == getattr(old, name)
        assert level.data.shape == old.data.shape
    full, half, least = (np.asarray(level.data) for level in after.images)
    np.testing.assert_array_equal(full, new)
    means = new[:, :, :16].reshape(2, 2, 8, 2, 10, 2).mean(axis=(3, 5))
    np.testing.assert_allclose(half[:, :, :8], means)
    np.testing.assert_allclose(half[:, :, 8, 9], new[:, :, 16, 18:].mean(axis=-1))
    np.testing.assert_allclose(least[..., 1, 1], new[..., 4:8, 10:].mean(axis=(2, 3)), rtol=1e-6)


def test_the_command_restores_it_lazily_and_scores_it(tmp_path, command, pixels):
    store(tmp_path / "a.ome.zarr", pixels)
    np.save("clean.npy", np.broadcast_to([[[[200]]], [[[400]]]], pixels.shape).astype("u2"))
    assert "PSNR" in command("denoise a.ome.zarr b.ome.zarr --tol 0.01 --reference clean.npy")
    result = np.asarray(validated("b.ome.zarr").images[0].data)
    assert result.dtype == np.uint16
    assert np.std(result - 1.0 * np.load("clean.npy")) < np.std(pixels[0]) / 2


def test_a_level_or_one_of_several_images_can_be_named(tmp_path, pixels):
    path = store(tmp_path / "a.zarr", pixels, inner="0")
    store(path, pixels, inner="0/labels/cells")
    assert "label" in files.read(path).metadata.notes[0]
    image = files.read(path, "0/s1")
    assert image.metadata.spacing == pytest.approx((0.0005, 0.001))
    files.write(tmp_path / "b.zarr", image)
    assert [one.scale["x"] for one in validated(tmp_path / "b.zarr").images] == [1, 5]
    store(path, pixels + 1, inner="1")
    with pytest.raises(ValueError, match=r"choices: 0/s0 \(2x2x17x20\), 1/s0 \(2x2x17x20\)$"):
        files.read(path)
    np.testing.assert_array_equal(files.read(path, "1").pixels, pixels + 1)


def test_a_store_becomes_an_ome_tiff(tmp_path, pixels):
    files.write(tmp_path / "b.tif", files.read(store(tmp_path / "a.zarr", pixels)))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        found = ome_types.from_xml(file.ome_metadata).images[0].pixels
        assert file.series[0].axes == "CZYX"
        np.testing.assert_array_equal(file.asarray(), pixels)
    assert (found.physical_size_z, found.physical_size_y, found.physical_size_x) == (2, 0.25, 0.5)
    assert [channel.name for channel in found.channels] == ["DAPI", "GFP"]


def test_an_ome_tiff_becomes_a_store_with_a_new_pyramid(tmp_path, monkeypatch, pixels):
    monkeypatch.setattr(ngff, "SMALLEST", 10)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2, "TimeIncrement": 3}
    entries = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "GFP"]}, **sizes}
    stack = np.stack([pixels, pixels + 1])
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=entries)
    assert files.write(tmp_path / "b.ome.zarr", files.read(tmp_path / "a.ome.tif")) == []
    found = validated(tmp_path / "b.ome.zarr")
    full, half = found.images
    np.testing.assert_array_equal(full.data, stack.swapaxes(1, 2))
    assert [full.scale[axis] for axis in "tzyx"] == [3, 2, 0.25, 0.5]
    assert (half.scale["x"], half.translation["x"], half.data.shape[-2:]) == (1, 0.25, (8, 10))
    assert [channel.label for channel in found.metadata.omero.channels] == ["DAPI", "GFP"]


def test_colours_become_channels(tmp_path, rng):
    rgb = rng.integers(0, 256, (6, 7, 3), np.uint8)
    files.write(tmp_path / "a.ome.zarr", files.Image(rgb, -1, full_scale=255))
    (level,) = validated(tmp_path / "a.ome.zarr").images
    np.testing.assert_array_equal(level.data, np.moveaxis(rgb, -1, 0))


def test_an_old_zarr_is_named(tmp_path, monkeypatch, pixels):
    store(tmp_path / "a.zarr", pixels)
    monkeypatch.setattr(zarr, "__version__", "2.18.7")
    with pytest.raises(ImportError, match=r"zarr 3 or later, but 2\.18\.7"):
        files.read(tmp_path / "a.zarr")


def test_each_channel_is_restored_as_well_as_it_is_alone(tmp_path, command, photo, rng):
    truth = np.array([8000, 500])[:, None, None, None] * photo[None, :40, :40] + 1500
    y = rng.normal(truth, np.array([400, 25])[:, None, None, None]).astype("u2")
    store(tmp_path / "a.ome.zarr", y)
    command("denoise a.ome.zarr b.ome.zarr")
    result = np.asarray(validated("b.ome.zarr").images[0].data)
    for channel in range(2):
        alone = np.std(mfoe.solve(y[channel, 0]) - truth[channel])
        assert np.std(result[channel] - truth[channel]) < 1.05 * alone


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_another_writers_store_is_read(tmp_path, pixels, version):
    scale, units = {"z": 2, "y": 0.25, "x": 0.5}, dict.fromkeys("zyx", "nanometer")
    theirs = ngff_zarr.to_ngff_image(pixels, tuple("czyx"), scale, axes_units=units)
    pyramid = ngff_zarr.to_multiscales(theirs, scale_factors=[], cache=False)
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.zarr"), pyramid, version=version)
    image = files.read(tmp_path / "a.zarr")
    assert (image.metadata.slice_spacing, *image.metadata.spacing) == pytest.approx(
        (2e-6, 2.5e-7, 5e-7)
    )
    files.write(tmp_path / "b.zarr", image)
    (level,) = validated(tmp_path / "b.zarr").images
    np.testing.assert_array_equal(level.data, pixels)
    assert level.axes_units["x"] == "nanometer"
