"""What the writers share: small pieces, checked files, and folders that appear whole."""

import gzip
import io
import itertools
import math
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfoe._util.atomic import inherit

PIECE = 2**16  # values, which stay in the processor's cache


def pieces(shape: Sequence[int]) -> Iterator[tuple[Any, ...]]:
    """Yield indices that go through an array in C's order, without a copy of the whole."""
    axis = next((a for a in range(len(shape)) if math.prod(shape[a + 1 :]) <= PIECE), None)
    if axis is None:
        yield (...,)
        return
    step = PIECE // max(math.prod(shape[axis + 1 :]), 1)
    for leading in itertools.product(*map(range, shape[:axis])):
        for start in range(0, shape[axis], step):
            yield (*leading, slice(start, start + step))


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, for a folder or a file that replaces it on success."""
    new, old = (path.with_name(f".{secrets.token_hex(4)}.{path.name}") for _ in range(2))
    try:
        yield new
        inherit(path, new)
        if path.exists():
            path.rename(old)
        new.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for mark in ("zarr.json", ".zgroup") if new.is_dir() else ():
            (new / mark).unlink(missing_ok=True)  # first, to stop tasks that still write
        for leftover in new, old:
            if leftover.is_file() or leftover.is_symlink():
                leftover.unlink()
            shutil.rmtree(leftover, ignore_errors=True)


def packed_by_name(path: Path) -> Any:
    """Open a new file, through gzip if its name asks for that. The level is nibabel's."""
    return gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else open(path, "wb")


class CheckedFile(io.BufferedRandom):
    """A new file that hides its descriptor.

    Given one, NumPy writes through C's buffer, and misses a disk that fills up in the last piece.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path, "w+"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")
