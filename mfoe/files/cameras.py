"""Cameras' raw files, through rawpy: the mosaic as it was measured, and how to develop it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import dng
from mfoe.files.checks import Refusal, check_size
from mfoe.files.image import Image, Metadata, upright

NAME = "camera raw"
ENDINGS = (
    *(".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw"),
    *(".3fr", ".iiq"),
)
XYZ_FROM_SRGB = np.array(
    [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
)
EXIF_ORIENTATIONS = 1, 2, 4, 3, 5, 8, 6, 7  # by LibRaw's code


@dataclass(frozen=True, eq=False)
class Sensor:
    """What a mosaic's numbers mean. The patterns repeat from its first pixel."""

    colours: Host  #: a square pattern of 0, 1 and 2, for red, green and blue
    black: Host  #: a pattern of any shape, up to the mosaic's: the values without light
    white: float  #: the value at which the sensor saturates
    balance: Host  #: the three gains that make grey neutral; the least is 1
    matrix: Host  #: from balanced values to linear sRGB
    shading: Host | None = None  #: for each pixel, the gain that undoes the lens's falloff
    dead: Host | None = None  #: marks the pixels that measure nothing


def read(path: Path, variable: str | None) -> Image:
    """Read the upright mosaic. Its `Sensor` is ``native["sensor"]``."""
    rawpy = require("rawpy", "instruments")
    with rawpy.RawPy() as file:
        try:
            file.open_file(str(path))
            check_size((file.sizes.raw_height, file.sizes.raw_width), 2)
            file.unpack()
        except rawpy.LibRawTooBigError:
            raise Refusal("declares more pixels than any camera has; copy it again") from None
        except rawpy.LibRawFileUnsupportedError:
            raise Refusal(
                "is cut short, or from a camera that LibRaw does not know; copy it again, upgrade "
                "rawpy, or convert it to DNG"
            ) from None
        sizes = file.sizes
        flat = file.raw_type == rawpy.RawType.Flat and sizes.pixel_aspect == 1
        if not flat or file.num_colors != 3 or file.color_desc != b"RGBG":
            raise Refusal(
                "is no mosaic of red, green and blue; develop it elsewhere, to a 16-bit TIFF"
            )
        top, left = sizes.top_margin, sizes.left_margin
        visible = np.s_[top : top + sizes.height, left : left + sizes.width]
        mosaic, period = np.array(file.raw_image[visible]), len(file.raw_pattern)
        # rawpy's own pattern is that of the margin, where X-Trans has none.
        cell = [[file.raw_color(top + i, left + j) for j in range(period)] for i in range(period)]
        filters = tiled(np.array(cell, np.uint8), mosaic.shape)
        colours = np.where(filters == 3, np.uint8(1), filters)
        is_dng = path.suffix.lower() == ".dng"
        stated = dng.corrections(path, file.raw_image, visible, colours) if is_dng else None
        stated = stated or dng.SensorCorrections()
        balance, matrix, notes = _colour(file, is_dng)
        # Some cameras saturate a little below the level of their model, and say so.
        own = file.camera_white_level_per_channel or ()
        white = min([file.white_level, *(one for one in own if one > 0.75 * file.white_level)])
        levels = np.array(file.black_level_per_channel, np.float32)
        if path.suffix.lower() == ".iiq":
            mosaic, white, levels = _corrected(file, colours), white - levels.max(), 0 * levels

    def turned(values: Host | None) -> Any:
        orientation = EXIF_ORIENTATIONS[sizes.flip]
        return None if values is None else upright(Image(values), orientation).pixels

    black = (
        levels[turned(filters)[:period, :period]] if stated.black is None else turned(stated.black)
    )
    pattern = turned(colours)[:period, :period].copy()
    maps = turned(stated.shading), turned(stated.dead)
    sensor = Sensor(pattern, black, white, balance, matrix, *maps)
    metadata = Metadata(NAME, native={"sensor": sensor}, notes=notes + stated.notes)
    return Image(turned(mosaic), None, None, 65535.0, None, metadata)


def tiled(pattern: Host, shape: tuple[int, ...]) -> Host:
    """Repeat a pattern over a mosaic."""
    repeats = [-(-side // step) for side, step in zip(shape, pattern.shape, strict=True)]
    return np.tile(pattern, repeats)[: shape[0], : shape[1]]


def _corrected(file: Any, colours: Host) -> Host:
    """Return a Phase One mosaic less its black, which LibRaw takes off only as it develops it."""
    rawpy = require("rawpy", "instruments")
    picture = file.postprocess(
        demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR,  # which keeps the measured values
        output_color=rawpy.ColorSpace.raw,
        output_bps=16,
        gamma=(1, 1),
        no_auto_scale=True,
        no_auto_bright=True,
        user_flip=0,
    )
    return np.take_along_axis(picture, colours[..., None], -1)[..., 0]


def _colour(file: Any, is_dng: bool = False) -> tuple[Host, Host, tuple[str, ...]]:
    notes, balance = [], np.array(file.camera_whitebalance[:3])
    if balance.min() <= 0:
        balance = np.array(file.daylight_whitebalance[:3])
        balance = balance if balance.min() > 0 else np.ones(3)
        notes.append("the camera recorded no white balance, so that of daylight is used")
    matrix = np.array(file.color_matrix[:, :3], float)
    camera_from_xyz = np.array(file.rgb_xyz_matrix[:3], float)
    if camera_from_xyz.any() and not (is_dng and matrix.any()):  # a DNG's own comes first
        camera_from_srgb = camera_from_xyz @ XYZ_FROM_SRGB
        matrix = np.linalg.inv(camera_from_srgb / camera_from_srgb.sum(axis=1, keepdims=True))
    elif not matrix.any():
        matrix = np.eye(3)
        notes.append("LibRaw has no colour matrix for this camera, so the colours are its own")
    return balance / balance.min(), matrix, tuple(notes)
