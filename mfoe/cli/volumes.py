"""``--volume``: what the commands ask of a stack, and what they say of it."""

import numpy as np

from mfoe.cli import console
from mfoe.tasks.volumes import NANOMETRES, as_volume, letters, slice_axis, voxel

__all__ = [
    "HINT",
    "NANOMETRES",
    "as_volume",
    "check_order",
    "in_words",
    "letters",
    "slice_axis",
    "voxel",
]

HINT = (
    "the slices are solved one by one; if they are a volume or a video, --volume lets them help "
    "one another"
)


def in_words(lengths: tuple[float, ...]) -> str:
    """Spell the sides of a voxel, which are given in nm."""
    unit, size = ("mm", NANOMETRES) if min(lengths) >= NANOMETRES / 100 else ("nm", 1)
    return f"{' x '.join(f'{side / size:.4g}' for side in lengths)} {unit}"


def check_order(
    given: tuple[float, ...] | None, own: tuple[float, ...] | None, source: str
) -> None:
    """Catch a ``--spacing`` that is written as X,Y,Z. `own` is the file's."""
    if given is None or len(given) != 3:
        return
    shape = np.divide(given, max(given))
    if own is not None:
        if np.allclose(shape, np.divide(own, max(own)), rtol=0.05):
            return
        if np.allclose(shape[::-1], np.divide(own, max(own)), rtol=0.05):
            raise ValueError(
                f"--spacing is Z,Y,X, and reverses the {in_words(own)} that {source} states; "
                "turn it round, or leave it out"
            )
    if given[0] == given[1] < given[2]:
        console.complain(
            "warning",
            f"--spacing is Z,Y,X, so this makes each pixel {1 / shape[0]:.3g} times as wide as "
            "high; if the last number is the step between slices, give it first",
        )
    elif own is not None:
        console.complain("note", f"--spacing replaces the {in_words(own)} that {source} states")
