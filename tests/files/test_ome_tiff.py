"""An OME-TIFF comes back with all that it said, as ome-types reads it."""

import numpy as np
import ome_types
import pytest
import tifffile

from mfoe import files

QUICK = "--max-iter 3 --tol 0.5"
HEAD = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">'


def described(path):
    with tifffile.TiffFile(path) as file:
        return ome_types.from_xml(file.ome_metadata)


def key(number):
    return f"urn:uuid:00000000-0000-0000-0000-{number:012}"


@pytest.fixture
def planes(rng):
    return rng.poisson(np.arange(1, 4)[:, None, None] * 100, (3, 16, 18)).astype(np.uint16)


def write_set(folder, planes, style):
    """Write a file for each channel. All describe the set, or the first does, or a companion."""
    channels = "".join(f'<Channel ID="Channel:{c}" Name="dye {c}"/>' for c in range(3))
    data = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="c{c}.ome.tif">{key(c)}</UUID></TiffData>'
        for c in range(3)
    )
    body = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4"/></Instrument>'
        '<Image ID="Image:0" Name="cell"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" '
        'Type="uint16" SizeX="18" SizeY="16" SizeC="3" SizeZ="1" SizeT="1" PhysicalSizeX="0.5" '
        'PhysicalSizeXUnit="&#181;m" PhysicalSizeY="250" PhysicalSizeYUnit="nm">'
        f'{channels}{data}<Plane TheC="0" TheT="0" TheZ="0" PositionX="7"/></Pixels></Image></OME>'
    )
    folder.mkdir()
    keeper, number = ("c1.ome.tif", 1) if style == "first" else ("set.companion.ome", 9)
    if style == "companion":
        (folder / keeper).write_text(HEAD.format(key(9)) + body)
    for c, plane in enumerate(planes):
        short = f'<BinaryOnly MetadataFile="{keeper}" UUID="{key(number)}"/></OME>'
        xml = HEAD.format(key(c)) + (body if style == "all" or c == number else short)
        tifffile.imwrite(folder / f"c{c}.ome.tif", plane, description=xml, metadata=None, ome=False)


@pytest.mark.parametrize("style", ["all", "first", "companion"])
def test_a_set_of_files_is_one_image_that_keeps_its_description(tmp_path, planes, style):
    write_set(tmp_path / "in", planes, style)
    assert files.list_images(tmp_path / "in") == [tmp_path / "in/c0.ome.tif"]
    for source in "in", "in/c2.ome.tif":
        image = files.read(tmp_path / source)
        np.testing.assert_array_equal(image.pixels, planes)
    assert image.metadata.spacing == pytest.approx((0.00025, 0.0005))
    assert (image.metadata.axes, image.metadata.channels[2]) == ("CYX", "dye 2")
    assert files.write(tmp_path / "a.ome.tif", image, dtype=np.float32) == []
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), planes)
    found = described(tmp_path / "a.ome.tif")
    pixels = found.images[0].pixels
    assert (pixels.type.value, pixels.physical_size_x_unit.value) == ("float", "\xb5m")
    assert [channel.name for channel in pixels.channels] == ["dye 0", "dye 1", "dye 2"]
    assert (pixels.planes[0].position_x, found.instruments[0].objectives[0].lens_na) == (7, 1.4)
    assert found.uuid not in map(key, range(10))


def test_a_set_is_restored_once_and_its_missing_file_is_named(tmp_path, command, planes):
    write_set(tmp_path / "in", planes, "all")
    assert "1 written" in command(f"denoise in out {QUICK}")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["c0.ome.tif"]
    (tmp_path / "in/c1.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"lacks 1 of its files, such as c1\.ome\.tif"):
        files.read("in/c0.ome.tif")


def test_a_stranger_under_the_name_of_a_member_is_not_hidden(tmp_path, planes):
    write_set(tmp_path / "in", planes, "all")
    tifffile.imwrite(tmp_path / "in/c2.ome.tif", planes[0])
    assert [path.name for path in files.list_images(tmp_path / "in")] == [
        "c0.ome.tif",
        "c2.ome.tif",
    ]


@pytest.mark.parametrize("options", ["", "--channel-axis 0", "--image-axes 0 2"])
def test_channels_keep_their_names_and_their_axis(command, planes, options):
    names = ["DAPI", "GFP & <\xb5>", "Cy5"]
    entries = {"axes": "CYX", "Channel": {"Name": names}}
    tifffile.imwrite("a.ome.tif", planes, photometric="minisblack", metadata=entries)
    command(f"denoise a.ome.tif b.ome.tif --noise 5 {QUICK} {options}")
    assert [one.name for one in described("b.ome.tif").images[0].pixels.channels] == names
    np.testing.assert_allclose(tifffile.imread("b.ome.tif"), planes, atol=40)


def test_positions_stay_positions_with_their_own_sizes(command, planes):
    with tifffile.TiffWriter("a.ome.tif") as writer:
        for number in range(2):
            entries = {"axes": "ZYX", "Name": f"well {number}", "PhysicalSizeX": 1 + number}
            writer.write(planes[number : number + 2], metadata=entries)
    files.write("b.ome.tif", files.read("a.ome.tif"))
    files.write("c.ome.tif", files.read("a.ome.tif:1"))
    for name, numbers in ("b.ome.tif", [0, 1]), ("c.ome.tif", [1]):
        found = [(one.name, one.pixels.physical_size_x) for one in described(name).images]
        assert found == [(f"well {number}", 1 + number) for number in numbers]
        with tifffile.TiffFile(name) as file:
            for series, number in zip(file.series, numbers, strict=True):
                np.testing.assert_array_equal(series.asarray(), planes[number : number + 2])
    assert "one position" in command("denoise a.ome.tif d.ome.zarr", 1)


@pytest.mark.parametrize("planar", [False, True])
def test_colour_stays_colour(tmp_path, planes, planar):
    rgb = np.moveaxis(planes, 0, -1)
    tifffile.imwrite(tmp_path / "a.ome.tif", planes if planar else rgb, photometric="rgb")
    files.write(tmp_path / "b.ome.tif", files.read(tmp_path / "a.ome.tif"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.ome.tif"), rgb)
    assert described(tmp_path / "b.ome.tif").images[0].pixels.channels[0].samples_per_pixel == 3


def test_what_ome_cannot_hold_is_said(tmp_path, planes):
    image = files.Image(planes, metadata=files.Metadata(channels=("a", "b", "c"), axes="CYX"))
    assert "plain TIFF" in files.write(tmp_path / "a.ome.tif", image, dtype=np.int64)[0]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), planes)
    assert files.write(tmp_path / "a.npy", image) == ["NumPy cannot keep the names of the channels"]


def test_a_dicom_series_keeps_its_voxel(tmp_path, series, planes):
    files.write(tmp_path / "a.ome.tif", files.read(series(planes, [0, 3, 6])))
    pixels = described(tmp_path / "a.ome.tif").images[0].pixels
    sizes = pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x
    assert (pixels.size_z, *sizes) == pytest.approx((3, 3000, 500, 2000))
