"""The files that are read when one is named."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mfoe.files import containers, formats, hdf5, mask_pages, ome


def parts(path: Path) -> set[Path]:
    """Return a file, a store or a folder, with all that it holds or refers to, however far."""
    found: set[Path] = set()
    waiting = [path]
    while waiting:
        one = waiting.pop()
        if one.exists() and one.resolve() not in found:
            found.add(one.resolve())
            with suppress(Exception):  # what is wrong with a file is told when it is read
                waiting.extend(_named_by(one))
    return found


def _named_by(path: Path) -> Iterator[Path]:
    kind = formats.of_existing(path)
    if kind is formats.BART:
        yield containers.bart_header(path)
    elif kind is formats.HDF5:
        yield from hdf5.linked_files(path)
    elif kind is formats.TIFF:
        yield from ome.set_of(path)
        yield from filter(None, [mask_pages.mask_file(path)])
    elif kind is None and path.is_dir():
        yield from (one for one in path.iterdir() if one.is_file() or formats.of_existing(one))
