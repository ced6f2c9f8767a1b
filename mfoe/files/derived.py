"""Writing DICOM: a series derived from the one that was read, with a file for each of its files."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import rounding
from mfoe.files.dicom import padding_marks
from mfoe.files.frames import Frame
from mfoe.files.image import Image
from mfoe.files.output import CheckedFile

# Tags that would be false of the new pixels.
STALE = {
    *("SmallestImagePixelValue", "SmallestPixelValueInSeries", "HistogramSequence"),
    *("LargestImagePixelValue", "LargestPixelValueInSeries", "IconImageSequence"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("MACParametersSequence", "InstanceCreatorUID", "SeriesDate", "SeriesTime"),
}
PALETTE = range(0x0028_1100, 0x0028_1224)  # tags
RENUMBERED = 1000  # is added to the series' number


def check(image: Image) -> None:
    """Fail if the image is not the restoration of DICOM files."""
    frames = image.metadata.native.get("frames") if image.metadata.format == "DICOM" else None
    if not frames or image.pixels.size != len(frames) * np.prod(_plane(frames[0])):
        raise ValueError(
            "DICOM is written only for an image that was read from DICOM and has kept its size, "
            "since it needs the patient and the study; write a .nii or a .tif"
        )


def write(path: Path, image: Image) -> list[str]:
    """Write a file, or a folder of them if several were read.

    Calls whose ``native["recipe"]`` is the same text add to the same series.
    """
    uid, native = require("pydicom", "io").uid, image.metadata.native
    frames, first = native["frames"], native["frames"][0].file
    recipe = native.get("recipe") and [str(first.get("SeriesInstanceUID")), native["recipe"]]
    series = uid.generate_uid(entropy_srcs=recipe)
    planes = image.pixels.reshape(len(frames), *_plane(frames[0]))
    groups: dict[int, list[int]] = {}
    for place, frame in enumerate(frames):
        groups.setdefault(id(frame.file), []).append(place)
    if len(groups) > 1:
        path.mkdir()
    clipped, dropped = 0, set[str]()
    for number, places in enumerate(groups.values(), start=1):
        places.sort(key=lambda place: frames[place].index)  # as its tags describe them
        group = [frames[place] for place in places]
        name = path / f"{number:05}.dcm" if len(groups) > 1 else path
        # pydicom remarks on each tag of the source that bends the standard.
        with warnings.catch_warnings(action="ignore"), CheckedFile(name) as output:
            file, own = _header(group[0].file, series), [planes[place] for place in places]
            clipped += _set_pixels(file, group, own, image.metadata.padding)
            gone = (one for one in group[0].file if one.tag.element and one.tag not in file)
            dropped |= {one.keyword or str(one.tag) for one in gone}
            file.save_as(output, enforce_file_format=True)
    note = f"{clipped} of {image.pixels.size} values were clipped to what the series can store"
    stale = f"left out, as false of the result: {', '.join(sorted(dropped))}"
    return [note] * bool(clipped) + _rounding_notes(image, frames[0]) + [stale] * bool(dropped)


def _rounding_notes(image: Image, frame: Frame) -> list[str]:
    if image.pixels.dtype.kind != "f" or "PixelRepresentation" not in frame.file:
        return []
    (slope, intercept), padding = frame.scaling, image.metadata.padding
    measured = image.pixels if padding is None else image.pixels[image.pixels != padding]
    lost = rounding.by_rounding((measured - intercept) / slope, _in_colour(frame.file))
    return [f"{lost}; {rounding.REMEDY}"] if lost else []


def _in_colour(file: Any) -> bool:
    return file.get("SamplesPerPixel") == 3 or file.PhotometricInterpretation == "PALETTE COLOR"


def _plane(frame: Frame) -> tuple[int, ...]:
    return (*frame.shape, *[3] * _in_colour(frame.file))


def _header(source: Any, series: str) -> Any:
    pydicom, now = require("pydicom", "io"), datetime.now()
    file = pydicom.Dataset()
    for element in source:
        if element.keyword not in STALE and element.tag.element:  # 0 is a group's length
            file.add(deepcopy(element))
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    file.SOPClassUID = source.get("SOPClassUID") or source.file_meta.MediaStorageSOPClassUID
    file.SOPInstanceUID, file.SeriesInstanceUID = pydicom.uid.generate_uid(), series
    file.InstanceCreationDate, file.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    file.SeriesNumber = (int(source.get("SeriesNumber") or 0) + RENUMBERED) % 2**31
    file.SeriesDescription = f"{(source.get('SeriesDescription') or '')[:59]} mfoe".strip()
    file.DerivationDescription = "Restored by mfoe, with a Multivariate Fields of Experts prior"
    kinds = np.atleast_1d(source.get("ImageType") or []).tolist()
    # The enhanced classes allow only PRIMARY in the second place, and repeat the first by frame.
    enhanced = "PerFrameFunctionalGroupsSequence" in source
    file.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *kinds[2:]]
    for element in file.iterall() if enhanced else ():
        if element.keyword == "FrameType" and element.VM > 1:
            element.value[0] = "DERIVED"
    if source.get("SOPInstanceUID"):
        origin = pydicom.Dataset()
        origin.ReferencedSOPClassUID = file.SOPClassUID
        origin.ReferencedSOPInstanceUID = source.SOPInstanceUID
        file.SourceImageSequence = [origin]
    return file


def _set_pixels(
    file: Any, frames: Sequence[Frame], planes: Sequence[Host], padding: float | None
) -> int:
    """Store the planes in the type and scale of their source. Return how many were clipped."""
    if "PixelRepresentation" not in file:  # floats
        double = file.BitsAllocated == 64
        content = np.array(planes, "<f8" if double else "<f4").tobytes()
        setattr(file, "Double" * double + "FloatPixelData", content)
        return 0
    _drop_tables(file)
    size, signed = max(file.BitsAllocated // 8, 1), file.PixelRepresentation
    dtype = np.dtype(f"<{'ui'[signed]}{size}")
    low = -(2 ** (file.BitsStored - 1)) if signed else 0
    high, clipped, stored = low + 2**file.BitsStored - 1, 0, []
    for frame, plane in zip(frames, planes, strict=True):
        slope, intercept = (1, 0) if _in_colour(file) else Frame(file, frame.index).scaling
        whole = np.rint((plane.astype(np.float64) - intercept) / slope)
        marks = padding_marks(file, dtype).astype(np.int64)
        padded = np.logical_and(marks.size > 0 and padding is not None, plane == padding)
        clipped += int(np.count_nonzero(((whole < low) | (whole > high)) & ~padded))
        whole = np.clip(whole, low, high)
        if padding is not None and marks.size:  # no measured value may pass for padding
            least, most = marks.min(), marks.max()
            whole[(whole >= least) & (whole <= most)] = most + 1 if most < high else least - 1
            whole[padded] = marks[0]
        stored.append(whole.astype(dtype))
    if mosaic := frames[0].mosaic:
        stored = [mosaic.picture(np.array(stored))]
    values = np.packbits(stored, bitorder="little") if file.BitsAllocated == 1 else np.array(stored)
    file.add_new("PixelData", "OW" if size > 1 else "OB", values.tobytes())
    file.HighBit = file.BitsStored - 1
    return clipped


def _drop_tables(file: Any) -> None:
    """Store values themselves where the source stored indices into a table, or YCbCr."""
    bits = None
    if file.PhotometricInterpretation == "PALETTE COLOR":
        bits = file.RedPaletteColorLookupTableDescriptor[2]
        file.SamplesPerPixel = 3
        del file[PALETTE.start : PALETTE.stop]
    elif file.get("ModalityLUTSequence"):
        bits, file.RescaleType = 16, file.ModalityLUTSequence[0].get("ModalityLUTType") or "US"
        file.RescaleSlope, file.RescaleIntercept = 1, 0
        for name in "ModalityLUTSequence", "PixelPaddingValue", "PixelPaddingRangeLimit":
            file.pop(name, None)
    if bits:
        file.BitsAllocated, file.BitsStored, file.PixelRepresentation = bits, bits, 0
    if file.SamplesPerPixel == 3:
        file.PhotometricInterpretation, file.PlanarConfiguration = "RGB", 0
