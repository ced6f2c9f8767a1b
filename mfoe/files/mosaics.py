"""Siemens's mosaics: the slices of a volume, laid out as the tiles of one DICOM image."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require

COUNT = 0x0019, 0x0A, "SIEMENS MR HEADER"  # the private tag NumberOfImagesInMosaic


@dataclass(frozen=True)
class Mosaic:
    """A square of tiles, filled row by row."""

    count: int
    normal: tuple[float, ...] | None  #: along which the slices follow one another, if stated

    @property
    def side(self) -> int:
        """The number of tiles in a row."""
        return math.ceil(math.sqrt(self.count))

    def slices(self, picture: Host) -> Host:
        """Cut out the tiles that are filled."""
        rows, columns = (n // self.side for n in picture.shape)
        tiles = picture.reshape(self.side, rows, self.side, columns).swapaxes(1, 2)
        return tiles.reshape(-1, rows, columns)[: self.count]

    def picture(self, slices: Host) -> Host:
        """Lay the slices out again."""
        tiles = np.pad(slices, [(0, self.side**2 - self.count), (0, 0), (0, 0)])
        tiles = tiles.reshape(self.side, self.side, *slices.shape[1:]).swapaxes(1, 2)
        return tiles.reshape([self.side * n for n in slices.shape[1:]])


def is_mosaic(file: Any) -> bool:
    """Tell whether a data set calls itself a mosaic."""
    return "MOSAIC" in (file.get("ImageType") or ())


def of(file: Any) -> Mosaic | None:
    """Return the layout of a mosaic, unless its private tags were removed."""
    if not is_mosaic(file):
        return None
    csa = require("nibabel.nicom.csareader", "io")
    header = csa.get_csa_header(file)
    count, normal = (
        (csa.get_n_mosaic(header), csa.get_slice_normal(header)) if header else (0, None)
    )
    if not count:
        try:
            count = file.get_private_item(*COUNT).value
        except KeyError:
            return None
    # Without its type, as in an implicit transfer syntax, a private tag comes as bytes.
    count = int.from_bytes(count, "little") if isinstance(count, bytes) else int(count or 0)
    mosaic = Mosaic(count, None if normal is None else tuple(normal))
    return mosaic if count and file.Rows % mosaic.side == file.Columns % mosaic.side == 0 else None
