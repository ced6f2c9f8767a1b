"""What a raw file says beside its pixels, and the mosaics of astronomers' colour cameras."""

import re
import struct
from pathlib import Path

import numpy as np
import pytest
import rawpy
import skimage.data
from astropy.io import fits

import mfoe
from benchmarks.raw import BAYER, BLACK, WHITE, expose, write_dng
from mfoe import files
from mfoe.camera import frames
from mfoe.camera.exposure import Exposure
from tests.cli.test_cameras import FULL, X_TRANS, developed

ROWS, COLUMNS = np.mgrid[:64, :72]
WALL = np.full((64, 72, 3), 0.5)


def opcodes(tag, *listed):
    parts = (struct.pack(">4I", code, 0x01030000, 0, len(body)) + body for code, body in listed)
    content = struct.pack(">I", len(listed)) + b"".join(parts)
    return tag, 7, len(content), content


def exposure(name):
    image = files.read(name)
    return Exposure.of(image.pixels, image.metadata.native["sensor"], (1, 1), WHITE - BLACK)


@pytest.mark.parametrize("pattern", [BAYER, X_TRANS])
@pytest.mark.parametrize("corner", [(0, 0), (12, 0), (6, 24)])
def test_a_margin_leaves_each_filter_its_colour(tmp_path, pattern, corner):
    levels = np.array([9000, 5000, 3000], np.uint16)
    mosaic = levels[np.tile(pattern, [540 // len(pattern)] * 2)]
    write_dng(tmp_path / "a.dng", mosaic, pattern, 6, [(50829, "I", 4, (*corner, 540, 540))])
    np.testing.assert_array_equal(
        files.read(tmp_path / "a.dng").pixels, levels[exposure(tmp_path / "a.dng").colours]
    )


def test_a_dngs_own_matrix_comes_before_libraws_table(tmp_path):
    known = [(271, "s", 0, "Canon"), (272, "s", 0, "Canon EOS 5D Mark II")]
    write_dng(path := tmp_path / "a.dng", expose(WALL * [1, 0.6, 0.8], 1e6, 0), more=known)
    shot = exposure(path)
    light = np.array([shot.light[shot.colours == c].mean() for c in range(3)])
    np.testing.assert_allclose(shot.developed(light), [0.5, 0.3, 0.4], atol=0.005)


@pytest.mark.parametrize("orientation", [1, 3, 6])
def test_a_black_pattern_and_its_rows_count_from_the_active_area(tmp_path, orientation):
    pattern, by_row = 100 + 10 * np.arange(16).reshape(4, 4), np.arange(62) % 7
    mosaic = 3000 + pattern[(ROWS - 2) % 4, (COLUMNS - 6) % 4] + np.pad(by_row, (2, 0))[:, None]
    more = [(50713, "H", 2, (4, 4)), (50714, "H", 16, pattern.ravel().tolist())]
    more += [(50716, "2i", 62, [part for one in by_row for part in (2 * one, 2)])]
    more += [(50829, "I", 4, (2, 6, 64, 72))]
    write_dng(tmp_path / "a.dng", mosaic.astype("u2"), BAYER, orientation, more)
    shot = exposure(tmp_path / "a.dng")
    found = shot.light * shot.white / shot.sensor.balance[shot.colours]
    np.testing.assert_allclose(found, 3000, atol=0.01)


@pytest.mark.parametrize("tag", [51009, 51022])
def test_a_gain_map_evens_a_wall_and_other_corrections_are_named(run, tag):
    def gain(down, across, colour):
        return 1 + (2 - colour / 2) * down * (1 + across) / 2

    def gain_map(top, left, plane, pitch, colour):
        fields = top, left, 64, 72, plane, 1, pitch, pitch, 3, 2, 0.5, 1, 0, 0, 1
        table = gain(*np.meshgrid([0, 0.5, 1], [0, 1], indexing="ij"), colour)
        return 9, struct.pack(">10I4dI", *fields) + table.astype(">f4").tobytes()

    maps = [gain_map(i, j, 0, 2, i + j) for i, j in np.ndindex(2, 2)]
    maps = maps if tag == 51009 else [gain_map(0, 0, c, 1, c) for c in range(3)]
    falloff = gain((ROWS + 0.5) / 64, (COLUMNS + 0.5) / 72, ROWS % 2 + COLUMNS % 2)
    mosaic = np.rint(BLACK + (expose(WALL, 1e5, 0) - np.float32(BLACK)) / falloff).astype("u2")
    mosaic[-16:, :16] = WHITE
    write_dng("a.dng", mosaic, orientation=3, more=[opcodes(tag, *maps, (1, bytes(68)))])
    assert "WarpRectilinear are not applied" in run(f"denoise a.dng a.tif {FULL}")
    assert np.abs(developed("a.tif")[:, :48] - 0.5).max() < 0.02
    assert developed("a.tif")[:12, -12:].min() > 0.98


@pytest.mark.parametrize("listed", [False, True])
def test_dead_pixels_are_not_measured(run, listed):
    mosaic = expose(WALL, 4000, 0)
    mosaic[9, 20] = mosaic[30:50, 41] = 0
    dead = (5, struct.pack(">9I", 0, 1, 1, 9, 20, 30, 41, 50, 42)) if listed else (4, bytes(8))
    write_dng("a.dng", mosaic, more=[opcodes(51008, dead), (50829, "I", 4, (2, 2, 64, 72))])
    run(f"denoise a.dng a.tif {FULL}")
    assert np.abs(developed("a.tif") - 0.5).max() < 0.05


def save_iiq(path, mosaic, black):
    """A compressed Phase One file, which spells out a quarter of each value."""
    rows = []
    for row in mosaic // 4:
        groups = ("0" * 12 + "".join(f"{v:016b}" for v in eight) for eight in row.reshape(-1, 8))
        bits = "".join(groups)
        bits = bits.ljust(-(-len(bits) // 32) * 32, "0")
        rows.append(np.array([int(bits[n : n + 32], 2) for n in range(0, len(bits), 32)], "<u4"))
    (height, width), data = mosaic.shape, np.array(rows)
    starts = (np.arange(height) * data[0].nbytes).astype("<u4")
    tags = {0x108: width, 0x109: height, 0x10C: width, 0x10D: height, 0x10E: 3, 0x21D: black}
    tags |= {0x21C: 512, 0x10F: 512 + starts.nbytes}
    start = b"IIII" + struct.pack("<4I", 0x52617743, 12, len(tags), 0)
    start += b"".join(struct.pack("<4I", tag, 4, 4, value) for tag, value in tags.items())
    Path(path).write_bytes(start.ljust(512, b"\0") + starts.tobytes() + data.tobytes() + bytes(64))


def test_a_compressed_phase_one_file_loses_its_black(tmp_path, rng):
    light = 4 * rng.integers(500, 9000, (64, 72))
    save_iiq(path := tmp_path / "a.iiq", 1024 + light, 1024)
    with rawpy.imread(str(path)) as file:
        np.testing.assert_array_equal(file.raw_image, 1024 + light)
    image = files.read(path)
    sensor = image.metadata.native["sensor"]
    np.testing.assert_array_equal(image.pixels - sensor.black.max(), light)
    assert sensor.white - sensor.black.max() == 0xFFFC - 1024


@pytest.mark.parametrize(("header", "shift"), [({"BAYERPAT": "RGGB"}, 1), ({}, 0)])
def test_a_fits_mosaic_stays_one_and_beats_its_places_denoised_apart(run, rng, header, shift):
    colours = skimage.data.astronaut()[70:134, 180:252] * [5, 10, 6]
    truth = 500 + colours[ROWS, COLUMNS, (ROWS + shift) % 2 + COLUMNS % 2]
    y = rng.normal(truth, 100)
    fits.writeto("a.fits", y, fits.Header(header))
    options = re.search("parameters: (.*)", run("denoise a.fits b.fits"))[1]
    apart = [
        np.mean((mfoe.solve(y[i::2, j::2], noise=100) - truth[i::2, j::2]) ** 2)
        for i, j in np.ndindex(2, 2)
    ]
    assert np.mean((fits.getdata("b.fits") - truth) ** 2) < 0.9 * np.mean(apart)
    run(f"denoise a.fits c.fits {options}")
    np.testing.assert_allclose(fits.getdata("c.fits"), fits.getdata("b.fits"), atol=3)
    assert "debayer it" in run("deblur a.fits d.fits", 1)


def test_no_grey_frame_is_taken_for_a_mosaic(rng):
    for number in range(30):
        frame = rng.poisson(10.0 ** (number % 3 - 1), ROWS.shape) + 30.0 * (ROWS % 2) * (number % 2)
        frame += 1e4 * (rng.random(ROWS.shape) < 0.002)
        assert not frames.shows_mosaic(frame)
    assert not any(frames.shows_mosaic(getattr(skimage.data, n)()) for n in ("camera", "text"))
