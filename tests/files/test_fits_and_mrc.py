import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from mfoe import files
from mfoe.napari import reader

QUICK = "--noise 50 --max-iter 3"


@pytest.fixture
def counts(rng):
    return rng.integers(40_000, 41_000, (3, 12, 16), np.uint16)


@pytest.mark.parametrize("name", ["b.fits", "b.fits.gz"])
def test_fits_keeps_its_header_and_its_unsigned_type(command, counts, name):
    unit = fits.PrimaryHDU(counts)
    unit.header.update(CRVAL1=250.4, OBJECT="M13", DATAMAX=41_000)
    unit.writeto("a.fits", checksum=True)
    command(f"denoise a.fits {name} {QUICK}")
    values, header = fits.getdata(name, header=True)
    assert values.dtype == np.uint16 and np.abs(values - 1.0 * counts).max() < 150
    assert (header["CRVAL1"], header["OBJECT"]) == (250.4, "M13")
    assert not {"CHECKSUM", "DATAMAX"} & set(header)
    assert "cannot keep the FITS header" in command(f"denoise a.fits b.tif {QUICK}")


def test_an_extension_keeps_both_headers_and_its_scaling_is_applied(command, rng):
    sky, primary = rng.uniform(0, 1, (8, 8)), fits.PrimaryHDU()
    primary.header["TELESCOP"] = "HST"
    science = fits.ImageHDU(sky.copy(), name="SCI")
    science.scale("int16", bscale=1e-4, bzero=0.5)
    fits.HDUList([primary, science, fits.CompImageHDU(np.eye(8, dtype="i2"), name="DQ")]).writeto(
        "a.fits"
    )
    assert "name one, as in FILE:SCI" in command("denoise a.fits b.fits", 1)
    np.testing.assert_array_equal(files.read("a.fits:2").pixels, np.eye(8))
    image = files.read("a.fits:sci")
    files.write("b.fits", image)
    np.testing.assert_array_equal(fits.getdata("b.fits", "DQ"), np.eye(8))
    assert fits.getval("b.fits", "TELESCOP") == "HST"
    np.testing.assert_allclose(fits.getdata("b.fits", "SCI"), sky, atol=1e-4)


def test_blank_pixels_stay_blank(command, counts):
    counts[:, :2] = 0
    unit = fits.PrimaryHDU(counts)
    unit.header["BLANK"] = -32768
    unit.writeto("a.fits")
    image = files.read("a.fits")
    assert image.metadata.padding == 0
    files.write("b.fits", image)
    assert files.read("b.fits").metadata.padding == 0
    files.write("c.fits", image, dtype=np.float32)
    np.testing.assert_array_equal(np.isnan(fits.getdata("c.fits")), counts == 0)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "f4"])
def test_any_unit_is_read_as_astropy_reads_it_by_a_name_in_any_case(tmp_path, rng, kind, dtype):
    values = rng.integers(1, 120, (2, 9, 8)).astype(dtype)
    units = [kind(one, fits.Header({"EXTNAME": f"ccd{n}"})) for n, one in enumerate(values)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path := tmp_path / "a.fits")
    for name in "ccd1", "CCD1", "2":
        found = files.read(path, name).pixels
        np.testing.assert_array_equal(found, fits.getdata(path, "ccd1"))
        assert found.dtype == dtype
    layers = reader.reader(str(path))(str(path))
    assert [options["name"].lower() for _, options, _ in layers] == ["a ccd0", "a ccd1"]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_the_tables_of_world_coordinates_come_along(command, counts, name):
    world, table = WCS(naxis=2), np.full((4, 4), 0.5, np.float32)
    world.cpdis1 = world.cpdis2 = DistortionLookupTable(table, (1, 1), (1, 1), (4, 4))
    units = world.to_fits()
    units[0].data = counts[0]
    units.writeto(name)
    command(f"denoise {name} b.fits {QUICK}")
    with fits.open("b.fits") as file:
        assert WCS(file[0].header, file).all_pix2world(5, 5, 0) == [6.5, 6.5]
    image = files.read(name)
    Path(name).unlink()
    assert "WCSDVARR" in files.write("c.fits", image)[0]


def test_three_planes_are_colours_unless_their_axis_is_named(tmp_path, counts):
    fits.writeto(path := tmp_path / "a.fits", counts)
    ((values, options, _),) = reader.reader(str(path))(str(path))
    assert options["rgb"] and np.array_equal(values, np.moveaxis(counts, 0, -1))
    fits.setval(path, "CTYPE3", value="FREQ")
    assert files.read(path).channel_axis is None
    for axis in 0, None:
        files.write(path, files.Image(counts, axis), force=True)
        assert files.read(path).channel_axis == axis


