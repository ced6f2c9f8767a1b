"""NIfTI, and DICOM for reading."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import Refusal, check_size
from mfoe.files.image import Image, Metadata, full_scale, stack_last

MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read_nifti(path: Path, variable: str | None) -> Image:
    """Read a volume in its stored order of axes, with its scaling applied."""
    volume = require("nibabel", "io").load(path, mmap=False)
    stored, header = volume.dataobj, volume.header
    if stored.dtype.names:
        raise Refusal("holds RGB voxels; save each colour as a volume of its own")
    scaled = (stored.slope, stored.inter) != (1, 0)
    check_size(stored.shape, 8 if scaled else stored.dtype.itemsize)
    pixels = np.asarray(stored)
    if scaled and stored.dtype.itemsize <= 2:
        pixels = pixels.astype(np.float32)
    unit = MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    down, across = (unit * float(side) for side in header["pixdim"][1:3])
    native = {"header": header, "scaling": (stored.slope, stored.inter) if scaled else None}
    spacing = (down, across) if down > 0 and across > 0 else None
    metadata = Metadata("NIfTI", spacing=spacing, affine=volume.affine, native=native)
    return Image(pixels, None, None, full_scale(pixels.dtype), (0, 1), metadata)


def write_nifti(path: Path, image: Image) -> None:
    """Write a volume with the header that it had. Its pixels are the values to be stored."""
    nibabel, metadata = require("nibabel", "io"), image.metadata
    header = metadata.native.get("header")
    pixels = stack_last(image) if header is None else image.pixels
    affine = metadata.affine
    if affine is None:
        affine = np.diag([*(metadata.spacing or (1, 1)), 1, 1])
    second = isinstance(header, nibabel.Nifti2Header) or max(pixels.shape) >= 2**15
    kind = nibabel.Nifti2Image if second else nibabel.Nifti1Image
    volume = kind(pixels, affine, header, dtype=pixels.dtype)
    volume.header.set_slope_inter(*(metadata.native.get("scaling") or (1, 0)))
    if header is None and metadata.spacing:
        volume.header.set_xyzt_units("mm")
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "wb") as file:
        volume.to_stream(file)


def is_dicom(path: Path) -> bool:
    """Recognise DICOM by its content: scanners give their files any ending, or none."""
    with open(path, "rb") as file:
        return file.read(132)[128:] == b"DICM"


def read_dicom(path: Path, variable: str | None) -> Image:
    """Read one file's frames, in the modality's units."""
    pydicom = require("pydicom", "io")
    file = pydicom.dcmread(path)
    if "Rows" not in file or not any(f"{kind}PixelData" in file for kind in ("", "Float")):
        raise Refusal("holds no image: it is cut short, or a report or an index")
    samples = file.get("SamplesPerPixel", 1)
    check_size((int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns, samples), 8)
    try:
        pixels = file.pixel_array
    except (RuntimeError, NotImplementedError) as error:
        raise Refusal(f"is compressed, and pydicom cannot decode it: {error}") from None
    colour = samples == 3
    if file.PhotometricInterpretation == "PALETTE COLOR":
        pixels, colour = pydicom.pixels.apply_color_lut(pixels, file), True
    elif not colour:
        pixels = _rescaled(pixels, file)
    measures = _group(file, "PixelMeasuresSequence")
    sides = measures.get("PixelSpacing") or file.get("ImagerPixelSpacing")
    spacing = (float(sides[0]), float(sides[1])) if sides and min(sides) > 0 else None
    inverted = file.PhotometricInterpretation == "MONOCHROME1"
    metadata = Metadata("DICOM", None, spacing, _affine(file, spacing), inverted)
    return Image(pixels, -1 if colour else None, None, full_scale(pixels.dtype), None, metadata)


def _group(file: Any, name: str, frame: int = 0) -> Any:
    """Return where a frame's attributes are: in a functional group, or else in the file itself."""
    for groups in (
        *file.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *file.get("SharedFunctionalGroupsSequence", []),
    ):
        if groups.get(name):
            return groups.get(name)[0]
    return file


def _rescaled(stored: Host, file: Any) -> Host:
    lookup = require("pydicom.pixels", "io").apply_modality_lut
    values = np.stack([
        lookup(frame, _group(file, "PixelValueTransformationSequence", index))
        for index, frame in enumerate(stored.reshape(-1, *stored.shape[-2:]))
    ]).reshape(stored.shape)  # fmt: skip
    if values.dtype == stored.dtype:
        return values
    whole = np.abs(values).max() < 2**15 and np.array_equal(values, np.rint(values))
    return values.astype(np.int16 if whole else np.float32)


def _affine(file: Any, spacing: tuple[float, float] | None) -> Host | None:
    directions = _group(file, "PlaneOrientationSequence").get("ImageOrientationPatient")
    origin, following = (
        _group(file, "PlanePositionSequence", frame).get("ImagePositionPatient") for frame in (0, 1)
    )
    if not (spacing and directions and origin):
        return None
    across, down = np.array(directions, float).reshape(2, 3)
    step = np.array(following or origin, float) - np.array(origin, float)
    if not step.any():
        step = np.cross(across, down) * float(file.get("SliceThickness") or 1)
    affine = np.eye(4)
    affine[:3] = np.column_stack([down * spacing[0], across * spacing[1], step, origin])
    # DICOM's axes point left and to the back, NIfTI's right and to the front.
    return np.diag([-1, -1, 1, 1]) @ affine
