"""An image or a stack of them, with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host


@dataclass(frozen=True)
class Optics:
    """How a microscope formed one channel. Each field is None where the file does not say."""

    na: float | None = None
    index: float | None = None  #: of the immersion medium
    wavelength: float | None = None  #: of the emitted light, in nm
    excitation: float | None = None  #: in nm
    pinhole: float | None = None  #: in Airy units
    mode: str | None = None  #: "widefield" or "confocal" fluorescence, or the name of another


@dataclass(frozen=True, eq=False)
class Metadata:
    """What `write` carries over from the file that was read."""

    format: str = ""
    variable: str | None = None  #: the array's name, in a file that can hold several
    spacing: tuple[float, float] | None = None  #: between rows and between columns, in mm
    affine: Host | None = None  #: from (row, column, slice) to NIfTI's world coordinates
    inverted: bool = False  #: the least value is shown as white
    profile: bytes | None = None  #: ICC colour profile
    native: Mapping[str, Any] = field(default_factory=dict)  #: for the same format's writer alone
    notes: tuple[str, ...] = ()  #: what reading changed
    padding: float | None = None  #: the value of `pixels` that marks those never measured
    slice_spacing: float | None = None  #: between the slices of a volume, in mm
    #: A letter for each axis of `pixels`, where the file names them: Y and X, Z for slices, T for
    #: times, C for channels, S for colour and R for positions.
    axes: str | None = None
    channels: tuple[str, ...] | None = None  #: their names
    interval: float | None = None  #: between the times of a series, in seconds
    #: For each channel, its ``na``, ``index``, ``wavelength``, ``excitation``, ``pinhole`` and
    #: ``mode``, or None.
    optics: tuple[Optics | None, ...] | None = None
    left_out: tuple[str, ...] = ()  #: what else the file holds, which no result takes over


@dataclass(frozen=True, eq=False)
class Image:
    """The content of an image file.

    Attributes
    ----------
    pixels : ndarray
        Upright, in the file's type, units and order of axes. From Zarr, CZI, ND2 and LIF, a Dask
        array.
    channel_axis : int or None
        The axis of red, green and blue.
    alpha : ndarray or None
        Opacity, shaped like one channel of `pixels`.
    full_scale : float or None
        The largest value of an unsigned type, such as 255. None for any other type.
    image_axes : (int, int) or None
        The axes of rows and columns. None means the last two, colour aside. All others are a stack.
    slice_axis : int or None
        The axis of the stack that `planes` has last. None keeps their order.
    """

    pixels: Array
    channel_axis: int | None = None
    alpha: Host | None = None
    full_scale: float | None = None
    image_axes: tuple[int, int] | None = None
    metadata: Metadata = field(default_factory=Metadata)
    slice_axis: int | None = None

    @property
    def planes(self) -> Array:
        """A view of the pixels with shape (stack..., rows, columns), and then any colour axis."""
        axes = self._moved_axes()
        return np.moveaxis(self.pixels, axes, tuple(range(-len(axes), 0)))

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The leading axes of `planes`."""
        return tuple(self.planes.shape[: -len(self._inner_axes())])

    @property
    def plane_axes(self) -> tuple[int, ...]:
        """The axes of `pixels` that are the rows and the columns."""
        return tuple(axis % self.pixels.ndim for axis in self._inner_axes()[:2])

    @property
    def stack_axes(self) -> tuple[int, ...]:
        """The axes of `pixels` that are the stack."""
        inner = {axis % self.pixels.ndim for axis in self._inner_axes()}
        return tuple(axis for axis in range(self.pixels.ndim) if axis not in inner)

    def with_planes(self, planes: Array) -> "Image":
        """Return this image with other values, given in the order of `planes`."""
        axes = self._moved_axes()
        return replace(self, pixels=np.moveaxis(planes, tuple(range(-len(axes), 0)), axes))

    def _moved_axes(self) -> tuple[int, ...]:
        return (*(() if self.slice_axis is None else (self.slice_axis,)), *self._inner_axes())

    def _inner_axes(self) -> tuple[int, ...]:
        colour = () if self.channel_axis is None else (self.channel_axis % self.pixels.ndim,)
        others = [axis for axis in range(self.pixels.ndim) if axis not in colour]
        return (*(self.image_axes or others[-2:]), *colour)


