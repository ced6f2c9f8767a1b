"""What an entry point or a command is given: an array of any library, or the name of a file."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util import memory
from mfoe._util.arrays import Array
from mfoe.files.checks import describe
from mfoe.files.reading import read_if_there, split_variable
from mfoe.tasks.arrays import adopt_with_nan, in_memory

BYTES_A_VALUE = 100  # that a file may have in memory and be read whole, which leaves room to solve


@dataclass(frozen=True)
class Named:
    """An image, and what messages call it: its file's name, or its keyword."""

    image: files.Image
    name: str

    @classmethod
    def of(cls, given: Any, keyword: str) -> "Named":
        """Read a file, or take an array."""
        if isinstance(given, str | os.PathLike):
            return cls(files.read(given), os.fspath(given))
        return cls(files.Image(in_memory(adopt_with_nan(given, keyword)[0])), f"`{keyword}`")


@dataclass(frozen=True)
class Source:
    """A file or a folder, and how the user says that it is laid out."""

    path: str
    variable: str | None = None
    image_axes: Sequence[int] | None = None
    channel_axis: int | None = None

    def read(self, usual: str | None = None) -> files.Image:
        """Return its image. `usual` is the array to prefer, in a file of several."""
        unnamed = self.variable is None and split_variable(self.path)[1] is None
        image = read_if_there(self.path, usual) if usual and unnamed else None
        image = image or files.read(self.path, self.variable)
        lazy = not isinstance(image.pixels, np.ndarray) and image.metadata.format != "Zarr"
        # In memory, slices are spared the overlap of tiles, and the result can be inspected.
        if lazy and image.pixels.size * BYTES_A_VALUE < memory.available():
            image = replace(image, pixels=np.asarray(image.pixels))
        rank, colour = image.pixels.ndim, [] if self.channel_axis is None else [self.channel_axis]
        if not (named := [*(self.image_axes or []), *colour]):
            return image
        axes = [axis % rank for axis in named if -rank <= axis < rank]
        if len(set(axes)) < len(named) or rank < 2 + len(colour):
            raise ValueError(
                f"{self.path} has shape {describe(image.pixels.shape)}; name different axes of "
                f"it, from 0 to {rank - 1}, with two left for rows and columns"
            )
        if image.alpha is not None:
            raise ValueError(
                f"{self.path} names its own axes; leave out --image-axes and --channel-axis"
            )
        return replace(
            image,
            image_axes=(axes[0], axes[1]) if self.image_axes else None,
            channel_axis=axes[-1] if colour else None,
        )


def scan_of(given: Any) -> tuple[Source | Named, Callable[[Array], Array]]:
    """Return an entry point's first argument, and the function that gives a result its kind."""
    if isinstance(given, str | os.PathLike) and os.fspath(given):
        return Source(os.fspath(given)), lambda x: x
    if given is None or isinstance(given, str):
        raise TypeError(f"scan is {given!r}; pass an array, or the path of a file")
    array, restore = adopt_with_nan(given, "scan")
    return Named(files.Image(in_memory(array)), "`scan`"), restore
