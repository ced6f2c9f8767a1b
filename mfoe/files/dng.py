"""What a DNG says of its mosaic and LibRaw passes over: black patterns, shading and dead pixels."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require

CFA = 32803
BLACK_SIDES, BLACK, BLACK_BY_COLUMN, BLACK_BY_ROW, ACTIVE_AREA = 50713, 50714, 50715, 50716, 50829
#: Applied to the stored values, to the active area's linear values, and after demosaicing.
OPCODE_LISTS = 51008, 51009, 51022
DEAD_VALUE, DEAD_LIST, GAIN_MAP = 4, 5, 9
NAMES = {
    **{1: "WarpRectilinear", 2: "WarpFisheye", 3: "FixVignetteRadial", 6: "TrimBounds"},
    **{7: "MapTable", 8: "MapPolynomial", 9: "GainMap", 10: "DeltaPerRow", 11: "DeltaPerColumn"},
    **{12: "ScalePerRow", 13: "ScalePerColumn", 14: "WarpRectilinear2"},
}


@dataclass(frozen=True, eq=False)
class SensorCorrections:
    """Each is shaped like the visible mosaic, or is None."""

    black: Host | None = None
    shading: Host | None = None  #: the gains that undo the lens's falloff
    dead: Host | None = None
    notes: tuple[str, ...] = ()


def corrections(
    path: Path, stored: Host, visible: tuple[slice, slice], colours: Host
) -> SensorCorrections:
    """Read the tags of the mosaic `stored`, whose visible part has these `colours`."""
    with require("tifffile", "io").TiffFile(path) as file:
        pages = [page for first in file.pages for page in (first, *(first.pages or ()))]
        mosaics = [page for page in pages if page.photometric == CFA]
        page = max(mosaics, key=lambda page: page.size)
        tags = {
            code: _numbers(page.tags.get(code)) for code in range(BLACK_SIDES, BLACK_BY_ROW + 1)
        }
        top, left, bottom, right = page.tags.valueof(ACTIVE_AREA, (0, 0, *page.shape))
        lists = [page.tags.valueof(code, b"") for code in OPCODE_LISTS]
    # LibRaw may start a pixel inside the active area, from whose corner the tags count.
    rows = np.arange(visible[0].start, visible[0].stop) - top
    columns = np.arange(visible[1].start, visible[1].stop) - left
    dead, shading, skipped = None, None, []
    for stage, content in enumerate(lists):
        for code, body in _opcodes(content):
            if stage == 0 and code in (DEAD_VALUE, DEAD_LIST):
                marks = _dead(code, body, stored)[visible]
                dead = marks if dead is None else dead | marks
            elif stage > 0 and code == GAIN_MAP:
                shading = np.ones(colours.shape, np.float32) if shading is None else shading
                planes = colours if stage == 2 else np.zeros_like(colours)
                _shade(shading, body, rows, columns, (bottom - top, right - left), planes)
            else:
                skipped.append(NAMES.get(code, f"number {code}"))
    note = f"the DNG's corrections {', '.join(dict.fromkeys(skipped))} are not applied"
    return SensorCorrections(_black(tags, rows, columns), shading, dead, (note,) * bool(skipped))


def _numbers(tag: Any) -> Host | None:
    if tag is None:
        return None
    # tifffile gives long lists of fractions in part only.
    kind = {3: "u2", 4: "u4", 5: "u4", 10: "i4"}[tag.dtype]
    values = np.frombuffer(tag.astuple()[3], tag.parent.byteorder + kind).astype(np.float32)
    return values[::2] / values[1::2] if tag.dtype in (5, 10) else values


def _black(tags: dict[int, Any], rows: Host, columns: Host) -> Host | None:
    pattern, sides = tags[BLACK], tags[BLACK_SIDES]
    if pattern is None:
        return None
    pattern = pattern.reshape((1, 1) if sides is None else sides.astype(int))
    black = pattern[rows % pattern.shape[0]][:, columns % pattern.shape[1]]
    if tags[BLACK_BY_ROW] is not None:
        black += tags[BLACK_BY_ROW].take(rows, mode="clip")[:, None]
    if tags[BLACK_BY_COLUMN] is not None:
        black += tags[BLACK_BY_COLUMN].take(columns, mode="clip")
    return np.asarray(black)


def _opcodes(content: bytes) -> Iterator[tuple[int, bytes]]:
    at = 4
    for _ in range(int.from_bytes(content[:4])):
        code, _, _, size = struct.unpack_from(">4I", content, at)
        yield code, content[at + 16 : at + 16 + size]
        at += 16 + size


def _dead(code: int, body: bytes, stored: Host) -> Host:
    numbers = np.frombuffer(body, ">i4")
    if code == DEAD_VALUE:
        return np.asarray(stored == numbers[0])
    marks = np.zeros(stored.shape, bool)
    points, boxes = np.split(numbers[3:], [2 * numbers[1]])
    for row, column in points.reshape(-1, 2):
        marks[row : row + 1, column : column + 1] = True
    for top, left, bottom, right in boxes.reshape(-1, 4):
        marks[top:bottom, left:right] = True
    return marks


def _shade(
    gains: Host, body: bytes, rows: Host, columns: Host, sides: tuple[int, int], planes: Host
) -> None:
    """Multiply by a GainMap, whose points are interpolated linearly over the unit square."""
    fields = struct.unpack_from(">4i6I4dI", body)
    starts, stops, (first, count) = fields[0:2], fields[2:4], fields[4:6]
    pitches, points, steps, origins = (fields[at : at + 2] for at in (6, 8, 10, 12))
    table = np.frombuffer(body, ">f4", offset=76).reshape(*points, fields[14])
    chosen, weights = [], []
    for axis, at in enumerate((rows, columns)):
        stop = stops[axis] if stops[axis] > starts[axis] else sides[axis]  # empty means all
        inside = (at >= starts[axis]) & (at < stop) & ((at - starts[axis]) % pitches[axis] == 0)
        place = ((at[inside] + 0.5) / sides[axis] - origins[axis]) / (steps[axis] or 1)
        distance = place.clip(0, points[axis] - 1)[:, None] - np.arange(points[axis])
        chosen.append(inside)
        weights.append(np.maximum(1 - np.abs(distance), 0).astype(np.float32))
    area = np.ix_(*chosen)
    for plane in range(count):
        gain = weights[0] @ table[..., min(plane, table.shape[2] - 1)] @ weights[1].T
        gains[area] *= np.where(planes[area] == first + plane, gain, 1)
