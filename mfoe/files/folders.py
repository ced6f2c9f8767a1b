"""A folder of like images as one stack."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfoe.files import extras
from mfoe.files.checks import Refusal, check_size, describe
from mfoe.files.image import Image, as_named


def in_counting_order(paths: Sequence[Path]) -> list[Path]:
    """Sort by name, with 9 before 10."""

    def key(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    return sorted(paths, key=key)


def stack(paths: Sequence[Path], read: Callable[[Path], Image]) -> Image:
    """Put the files' images along a new first axis. The metadata are those of the first."""
    first = read(paths[0])
    if len(paths) == 1:
        return first
    first = as_named(first)[0]
    check_size((len(paths), *first.planes.shape), first.pixels.dtype.itemsize)
    pixels = np.empty((len(paths), *first.planes.shape), first.pixels.dtype)
    alpha = None if first.alpha is None else np.empty_like(first.alpha, shape=_sides(pixels, first))
    for index, path in enumerate(paths):
        image = read(path) if index else first
        if _kind(image) != _kind(first):
            raise Refusal(
                f"is not one stack: {paths[0].name} is {_kind(first)}, but {path.name} is "
                f"{_kind(image)}; move the odd files away, or choose some as in 'FOLDER:raw_*'"
            )
        pixels[index] = image.planes
        if alpha is not None:
            alpha[index] = image.alpha
    notes = (*first.metadata.notes, *_doubts(paths))
    axes = "Q" + as_named(first)[1] + "YX" + "S" * (first.channel_axis is not None)
    metadata = replace(first.metadata, native={}, affine=None, notes=notes)
    if first.metadata.format == "FITS":  # its pattern holds for the stack
        metadata = replace(metadata, native={"mosaic": first.metadata.native["mosaic"]})
    if (own := extras.format_specific(first.metadata)) or "header" in first.metadata.native:
        lost = "the single files' headers", *own, *metadata.left_out
        metadata = replace(metadata, left_out=lost)
    if metadata.axes:
        metadata = replace(metadata, axes=axes)
    colour = None if first.channel_axis is None else -1
    return Image(pixels, colour, alpha, first.full_scale, None, metadata)


def _sides(pixels: np.ndarray, first: Image) -> tuple[int, ...]:
    return pixels.shape if first.channel_axis is None else pixels.shape[:-1]


def _kind(image: Image) -> str:
    marks = {
        " in colour": image.channel_axis is not None,
        " with alpha": image.alpha is not None,
        " with white as least": image.metadata.inverted,
    }
    extras = "".join(words for words, there in marks.items() if there)
    return f"{describe(image.planes.shape)} of {image.pixels.dtype}{extras}"


def _doubts(paths: Sequence[Path]) -> list[str]:
    """Point out names that suggest a stranger in the stack, or a file that is missing from it."""
    patterns = Counter(re.sub(r"\d+", "*", path.name) for path in paths)
    usual, count = patterns.most_common(1)[0]
    if 1 < count < len(paths):
        odd = next(path.name for path in paths if re.sub(r"\d+", "*", path.name) != usual)
        return [f"the stack holds {odd} too; 'FOLDER:{usual}' would take only the files so named"]
    if count == 1:
        return []
    numbers = np.array([[float(run) for run in re.findall(r"\d+", path.name)] for path in paths])
    steps = np.diff(numbers[:, np.ptp(numbers, axis=0) > 0], axis=0)
    if steps.shape[1] == 1 and steps.max() > steps.min():
        gap = int(steps.argmax())
        return [f"files may be missing between {paths[gap].name} and {paths[gap + 1].name}"]
    return []
