"""``--volume``: what the commands ask of a stack, and what they say of it."""

from mfoe.tasks.volumes import NANOMETRES, as_volume, letters, slice_axis, voxel

__all__ = ["HINT", "NANOMETRES", "as_volume", "in_words", "letters", "slice_axis", "voxel"]

HINT = (
    "the slices are solved one by one; if they are a volume or a video, --volume lets them help "
    "one another"
)


def in_words(lengths: tuple[float, ...]) -> str:
    """Spell the sides of a voxel, which are given in nm."""
    unit, size = ("mm", NANOMETRES) if min(lengths) >= NANOMETRES / 100 else ("nm", 1)
    return f"{' x '.join(f'{side / size:.4g}' for side in lengths)} {unit}"
