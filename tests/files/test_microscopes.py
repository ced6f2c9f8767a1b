import tracemalloc
import typing
from pathlib import Path

import liffile
import nd2
import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
from pylibCZIrw import czi

from mfoe import files, microscopy
from mfoe.cli.parser import build_parser
from mfoe.files.nikon import MODES
from mfoe.operators import microscope_psf
from tests.files.microscopes import CONFOCAL, StandIn, save_lif

QUICK = "--noise 5 --max-iter 2"


def save_czi(path, *scenes):
    """Each scene is (times, channels, slices, rows, columns), with any colours last."""
    with czi.create_czi(str(path)) as file:
        for number, scene in enumerate(scenes):
            for index in np.ndindex(scene.shape[:3]):
                plane = scene[index][..., ::-1].copy() if scene.ndim == 6 else scene[index]
                file.write(
                    plane, (100 * number, 0), dict(zip("TCZ", index, strict=True)), scene=number
                )
        names = dict(enumerate(["DAPI", "GFP"][: scenes[0].shape[1]]))
        file.write_metadata(channel_names=names, scale_x=1e-7, scale_y=2e-7, scale_z=5e-7)


def task_of(line):
    args = build_parser().parse_args(line.split())
    return args.reader(args)(args.input)


def test_czi_is_lazy_and_its_result_is_ome_to_other_readers(command, rng):
    stack = rng.integers(900, 1000, (2, 2, 3, 12, 16), np.uint16)
    save_czi("a.czi", stack)
    image = files.read("a.czi")
    assert hasattr(image.pixels, "dask") and image.metadata.axes == "TCZYX"
    np.testing.assert_array_equal(image.pixels, stack)
    command(f"denoise a.czi b.tif {QUICK}")
    found = ome_types.from_tiff("b.tif").images[0].pixels
    assert (found.size_t, found.size_c, found.size_z, found.size_y) == (2, 2, 3, 12)
    assert (found.physical_size_z, found.physical_size_y, found.physical_size_x) == (0.5, 0.2, 0.1)
    assert [channel.name for channel in found.channels] == ["DAPI", "GFP"]
    assert np.abs(tifffile.imread("b.tif") - 1.0 * stack).max() < 20
    files.write("b.zarr", image)
    found = ngff_zarr.from_ngff_zarr("b.zarr").images[0]
    assert "".join(found.dims) == "tczyx" and found.scale["z"] == 0.5


def test_like_scenes_are_positions_and_colours_are_red_first(tmp_path, rng):
    scenes = rng.integers(0, 255, (2, 1, 1, 1, 6, 8, 3), np.uint8)
    save_czi(tmp_path / "a.czi", *scenes)
    image = files.read(tmp_path / "a.czi")
    assert (image.metadata.axes, image.channel_axis) == ("RYXS", -1)
    np.testing.assert_array_equal(image.pixels, np.squeeze(scenes))
    np.testing.assert_array_equal(files.read(tmp_path / "a.czi", "1").pixels, np.squeeze(scenes[1]))


def test_unlike_scenes_are_named_or_go_to_a_folder(command, rng):
    stack, section = (rng.integers(0, 255, s, np.uint8) for s in [(9, 2, 3, 16), (2, 12, 16)])
    save_lif("a.lif", xzy=("YCZX", stack), xz=("CZX", section))
    np.testing.assert_array_equal(files.read("a.lif:xzy").pixels, stack.transpose(1, 2, 0, 3))
    np.testing.assert_array_equal(files.read("a.lif:xz").planes[:, 0], section)
    assert "as in FILE:xzy, or restore them all into a folder" in command("denoise a.lif b.tif", 1)
    assert "has no scene 'xy'" in command("denoise a.lif:xy b.tif", 1)
    assert "2 written" in command(f"denoise a.lif out {QUICK}")
    found = ome_types.from_tiff("out/a_xz.ome.tif").images[0].pixels
    assert (found.size_c, found.size_z, found.size_y, found.size_x) == (2, 12, 1, 16)
    assert (found.physical_size_z, found.physical_size_x) == pytest.approx((0.5, 0.1))
    assert files.read("out/a_xz.ome.tif").planes.shape == (2, 1, 12, 16)


