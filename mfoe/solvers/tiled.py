"""The tiles or slices of a denoising, which need little memory and each stop on their own."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.solvers.problem import Problem

OVERLAP = 32  # leaves no more difference at a cut than the solver's tolerance leaves anywhere
# A solve holds about 25 images, so 0.4 GB for a colour tile of this side. Overlap adds 12%.
SIDE = 1100
LARGEST_WHOLE = 3_600_000  # pixels

Window = tuple[slice, ...]


def applies(problem: Problem) -> bool:
    """Tell whether a problem is large, and each pixel's data term is the plain square."""
    plain = problem.op is None and problem.misfit is None and problem.solver == "lbfgs"
    on_host = isinstance(problem.y, np.ndarray) and problem.ndim == 2
    return plain and on_host and math.prod(problem.y.shape[1:]) > LARGEST_WHOLE


def by_slices(problem: Problem) -> bool:
    """Tell whether it is the denoising of a volume whose slices the prior leaves apart."""
    plain = problem.op is None and problem.misfit is None and problem.solver == "lbfgs"
    return plain and problem.ndim == 3 and problem.shares == (1, 0, 0)


def parts(problem: Problem) -> list[tuple[Any, Any, Window]]:
    """Return the `windows` of an image, or the same for each slice of a volume."""
    if problem.ndim == 2:
        return list(windows(problem.y.shape[1:], SIDE, (OVERLAP,) * 2))
    whole = slice(None), slice(None)
    return [((z, *whole), (z, *whole), whole) for z in range(problem.y.shape[1])]


def windows(
    sides: Sequence[int], side: int, depths: Sequence[int]
) -> Iterator[tuple[Window, Window, Window]]:
    """Yield each tile's own part of an image, that with its overlap, and the one in the other."""

    def along(length: int, depth: int) -> Iterator[tuple[slice, slice, slice]]:
        edges = np.linspace(0, length, math.ceil(length / side) + 1).astype(int).tolist()
        for start, stop in itertools.pairwise(edges):
            first = max(start - depth, 0)
            read = slice(first, min(stop + depth, length))
            yield slice(start, stop), read, slice(start - first, stop - first)

    for axes in itertools.product(*map(along, sides, depths)):
        own, read, inner = zip(*axes, strict=True)
        yield own, read, inner


def summed(histories: Sequence[Host]) -> Host:
    """Return the history of the sum of the tiles' energies, in which overlaps count twice."""
    longest = max(map(len, histories))
    return np.asarray(np.sum([np.pad(h, (0, longest - len(h)), "edge") for h in histories], 0))
