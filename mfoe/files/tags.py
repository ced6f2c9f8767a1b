"""A TIFF's own tags, such as a GeoTIFF's place, which a result takes over as they are."""

import re
from typing import Any

import numpy as np

from mfoe._util.extras import require

Tag = tuple[int, int, int, Any, bool]  # as tifffile's extratags

GEO = {33550, 33922, 34264, 34735, 50844}  # scale, tie points, matrix, keys and RPC
DOUBLE = 12  # the last of the types that every TIFF can hold, and that are no places
DESCRIPTION, SOFTWARE, GDAL = 270, 305, 42112
#: Those that say how the pixels are stored, or that the writer makes from `Metadata`.
REMADE = {254, 255, 256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 282, 283, 284, 292, 293}
REMADE |= {296, 297, 317, 320, 322, 323, 324, 325, 330, 332, 338, 339, 347, 529, 530, 531, 532}
REMADE |= {*range(512, 522), 32997, 32998, 34675, 42113, 50838, 50839}
EXTREMES = {280, 281, 340, 341}
#: Those that hold places in the file: Exif, GPS, and some microscopes' own.
POINTERS = {288, 289, 400, 34665, 34853, 40965, 33471, 33560, 33628, 33629, 33630, 33631, 34412}
POINTERS |= {51123}


def of(file: Any, series: Any) -> tuple[list[Tag], tuple[str, ...]]:
    """Return the first page's tags to keep, and the names of those to drop."""
    tifffile, page, kept, lost = require("tifffile", "io"), series.keyframe, [], []
    layouts = page.shaped_description, page.imagej_description, file.ome_metadata
    # Under the tags of a maker's own dialect, a result would be misread.
    foreign = series.kind not in ("generic", "uniform", "shaped", "imagej", "ome")
    if not file.is_ome and len(series.pages) > 1 and (second := series.pages[1]) is not None:
        later = (tag for tag in second.aspage().tags if tag.code not in REMADE | {SOFTWARE})
        if own := [one.name for one in later if str(one.value) != str(page.tags.valueof(one.code))]:
            lost.append(f"the later pages' own {' and '.join(own)}")
    for tag in page.tags:
        if tag.code in REMADE or (tag.code == DESCRIPTION and tag.value in layouts):
            continue
        unfit = tag.code in EXTREMES | POINTERS | tifffile.TIFF.TAG_FILTERED
        if foreign or unfit or tag.dtype > DOUBLE:
            lost.append(tag.name)
            continue
        content, count = tag.astuple()[3], tag.count
        if tag.code == GDAL and (stale := re.findall(rb'name="(STATISTICS_\w+)"', content)):
            content = re.sub(rb'<Item name="STATISTICS_[^<]*</Item>', b"", content)
            lost += [name.decode() for name in dict.fromkeys(stale)]
        elif (unit := tag.dataformat[-1]) not in "sB":
            content = np.frombuffer(content, file.byteorder + unit).tolist()
        kept.append((tag.code, int(tag.dtype), count, content, True))
    return kept, tuple(lost)


def is_on_a_map(tags: list[Tag]) -> bool:
    """Tell whether they give the image a place."""
    return any(tag[0] in GEO for tag in tags)


def as_options(tags: list[Tag], described: bool) -> dict[str, Any]:
    """Return tifffile's keywords. A file's first description is the one that programs show."""
    first = None if described else next((tag for tag in tags if tag[0] == DESCRIPTION), None)
    options: dict[str, Any] = {"extratags": [tag for tag in tags if tag is not first]}
    if any(tag[0] == SOFTWARE for tag in tags):
        options["software"] = False
    return options | ({"description": first[3].rstrip(b"\0")} if first else {})