def is_from_microscope(metadata: Metadata) -> bool:
    """Tell whether an image was read with axes and channels that only OME's formats can keep."""
    return metadata.format in ("Zarr", "CZI", "ND2", "LIF") and metadata.axes is not None


def full_scale(dtype: np.dtype[Any]) -> float | None:
    """Return the largest value of an unsigned or boolean type."""
    return float(np.iinfo(dtype).max) if dtype.kind == "u" else 1.0 if dtype.kind == "b" else None


def from_array(pixels: Array, metadata: Metadata, stack_last: bool = False) -> Image:
    """Guess the layout of an array whose file does not name its axes.

    Three planes along the last axis are colour. Up to four are a stack, as no image is that narrow.
    """
    shape = pixels.shape
    image = Image(pixels, full_scale=full_scale(pixels.dtype), metadata=metadata)
    if len(shape) < 3:
        return image
    if stack_last:
        return replace(image, image_axes=(0, 1), channel_axis=2 if shape[2] == 3 else None)
    if shape[-1] > 4 or min(shape[-3:-1]) <= shape[-1]:
        return image
    if shape[-1] == 3:
        return replace(image, channel_axis=-1)
    return replace(image, image_axes=(len(shape) - 3, len(shape) - 2))


def upright(image: Image, orientation: int) -> Image:
    """Apply the orientation tag of TIFF and Exif, to an image with any colour axis last."""
    if orientation not in range(2, 9):
        return image
    rows = len(image.stack_shape)
    flips = {2: [1], 3: [0, 1], 4: [0], 6: [0], 7: [0, 1], 8: [1]}.get(orientation, [])

    def turn(pixels: Host) -> Host:
        pixels = np.flip(pixels, tuple(rows + axis for axis in flips))
        return pixels.swapaxes(rows, rows + 1) if orientation > 4 else pixels

    metadata = image.metadata
    if orientation > 4 and metadata.spacing:
        metadata = replace(metadata, spacing=metadata.spacing[::-1])
    alpha = None if image.alpha is None else turn(image.alpha)
    return replace(
        image, pixels=turn(image.planes), alpha=alpha, image_axes=None, metadata=metadata
    )


def with_alpha(image: Image) -> Host:
    """Return `planes`, with any alpha as one more channel."""
    if image.alpha is None:
        return image.planes
    colours = image.planes[..., None] if image.channel_axis is None else image.planes
    return np.concatenate([colours, image.alpha[..., None]], axis=-1)


def as_named(image: Image) -> tuple[Image, str]:
    """Return the image with the axes that its file named, and its stack's letters, Q if unknown.

    A solve may have taken other axes for the image, or channels for colours.
    """
    axes = image.metadata.axes or ""
    if len(axes) != image.pixels.ndim or not {"Y", "X"} <= set(axes):
        return image, "Q" * len(image.stack_shape)
    colour = axes.index("S") if "S" in axes else None
    image = replace(image, image_axes=(axes.index("Y"), axes.index("X")), channel_axis=colour)
    return image, "".join(letter for letter in axes if letter not in "YXS")


def own_order(image: Image) -> Host:
    """Return the pixels with their axes as they were read, unless alpha has to be added."""
    return image.pixels if image.alpha is None else with_alpha(image)


def stack_last(image: Image) -> Host:
    """Return `planes` with the stack's axes moved to the end, as MATLAB, NIfTI and BART have it."""
    stack = range(len(image.stack_shape))
    return np.moveaxis(with_alpha(image), stack, range(-len(stack), 0))
