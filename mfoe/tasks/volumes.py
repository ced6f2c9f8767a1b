"""Which axis of a stack holds its slices, and how far apart they lie."""

from dataclasses import replace

from mfoe import files
from mfoe.files.checks import describe

NANOMETRES = 1e6  # in a millimetre, which is the unit of a file's metadata


def slice_axis(image: files.Image) -> int | None:
    """Return the axis that the file names Z, or else T, or else the last that it does not name."""
    named = letters(image)
    long = [axis for axis in image.stack_axes if image.pixels.shape[axis] > 1]
    for wanted in "Z", "T", "QIYX":
        if found := [axis for axis in long if named[axis] in wanted]:
            return found[-1]
    return None


def as_volume(image: files.Image, source: str) -> files.Image:
    """Return the image with its slices as the last axis of the stack."""
    if (axis := slice_axis(image)) is None:
        raise ValueError(
            f"{source} gives {describe(image.pixels.shape)} values, with no axis of slices or of "
            "times; give a stack, or leave out --volume and any 3-D PSF"
        )
    return replace(image, slice_axis=axis)


def voxel(volume: files.Image) -> tuple[float, ...] | None:
    """Return the distances in nm between slices, rows and columns, if the file tells them."""
    metadata, named = volume.metadata, letters(volume)
    if volume.slice_axis is None or not metadata.spacing or not metadata.slice_spacing:
        return None
    lengths: tuple[float, ...] = metadata.slice_spacing, *metadata.spacing
    order = "".join(named[axis] for axis in (volume.slice_axis, *volume.plane_axes))
    if order != "QQQ":  # options may have taken other axes for the rows and the columns
        if sorted(order) != sorted("ZYX"):
            return None
        lengths = tuple(lengths["ZYX".index(letter)] for letter in order)
    return tuple(float(f"{NANOMETRES * side:.6g}") for side in lengths)


def letters(image: files.Image) -> str:
    """Return the name of each axis of the pixels, Q where the file has none."""
    axes = image.metadata.axes or ""
    return axes if len(axes) == image.pixels.ndim else "Q" * image.pixels.ndim