def test_each_channel_is_deconvolved_by_the_optics_in_the_file(command, rng):
    stack = rng.integers(50, 60, (4, 3, 12, 12), np.uint8)
    z, y, x = np.ogrid[-2:2, -6:6, -6:6]
    stack += np.uint8(145 * np.exp(-(z**2) - y**2 / 2 - x**2 / 6))[:, None]
    save_lif("a.lif", CONFOCAL, cells=("ZCYX", stack))
    files.write("a.ome.tif", files.read("a.lif"))
    lens = {"na": 1.3, "index": 1.46, "slices": 4}
    green = microscope_psf((500, 200, 100), **lens, wavelength=520, excitation=488, pinhole=1)
    red = microscope_psf((500, 200, 100), **lens, wavelength=650, excitation=552, pinhole=0.8)
    for name in "a.lif", "a.ome.tif":
        ops = [task_of(f"deblur {name} b.tif").problem((c,))[1] for c in range(3)]
        np.testing.assert_allclose(ops[0].psf, green, atol=1e-7)
        np.testing.assert_allclose(ops[1].psf, red, atol=1e-7)
        assert ops[2] is None
    printed = command("deblur a.lif b.tif --noise 3 --max-iter 8 --dtype float32")
    assert "--wavelength 650.0" in printed and "so it is only denoised" in printed
    peaks = tifffile.imread("b.tif")[:, 2, 6, 6]
    assert peaks[:2].min() > 215 and peaks[2] < 205
    written = ome_types.from_tiff("b.tif")
    assert written.instruments[0].objectives[0].lens_na == 1.3
    assert written.images[0].pixels.channels[1].emission_wavelength == 650


