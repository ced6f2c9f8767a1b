"""Reading DICOM: one file, or the files of a series as one volume."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import NoSuchArray, Refusal, check_size, describe, require_version
from mfoe.files.image import Image, Metadata, full_scale

PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# What tells apart the images of a series that lie at one place, weightiest first.
REPEATS = ("EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber")
SAME_PLACE = 1e-3  # mm
# Positions are stored as decimals, often with only two places.
EVEN = 0.02  # of the distance between slices


@dataclass(frozen=True)
class Frame:
    """One plane of a file."""

    file: Any  #: pydicom's data set
    index: int

    def group(self, name: str) -> Any:
        """Return where its attributes are: in a functional group, or else in the file itself."""
        for groups in (
            *self.file.get("PerFrameFunctionalGroupsSequence", [])[self.index : self.index + 1],
            *self.file.get("SharedFunctionalGroupsSequence", []),
        ):
            if groups.get(name):
                return groups.get(name)[0]
        return self.file

    @property
    def directions(self) -> Host | None:
        """The unit vectors along a row, down a column, and across the slices."""
        cosines = self.group("PlaneOrientationSequence").get("ImageOrientationPatient")
        if not cosines:
            return None
        across, down = np.array(cosines, float).reshape(2, 3)
        return np.array([across, down, np.cross(across, down)])

    @property
    def position(self) -> Host | None:
        """The centre of the first pixel, in mm."""
        origin = self.group("PlanePositionSequence").get("ImagePositionPatient")
        if not origin or (directions := self.directions) is None:
            return None
        offsets = np.ravel(self.file.get("GridFrameOffsetVector") or [0]).astype(float)  # RT dose
        offset = offsets[self.index] - offsets[0] if self.index < len(offsets) else 0
        return np.array(origin, float) + offset * directions[2]

    @property
    def spacing(self) -> tuple[float, float] | None:
        """The distances between rows and between columns, in mm."""
        sides = self.group("PixelMeasuresSequence").get("PixelSpacing")
        sides = sides or self.file.get("ImagerPixelSpacing")
        return (float(sides[0]), float(sides[1])) if sides and min(sides) > 0 else None

    @property
    def scaling(self) -> tuple[float, float]:
        """The slope and intercept from stored values to the modality's units."""
        group = self.group("PixelValueTransformationSequence")
        slope = self.file.get("DoseGridScaling") or group.get("RescaleSlope") or 1
        return float(slope), float(group.get("RescaleIntercept") or 0)

    def rescaled(self, stored: Host) -> Host:
        """Return stored values in the modality's units."""
        group = self.group("PixelValueTransformationSequence")
        if group.get("ModalityLUTSequence"):
            return require("pydicom.pixels", "io").apply_modality_lut(stored, group)
        if not (self.file.get("DoseGridScaling") or "RescaleSlope" in group):
            return stored
        slope, intercept = self.scaling
        return stored.astype(np.float64) * slope + intercept


def is_dicom(path: Path) -> bool:
    """Recognise DICOM by its content: scanners give their files any ending, or none."""
    with open(path, "rb") as file:
        return file.read(132)[128:] == b"DICM"


def read(path: Path, variable: str | None) -> Image:
    """Read one file's frames, in the modality's units."""
    file = header(path)
    if "Rows" not in file:
        raise Refusal("holds no image: it is cut short, or a report or an index")
    return _assemble([file], (_count(file),) if _count(file) > 1 else ())


def header(path: Path) -> Any:
    """Read all of a file but its pixels."""
    return require_version("pydicom", "io", 3).dcmread(path, stop_before_pixels=True)


