"""``--mask``: the pixels that ``denoise`` and ``deblur`` are to take for measured."""

from argparse import ArgumentParser
from dataclasses import replace

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array
from mfoe.cli import console
from mfoe.files import gaps
from mfoe.files.checks import describe


def add_options(parser: ArgumentParser) -> None:
    """Add the option."""
    parser.add_argument(
        "--mask",
        metavar="FILE",
        help="not zero where measured, for a frame or for the whole stack. The other pixels have "
        "no say, and are filled in from those around them; the input's own gaps stay gaps",
    )


def read(name: str, image: files.Image, source: str) -> Array:
    """Return marks of the measured pixels, which broadcast against the image's planes."""
    mask = gaps.mask_on_black(files.read(name))
    if mask.pixels.shape == image.pixels.shape:
        known = abs(replace(image, pixels=mask.pixels).planes) > 0
    else:
        known, colour = abs(mask.planes) > 0, image.channel_axis is not None
        known = known if mask.channel_axis is None else known.any(axis=-1)
        sides = image.planes.shape[: -1 if colour else None]
        # A frame, a volume that is solved as one, or the whole stack.
        fitting = [sides[-2:], sides[-3:] if image.slice_axis is not None else sides, sides]
        fitting = [shape for shape in fitting if _long(shape) == _long(known.shape)]
        if not fitting:
            raise ValueError(
                f"{name} is {describe(known.shape)}, but {source} is {describe(sides)}; give a "
                "mask of one frame's size, or of the whole stack's"
            )
        known = known.reshape(*fitting[0], *(1,) * colour)
    if not np.any(known):
        raise ValueError(
            f"{name} is zero{' or transparent' * (mask.alpha is not None)} everywhere; a mask is "
            "not zero where pixels are measured, so paint those white"
        )
    if np.all(known):
        console.complain("note", f"{name} is nowhere zero or transparent, so it hides nothing")
    return known


def _long(shape: tuple[int, ...]) -> list[int]:
    return [side for side in shape if side > 1]
