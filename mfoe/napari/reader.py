"""Instruments' files as layers: one for each scene and channel, with its scale and optics."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mfoe import files
from mfoe.files import fits, formats, gaps
from mfoe.files.reading import scene_names

LayerData = tuple[Any, dict[str, Any], str]
COLOURS = "green", "magenta", "cyan", "yellow", "red", "blue"


def reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """Return the function that reads `path`. A list of files to stack is left to others."""
    return _read if isinstance(path, str) else None


def _read(path: str) -> list[LayerData]:
    file, layers, errors = Path(path), list[LayerData](), []
    scenes = fits.names(file) if formats.by_name(file) is formats.FITS else scene_names(file)
    for scene in scenes if len(scenes) > 1 else [None]:
        try:
            layers += _layers(
                files.read(path, scene), f"{file.stem} {scene}" if scene else file.stem
            )
        except ValueError as error:
            errors.append(error)
    if not layers:
        raise errors[0]
    for problem in errors:  # one odd image does not keep the others shut
        warnings.warn(str(problem), RuntimeWarning, stacklevel=2)
    return layers


def _layers(image: files.Image, name: str) -> Iterator[LayerData]:
    image = image.with_planes(gaps.with_nan(image))
    metadata, pixels = image.metadata, image.pixels if image.metadata.axes else image.planes
    unnamed = "Q" * len(image.stack_shape) + "YX"
    letters = (metadata.axes or unnamed).removesuffix("S")
    count = pixels.shape[letters.index("C")] if "C" in letters else 1
    # The one row of a scan in x and z would be shown as a line.
    kept = [
        letter != "C" and (letter != "Y" or pixels.shape[a] > 1) for a, letter in enumerate(letters)
    ]
    axes = "".join(letter for letter, keep in zip(letters, kept, strict=True) if keep)
    lengths = zip("YXZ", (*(metadata.spacing or (None, None)), metadata.slice_spacing), strict=True)
    steps = {axis: (1000 * side, "um") for axis, side in lengths if side}
    steps |= {"T": (metadata.interval, "s")} if metadata.interval else {}
    scale, units = zip(*(steps.get(axis, (1.0, "pixel")) for axis in axes), strict=True)
    for channel in range(count):
        index = (
            slice(None) if keep else channel * (letter == "C")
            for letter, keep in zip(letters, kept, strict=True)
        )
        label = (metadata.channels or ())[channel : channel + 1]
        optics = (metadata.optics or ())[channel : channel + 1]
        options = {
            "name": " ".join([name, *label]),
            "rgb": image.channel_axis is not None,
            "scale": scale,
            "units": units,
            "axis_labels": tuple(axes.lower()),
            "metadata": {"optics": next(iter(optics), None)},
        }
        if count > 1:
            options |= {"colormap": COLOURS[channel % len(COLOURS)], "blending": "additive"}
        yield pixels[tuple(index)], options, "image"
