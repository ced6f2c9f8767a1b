"""What is checked of a file before its pixels are allocated."""

import math
import os
from collections.abc import Mapping, Sequence

# A 2048^3 volume of float64. A file that is read whole may not declare more.
MAX_BYTES = 2**36
NUMBERS = "biufc"  # the kinds of NumPy's types


class Refusal(ValueError):
    """Why a file cannot be used, worded to follow the file's name."""


class NoSuchArray(Refusal):
    """The file is sound, but the choice among its arrays is not."""


def check_size(shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that exceeds the limit, or the memory that is still to be had."""
    check_bytes(abs(math.prod(map(int, shape))) * itemsize, f"{describe(shape)} values")


def check_bytes(declared: int, what: str) -> None:
    """Refuse anything else that does."""
    limit, name = min((MAX_BYTES, "the limit"), (_memory(), "the available memory"))
    if declared > limit:
        raise Refusal(
            f"declares {what}, {declared / 2**30:,.2f} GiB, which is more than {name} of "
            f"{limit / 2**30:.2f} GiB; if that is right, convert it to Zarr, "
            "which is read in pieces"
        )


def is_image_shape(shape: Sequence[int]) -> bool:
    """Tell an image from a list of numbers."""
    return sum(side > 1 for side in shape) > 1


def choose(shapes: Mapping[str, Sequence[int]], variable: str | None) -> str:
    """Return the array to read: the one asked for, or else the only one that can be an image."""
    if variable is not None and variable.strip("/") in shapes:
        return variable.strip("/")
    images = [name for name, shape in shapes.items() if is_image_shape(shape)]
    if variable is None and len(images or shapes) == 1:
        return next(iter(images or shapes))
    if not shapes:
        raise Refusal("holds no array of numbers")
    names = sorted(shapes, key=lambda name: name not in images)
    choices = ", ".join(f"{name} ({describe(shapes[name])})" for name in names[:30])
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    problem = f"has no array '{variable}'" if variable else "holds several arrays"
    raise NoSuchArray(f"{problem}; name one, as in FILE:{names[0]}. The choices: {choices}{more}")


def describe(shape: Sequence[int]) -> str:
    """Spell a shape as people do."""
    return "x".join(map(str, shape)) or "1"


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return math.inf