def test_a_single_plane_gets_the_section_through_the_focus(command, rng):
    save_lif("a.lif", xy=("YX", rng.integers(0, 9, (9, 9), np.uint8)))
    assert "does not state its optics" in command("deblur a.lif b.tif", 1)
    save_lif("b.lif", xz=("ZX", rng.integers(0, 9, (9, 9), np.uint8)))
    optics = {"na": 1.2, "index": 1.33, "wavelength": 500}
    options = " ".join(f"--{name} {value}" for name, value in optics.items())
    for name, spacing, axis, slices in ("a", (500, 200, 100), 0, 1), ("b", (500, 100, 100), 1, 9):
        whole = microscope_psf(spacing, **optics, slices=slices)
        section = whole.take(whole.shape[axis] // 2, axis)
        found = task_of(f"deblur {name}.lif b.tif {options}").op.psf
        np.testing.assert_allclose(found, section / section.sum(), atol=1e-8)


def test_cut_and_oversized_files_are_refused_when_they_are_opened(command, rng):
    stack = rng.integers(0, 255, (1, 1, 8, 64, 64), np.uint8)
    save_czi("a.czi", stack)
    save_lif("a.lif", cells=("ZYX", stack[0, 0]))
    huge = (
        Path("a.lif")
        .read_bytes()
        .replace(*(n.encode("utf-16-le") for n in ('ts="8" Origin="0"', 'ts="9" Origin="0"')))
    )
    Path("b.lif").write_bytes(huge)
    for path in map(Path, ["a.czi", "a.lif"]):
        path.write_bytes(path.read_bytes()[:20000])
    for name in "a.czi", "a.lif", "b.lif":
        with pytest.raises(ValueError, match="cut short"):
            files.read(name)
        assert "cut short" in command(f"denoise {name} folder/", 1)


def test_real_files_have_their_axes_sizes_and_optics(data):
    image = files.read(path := data / "instruments/cluster.nd2")
    np.testing.assert_array_equal(image.pixels, nd2.imread(path).swapaxes(1, 2))
    metadata = image.metadata
    assert (metadata.axes, image.pixels.shape) == ("TCZYX", (3, 2, 10, 31, 38))
    assert (metadata.slice_spacing, *metadata.spacing) == pytest.approx(
        [5e-4, 168e-6, 168e-6], 2e-3
    )
    assert (metadata.optics[1].wavelength, metadata.optics[1].mode) == (700, "confocal")
    image = files.read(data / "instruments/CD_s_1_t_3_c_2_z_5.czi")
    assert (image.metadata.axes, image.pixels.shape) == ("TCZYX", (3, 2, 5, 170, 240))
    assert [(one.na, one.wavelength) for one in image.metadata.optics] == [(1.2, 568), (1.2, 517)]
    image = files.read(data / "instruments/testdata_2channel_xz.lif", "xzt")
    assert (image.planes.shape, image.metadata.channels) == (
        (20, 2, 1, 128, 128),
        ("FITC", "TRITC"),
    )


def test_a_file_too_large_for_memory_goes_through_in_pieces(command, rng, monkeypatch):
    stack = rng.integers(100, 200, (3, 2, 16, 16), np.uint8)
    save_lif("a.lif", CONFOCAL, film=("CTYX", stack))
    line = "deblur a.lif {} --noise 20 --lam 1 --max-iter 3 --dtype float32"
    command(line.format("whole.tif"))
    monkeypatch.setattr("mfoe.tasks.inputs.BYTES_A_VALUE", 2**60)
    command(line.format("lazy.zarr"))
    whole, lazy = files.read("whole.tif"), files.read("lazy.zarr")
    assert lazy.metadata.axes == whole.metadata.axes == "TCYX"
    np.testing.assert_allclose(lazy.pixels, whole.pixels, atol=0.5)


def test_a_subset_of_a_czi_need_not_count_from_zero_or_be_full(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for z, c, dtype in (3, 1, "u1"), (3, 2, "u2"), (4, 1, "u1"):
            file.write(np.full((4, 5), 10 * z + c, dtype), plane={"Z": z, "C": c, "T": 5})
    image = files.read(tmp_path / "a.czi")
    np.testing.assert_array_equal(image.pixels[..., 3, 4], [[31, 41], [32, np.nan]])
    assert "1 of 4 planes was never taken" in image.metadata.notes[0]


def test_a_czis_scenes_may_skip_and_its_tiles_need_not_fill_their_box(tmp_path, rng):
    tile, right = rng.integers(0, 3, (6, 8), np.uint16), np.full((2, 12, 15), np.nan)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, corners in enumerate([[(0, 0), (6, 7)], [(0, 0), (0, 7), (6, 0), (6, 7)]]):
            for top, left in corners:
                file.write(tile, (100 * scene + left - 20, top), scene=2 * scene)
                right[scene, top : top + 6, left : left + 8] = tile
    np.testing.assert_array_equal(files.read(tmp_path / "a.czi").pixels, right)
    assert files.read(tmp_path / "a.czi", "1").pixels.dtype == np.uint16


@pytest.fixture
def nikon(tmp_path, monkeypatch):
    def read(frames=None, **options):
        frames = np.ones((3, 4, 5), np.uint16) if frames is None else frames
        monkeypatch.setattr("nd2.ND2File", lambda path: StandIn(frames, **options))
        (tmp_path / "a.nd2").touch()
        return files.read(tmp_path / "a.nd2")

    return read


def test_an_nd2_has_red_first_and_nan_for_frames_that_it_lacks(nikon, rng):
    frames = rng.integers(0, 255, (4, 6, 8, 3), np.uint8)
    np.testing.assert_array_equal(nikon(frames).pixels, frames[..., ::-1])
    found = np.asarray(nikon(frames, taken=[0, 2]).pixels)
    np.testing.assert_array_equal(found[::2], frames[::2, ..., ::-1])
    assert np.isnan(found[1::2]).all()


def test_a_legacy_nd2_has_its_calibration(nikon):
    metadata = nikon(legacy=True).metadata
    assert (metadata.slice_spacing, *metadata.spacing) == pytest.approx((5e-4, 1e-4, 1e-4))


def test_nikons_finer_microscopes_get_no_ordinary_psf(nikon):
    assert set(MODES) <= set(typing.get_args(nd2.structures.ModalityFlags))
    usual = ["fluorescence", "laserScanConfocal"]
    assert microscopy.why_no_psf(nikon(flags=usual).metadata.optics[0]) is None
    for flag in "sora", "liveSR", "VCS", "iSIM":
        assert "cannot compute" in microscopy.why_no_psf(
            nikon(flags=[*usual, flag]).metadata.optics[0]
        )
    assert nikon(flags=usual, text="Nikon AX NSPARC").metadata.optics[0].mode == "NSPARC"


def test_a_wide_pinhole_is_open_and_stays_so_in_ome(nikon, tmp_path):
    image = nikon(flags=["laserScanConfocal"], pinhole=600)
    files.write(tmp_path / "a.tif", image)
    for one in image, files.read(tmp_path / "a.tif"):
        optics, assumed = microscopy.with_defaults(one.metadata.optics[0])
        assert (optics.pinhole, assumed) == (10, None)


def test_one_odd_image_leaves_a_projects_others_readable(command, rng):
    plane = rng.integers(0, 255, (2, 8, 8), np.uint8)
    save_lif("a.lif", odd=("CYX", plane), plain=("CYX", plane))
    before, after = (f'Resolution="{bits}"'.encode("utf-16-le") for bits in (8, 9))
    Path("a.lif").write_bytes(Path("a.lif").read_bytes().replace(before, after, 1))
    np.testing.assert_array_equal(files.read("a.lif:plain").pixels, plane)
    printed = command(f"denoise a.lif out {QUICK}", 1)
    assert "1 written" in printed and "not supported" in printed and "damaged" not in printed


@pytest.mark.parametrize("tags", [(1, 2, 3), (3, 2, 1)])
def test_a_colour_scan_is_read_a_plane_at_a_time(tmp_path, rng, monkeypatch, tags):
    stored = rng.integers(0, 255, (64, 128, 128, 3), np.uint8)
    save_lif(path := tmp_path / "a.lif", tags=tags, scan=("TYXS", stored))
    monkeypatch.setattr("mfoe.files.scenes.CHUNK", 1)
    pixels = files.read(path).pixels
    np.testing.assert_array_equal(pixels, liffile.imread(path))
    tracemalloc.start()
    np.asarray(pixels[5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes / 4


def test_a_real_nd2_that_lacks_a_frame_has_nan_there(data, tmp_path):
    content = (data / "instruments/cluster.nd2").read_bytes()
    (tmp_path / "a.nd2").write_bytes(content.replace(b"ImageDataSeq|29!", b"OtherDataSeq|29!"))
    empty = np.isnan(np.asarray(files.read(tmp_path / "a.nd2").pixels))
    assert empty[2, :, 9].all() and empty.mean() == 1 / 30