@pytest.mark.parametrize("mode", [3, 16, 101])
def test_a_mode_that_the_library_lacks_is_not_called_damaged(command, mode):
    with mrcfile.new("a.mrc", np.zeros((4, 4), "f4")) as file:
        file.header.mode = mode
    printed = command("denoise a.mrc b.mrc", 1)
    assert f"not supported (MRC's mode {mode}" in printed and "damaged" not in printed


def test_nor_is_a_compression_that_it_lacks(command):
    tifffile.imwrite("a.tif", np.eye(8, dtype="u1"))
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)  # ThunderScan
    printed = command("denoise a.tif b.tif", 1)
    assert "not supported" in printed and "damaged" not in printed


def test_a_map_keeps_its_headers_and_its_order_of_axes(command, counts):
    with mrcfile.new("a.map", counts.astype(np.float32)) as file:
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
        file.header.mx, file.header.my, file.header.mz, file.header.nystart = 10, 10, 10, -4
        file.header.cella, file.header.origin = (10, 20, 30), (1, 2, 3)
        file.set_extended_header(np.frombuffer(b"X,Y,Z".ljust(80), "V1"))
    assert "voxels: 0.2 x 0.1 x 0.3 nm" in command(f"denoise a.map b.map --volume {QUICK}")
    with mrcfile.open("a.map") as before, mrcfile.open("b.map") as after:
        for name in "mapc", "maps", "mx", "nystart", "cella", "origin", "ispg":
            assert after.header[name] == before.header[name]
        assert after.extended_header.tobytes() == before.extended_header.tobytes()
        assert after.header.dmax == after.data.max() != before.data.max()
    files.write("a.ome.tif", files.read("a.map"))
    files.write("c.mrc", files.read("a.ome.tif"))
    with mrcfile.open("c.mrc") as file:
        np.testing.assert_array_equal(file.data, counts.transpose(2, 0, 1))
        assert file.voxel_size.tolist() == pytest.approx((1, 2, 3))


def test_imods_bytes_have_no_sign_unless_it_says_so(tmp_path):
    mrcfile.new(path := tmp_path / "a.st", np.full((2, 4, 4), -56, np.int8)).close()
    for flags, expected in (0, 200), (1, -56):
        content = bytearray(path.read_bytes())
        struct.pack_into("<4si", content, 152, b"IMOD", flags)
        path.write_bytes(content)
        assert (files.read(path).pixels == expected).all()


@pytest.mark.parametrize("name", ["a.fits", "a.mrc"])
@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "float16", "float64", "complex128"])
def test_any_type_is_written_in_the_nearest(tmp_path, name, dtype):
    values = np.eye(5, dtype=dtype)
    notes = files.write(tmp_path / name, files.Image(values))
    found = files.read(tmp_path / name).pixels
    np.testing.assert_array_equal(found, values)
    assert bool(notes) == (found.dtype != dtype)


def test_cut_and_oversized_files_are_refused(command, counts):
    for name, before, after in [
        ("a.fits", b"    16", b"9" * 6),
        ("a.mrc", struct.pack("<3i", 16, 12, 3), struct.pack("<3i", 10**6, 10**6, 3)),
    ]:
        files.write(name, files.Image(counts.astype(np.float32)))
        content = Path(name).read_bytes()
        Path(name).write_bytes(content[: len(content) - 1000])
        assert "cut short" in command(f"denoise {name} b.tif", 1)
        Path(name).write_bytes(content.replace(before, after, 1).replace(b"    12", b"9" * 6))
        assert "GiB, which is more than" in command(f"denoise {name} b.tif", 1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("M13_blue_0001.fits", (1040, 1392)),
        ("EMD-3001.map", (25, 43, 73)),
        ("HAADFscan.mrc", (16, 16)),
    ],
)
def test_real_files_come_back_as_they_were(data, tmp_path, name, shape):
    image = files.read(source := data / "instruments" / name)
    assert image.pixels.shape == shape and not files.write(tmp_path / name, image)
    start = {".fits": 2880}.get(source.suffix, 1024)
    assert (tmp_path / name).read_bytes()[start:].rstrip(b"\0") == source.read_bytes()[
        start:
    ].rstrip(b"\0")
