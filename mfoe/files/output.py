"""What the writers share: a file whose every failed write is an error, and small pieces."""

import io
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

PIECE = 2**20  # values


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


class CheckedFile(io.BufferedRandom):
    """A new file that hides its descriptor.

    Given one, NumPy writes through C's buffer, and misses a disk that fills up in the last piece.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path, "w+"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")