def read_series(headers: Sequence[Any], variable: str | None) -> Image:
    """Read one series, sorted by position. Echoes or times at each position are a leading axis."""
    files = _choose_series(headers, variable)
    files.sort(key=lambda file: [_number(file.get(name)) for name in REPEATS])
    if len(files) == 1:
        return read(Path(files[0].filename), None)
    firsts = [Frame(file, 0) for file in files]
    normal = firsts[0].directions
    if _count(files[0]) > 1:
        return _assemble(files, (len(files), _count(files[0])))
    if normal is None or any(frame.position is None for frame in firsts):
        return _assemble(files, (len(files),))
    heights = np.array([frame.position for frame in firsts]) @ normal[2]
    order = np.argsort(heights)
    places = np.split(order, np.flatnonzero(np.diff(heights[order]) > SAME_PLACE) + 1)
    counts = sorted({len(place) for place in places})
    if len(counts) > 1:
        odd = Path(files[max(places, key=len)[-1]].filename).name
        raise Refusal(
            f"has {counts[-1]} images at some positions, such as that of {odd}, and {counts[0]} at "
            "others; add the files that are missing, or take out those that are there twice"
        )
    table = np.sort(places, axis=1).T
    stack = tuple(side for side in table.shape if side > 1)
    return _assemble([files[index] for index in table.flat], stack)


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


def _count(file: Any) -> int:
    return int(file.get("NumberOfFrames") or 1)


def _number(value: Any) -> float:
    return float(np.ravel(value or 0)[0])


def _assemble(files: Sequence[Any], stack: tuple[int, ...]) -> Image:
    first = files[0]
    check_size((*stack, first.Rows, first.Columns, first.get("SamplesPerPixel", 1)), 8)
    colour = first.get("SamplesPerPixel") == 3 or first.PhotometricInterpretation == "PALETTE COLOR"
    frames, planes, paddings = [], [], []
    for file in files:
        try:
            decoded = _decode(Path(file.filename))
        except (ValueError, AttributeError, RuntimeError) as error:
            if len(files) == 1:
                raise
            problem = error if isinstance(error, Refusal) else f"is damaged ({error})"
            raise Refusal(f"holds {Path(file.filename).name}, which {problem}") from error
        for index, stored in enumerate(decoded):
            frames.append(Frame(file, index))
            plane, padding = (stored, None) if colour else _in_units(stored, frames[-1])
            planes.append(plane)
            paddings.append(padding)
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
        padding=value,
    )
    metadata = _placed(metadata, frames[: stack[-1] if stack else 1])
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
        return pixels.reshape(_count(file), file.Rows, file.Columns)
    return pixels.reshape(_count(file), file.Rows, file.Columns, 3)


def _decode_jpeg(file: Any, ls: bool) -> Host:
    """Decode with imagecodecs what pydicom would need further plugins for."""
    pydicom, codecs = require("pydicom", "io"), require("imagecodecs", "io")
    streams = pydicom.encaps.generate_frames(file.PixelData, number_of_frames=_count(file))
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


def _placed(metadata: Metadata, slices: Sequence[Frame]) -> Metadata:
    """Add where the slices of a volume lie, if one affine map can say that."""
    directions, spacing = slices[0].directions, metadata.spacing
    if directions is None or spacing is None or any(one.position is None for one in slices):
        return metadata
    positions = np.array([one.position for one in slices])
    step = (positions[-1] - positions[0]) / max(len(slices) - 1, 1)
    even = positions[0] + np.outer(np.arange(len(slices)), step)
    if np.abs(positions - even).max() > max(EVEN * np.linalg.norm(step), SAME_PLACE):
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        note = (
            f"the slices lie {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some may be "
            "missing; only DICOM can keep their positions"
        )
        return replace(metadata, notes=(note,))
    apart = abs(float(step @ directions[2]))
    if apart <= SAME_PLACE:
        thickness = slices[0].group("PixelMeasuresSequence").get("SliceThickness")
        step = directions[2] * float(thickness or 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [directions[1] * spacing[0], directions[0] * spacing[1], step, positions[0]]
    )
    # DICOM's axes point left and to the back, NIfTI's right and to the front.
    affine = np.diag([-1, -1, 1, 1]) @ affine
    return replace(metadata, affine=affine, slice_spacing=apart if apart > SAME_PLACE else None)
