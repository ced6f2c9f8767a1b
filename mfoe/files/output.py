"""A file whose every failed write is an error."""

import io
from pathlib import Path


class CheckedFile(io.BufferedRandom):
    """A new file that hides its descriptor.

    Given one, NumPy writes through C's buffer, and misses a disk that fills up in the last piece.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path, "w+"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")
