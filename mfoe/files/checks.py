"""What is checked of a file before its pixels are allocated."""

import math
import re
import textwrap
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

from mfoe._util import memory
from mfoe._util.extras import require

# A 2048^3 volume of float64. A file that is read whole may not declare more.
MAX_BYTES = 2**36
NUMBERS = "biufc"  # the kinds of NumPy's types


class Refusal(ValueError):
    """Why a file cannot be used, worded to follow the file's name."""


class NoSuchArray(Refusal):
    """The file is sound, but the choice among its arrays is not."""


class Unsupported(Refusal):
    """The file is sound, but uses something that its library lacks."""

    def __init__(self, feature: str) -> None:
        super().__init__(
            f"uses something that is not supported ({feature}); convert it with the program that "
            "made it, as to a plain TIFF"
        )


def as_refusal(error: Exception, kind: str) -> Refusal:
    """Word a library's failure on a file of some format. Each fails in its own ways."""
    if isinstance(error, Refusal):
        return error
    cause = textwrap.shorten(str(error), 120, placeholder=" ...")
    if any(at.f_code.co_name == "<module>" for at, _ in traceback.walk_tb(error.__traceback__)):
        return Refusal(
            f"needs a package that fails as it is imported ({cause}); install that again"
        )
    lacking = re.search("not (yet )?(supported|implemented)|unsupported", str(error), re.IGNORECASE)
    if lacking or isinstance(error, NotImplementedError):
        return Unsupported(cause)
    return Refusal(f"is cut short, damaged or not a {kind} file ({cause}); copy it again")


def check_size(shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that exceeds the limit, or the memory that is still to be had."""
    check_bytes(abs(math.prod(map(int, shape))) * itemsize, f"{describe(shape)} values")


def check_bytes(declared: int, what: str) -> None:
    """Refuse anything else that does."""
    limit, name = min((MAX_BYTES, "the limit"), (memory.available(), "the available memory"))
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


def require_version(module: str, extra: str, major: int) -> Any:
    """Import an optional package, which may have been installed without the extra's bounds."""
    package = require(module, extra)
    if int(package.__version__.partition(".")[0]) < major:
        raise ImportError(
            f"this needs {module} {major} or later, but {package.__version__} is installed; "
            f"run `pip install --upgrade {module}`"
        )
    return package


def describe(shape: Sequence[int]) -> str:
    """Spell a shape as people do."""
    return "x".join(map(str, shape)) or "1"
