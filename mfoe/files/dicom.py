"""Reading DICOM: one file, or the files of a series as one volume."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import NoSuchArray, Refusal, check_size, describe, require_version
from mfoe.files.frames import Frame, count, in_order, placed
from mfoe.files.image import Image, Metadata, full_scale

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")


def is_dicom(path: Path) -> bool:
    """Recognise DICOM by its content: scanners give their files any ending, or none."""
    with open(path, "rb") as file:
        return file.read(132)[128:] == b"DICM"


def read(path: Path, variable: str | None) -> Image:
    """Read one file's frames, in the modality's units."""
    file = header(path)
    if "Rows" not in file:
        raise Refusal("holds no image: it is cut short, or a report or an index")
    return _assemble([file])


def header(path: Path) -> Any:
    """Read all of a file but its pixels."""
    return require_version("pydicom", "io", 3).dcmread(path, stop_before_pixels=True)


def read_series(headers: Sequence[Any], variable: str | None) -> Image:
    """Read one series, sorted by position. Echoes or times at each position are a leading axis."""
    return _assemble(_choose_series(headers, variable))


def padding_marks(file: Any, dtype: np.dtype[Any]) -> Host:
    """Return any stored value that marks padding, and then any other end of a range of them."""
    kind = ("Double" * (dtype.itemsize > 4) + "Float") * (dtype.kind == "f")
    limits = [file.get(f"{kind}PixelPadding{name}") for name in ("Value", "RangeLimit")]
    numbers = itertools.takewhile(lambda one: isinstance(one, int | float), limits)
    # Scanners write a negative value as unsigned too, which this cast wraps around.
    return np.array(list(numbers)).astype(dtype)


def _choose_series(headers: Sequence[Any], variable: str | None) -> list[Any]:
    """Part the files by series, and a series by size and orientation, as it may hold a scout."""
    groups: list[list[Any]] = []
    for file in headers:
        if "Rows" in file:
            like = next((group for group in groups if _alike(group[0], file)), None)
            groups.append([file]) if like is None else like.append(file)
        elif "Image Storage" in getattr(file.file_meta.get("MediaStorageSOPClassUID"), "name", ""):
            raise Refusal(f"holds {Path(file.filename).name}, which is cut short; copy it again")
    if not groups:
        raise Refusal("holds no image, but only reports or indexes")
    if variable is None and len(groups) == 1:
        return groups[0]
    named: dict[str, list[Any]] = {}
    for group in sorted(groups, key=len, reverse=True):
        number = str(group[0].get("SeriesNumber") or 0)
        earlier = sum(name.partition(".")[0] == number for name in named)
        named[f"{number}.{earlier + 1}" if earlier else number] = group
    if variable in named:
        return named[variable]
    choices = ", ".join(
        f"{name} ({describe((len(group), group[0].Rows, group[0].Columns))}"
        f"{', ' * bool(about := group[0].get('SeriesDescription') or '')}{about})"
        for name, group in list(named.items())[:30]
    )
    problem = f"has no series '{variable}'" if variable else "holds several series"
    raise NoSuchArray(f"{problem}; name one, as in FOLDER:{next(iter(named))}. They are: {choices}")


def _alike(one: Any, other: Any) -> bool:
    names = ["SeriesInstanceUID", "Rows", "Columns", "NumberOfFrames", "PhotometricInterpretation"]
    if any(one.get(name) != other.get(name) for name in names):
        return False
    first, second = Frame(one, 0), Frame(other, 0)
    pairs = (first.directions, second.directions), (first.spacing, second.spacing)
    return all(a is b if a is None or b is None else np.allclose(a, b, atol=1e-3) for a, b in pairs)


def _assemble(files: Sequence[Any]) -> Image:
    first, stored_stack = files[0], [n for n in (len(files), count(files[0])) if n > 1]
    check_size((*stored_stack, first.Rows, first.Columns, first.get("SamplesPerPixel", 1)), 8)
    frames, stack, notes = in_order(files)
    colour = first.get("SamplesPerPixel") == 3 or first.PhotometricInterpretation == "PALETTE COLOR"
    own: dict[int, list[Frame]] = {id(file): [] for file in files}
    for frame in frames:
        own[id(frame.file)].append(frame)
    found = {}
    for file in files:
        try:
            decoded = _decode(Path(file.filename))
        except (ValueError, AttributeError, RuntimeError) as error:
            if len(files) == 1:
                raise
            problem = error if isinstance(error, Refusal) else f"is damaged ({error})"
            raise Refusal(f"holds {Path(file.filename).name}, which {problem}") from error
        if mosaic := own[id(file)][0].mosaic:
            decoded = mosaic.slices(decoded[0])
        for frame in own[id(file)]:
            stored = decoded[frame.index]
            found[id(frame)] = (stored, None) if colour else _in_units(stored, frame)
    planes, paddings = zip(*(found[id(frame)] for frame in frames), strict=True)
    pixels = np.stack(planes)
    # Slices with scales of their own have padding values of their own, and an image has one.
    value = min((padding[0] for padding in paddings if padding), default=None)
    for plane, padding in zip(pixels, paddings, strict=True):
        if padding:
            plane[np.unpackbits(padding[1], count=plane.size).reshape(plane.shape) > 0] = value
    pixels = pixels.reshape(*stack, *pixels.shape[1:])
    metadata = Metadata(
        "DICOM",
        spacing=frames[0].spacing,
        inverted=first.PhotometricInterpretation == "MONOCHROME1",
        native={"frames": frames},
        notes=notes,
        padding=value,
    )
    metadata = placed(metadata, frames[: stack[-1] if stack else 1])
    if stack and metadata.slice_spacing:
        metadata = replace(metadata, axes="T" * (len(stack) - 1) + "ZYX" + "S" * colour)
    return Image(pixels, -1 if colour else None, None, full_scale(pixels.dtype), None, metadata)


def _decode(path: Path) -> Host:
    """Return the stored values, with an axis of frames first."""
    pydicom = require("pydicom", "io")
    file = pydicom.dcmread(path)
    if not any(name in file for name in PIXEL_DATA):
        raise Refusal("holds no image: it is cut short, or a report or an index")
    syntax, uid = file.file_meta.get("TransferSyntaxUID"), pydicom.uid
    if syntax in (uid.JPEGLossless, uid.JPEGLosslessSV1, *uid.JPEGLSTransferSyntaxes) or (
        syntax == uid.JPEGExtended12Bit and file.SamplesPerPixel == 1
    ):
        pixels = _decode_jpeg(file, syntax in uid.JPEGLSTransferSyntaxes)
    else:
        try:
            pixels = file.pixel_array
        except (RuntimeError, NotImplementedError) as error:
            raise Refusal(f"is compressed, and pydicom cannot decode it: {error}") from None
    if file.PhotometricInterpretation == "PALETTE COLOR":
        pixels = pydicom.pixels.apply_color_lut(pixels, file)
    elif file.get("SamplesPerPixel", 1) == 1:
        return pixels.reshape(count(file), file.Rows, file.Columns)
    return pixels.reshape(count(file), file.Rows, file.Columns, 3)


def _decode_jpeg(file: Any, ls: bool) -> Host:
    """Decode with imagecodecs what pydicom would need further plugins for."""
    pydicom, codecs = require("pydicom", "io"), require("imagecodecs", "io")
    streams = pydicom.encaps.generate_frames(file.PixelData, number_of_frames=count(file))
    # The data set names the colour space, whatever the stream suggests.
    as_stored = {"colorspace": "RGB", "outcolorspace": "RGB"} if file.SamplesPerPixel == 3 else {}
    pixels = np.stack([
        codecs.jpegls_decode(stream) if ls else codecs.jpeg8_decode(stream, **as_stored)
        for stream in streams
    ])  # fmt: skip
    if file.SamplesPerPixel == 3 and pixels.shape[-1] != 3:  # one colour after the other
        pixels = np.moveaxis(pixels, 1, -1)
    size, spare = file.BitsAllocated // 8, file.BitsAllocated - file.BitsStored
    # The streams hold no sign, which the two shifts spread from the highest stored bit.
    pixels = (pixels.astype(f"u{size}") << spare).view(f"{'ui'[file.PixelRepresentation]}{size}")
    pixels >>= spare
    if file.PhotometricInterpretation.startswith("YBR_FULL"):
        return pydicom.pixels.convert_color_space(pixels, "YBR_FULL", "RGB")
    return pixels


def _in_units(stored: Host, frame: Frame) -> tuple[Host, tuple[float, Host] | None]:
    """Return a plane in the narrowest type, and its padding's value and packed mask."""
    values = frame.rescaled(stored)
    marks = padding_marks(frame.file, stored.dtype)
    mark = frame.rescaled(marks[:1])
    if values.dtype != stored.dtype:
        whole = all(((abs(one) < 2**15) & (one == np.rint(one))).all() for one in (values, mark))
        values, mark = (one.astype(np.int16 if whole else np.float32) for one in (values, mark))
    if not mark.size:
        return values, None
    return values, (float(mark[0]), np.packbits((stored >= marks.min()) & (stored <= marks.max())))
