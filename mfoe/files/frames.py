"""The planes of DICOM files: where each lies, and their order in space and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import mosaics
from mfoe.files.checks import Refusal
from mfoe.files.image import Metadata

# What tells apart the images of a series that lie at one place, weightiest first.
REPEATS = ("EchoNumbers", "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber")
# The same for the frames of an enhanced file, each with its functional group.
FRAME_REPEATS = (
    ("MREchoSequence", "EffectiveEchoTime"),
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
)
SAME_PLACE = 1e-3  # mm
# Positions are stored as decimals, often with only two places.
EVEN = 0.02  # of the distance between slices


@dataclass(frozen=True)
class Frame:
    """One plane of a file."""

    file: Any  #: pydicom's data set
    index: int
    mosaic: mosaics.Mosaic | None = None  #: of which it is a tile

    @property
    def shape(self) -> tuple[int, int]:
        """Its rows and columns."""
        side = self.mosaic.side if self.mosaic else 1
        return self.file.Rows // side, self.file.Columns // side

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
        owner = self._tomogram or self.group("PlaneOrientationSequence")
        cosines = owner.get("ImageOrientationPatient")
        if not cosines:
            return None
        across, down = np.array(cosines, float).reshape(2, 3)
        return np.array([across, down, np.cross(across, down)])

    @property
    def position(self) -> Host | None:
        """The centre of the first pixel, in mm."""
        origin = (self._tomogram or self.group("PlanePositionSequence")).get("ImagePositionPatient")
        if not origin or (directions := self.directions) is None:
            return None
        step = float(self.file.get("SpacingBetweenSlices") or self.file.get("SliceThickness") or 0)
        if mosaics.is_mosaic(self.file):
            if self.mosaic is None or self.spacing is None:
                return None
            # The stated corner is that of a slice as large as the whole mosaic.
            margins = np.subtract((self.file.Rows, self.file.Columns), self.shape) / 2
            corner = np.array(origin, float) + margins * self.spacing @ directions[1::-1]
            return corner + self.index * step * np.array(self.mosaic.normal or directions[2])
        if self._tomogram:
            numbers = np.ravel(self.file.get("SliceVector") or np.arange(count(self.file)) + 1)
            return np.array(origin, float) + (numbers[self.index] - 1) * step * directions[2]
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

    @property
    def _tomogram(self) -> Any:
        """Where SPECT keeps the place of its slices. Its projections have none."""
        reconstructed = any(kind.startswith("RECON") for kind in self.file.get("ImageType") or ())
        detectors = self.file.get("DetectorInformationSequence")
        return detectors[0] if reconstructed and detectors else None

    def rescaled(self, stored: Host) -> Host:
        """Return stored values in the modality's units."""
        group = self.group("PixelValueTransformationSequence")
        if group.get("ModalityLUTSequence"):
            return require("pydicom.pixels", "io").apply_modality_lut(stored, group)
        if not (self.file.get("DoseGridScaling") or "RescaleSlope" in group):
            return stored
        slope, intercept = self.scaling
        return stored.astype(np.float64) * slope + intercept


def count(file: Any) -> int:
    """Return how many pictures a file stores."""
    return int(file.get("NumberOfFrames") or 1)


def frames_of(file: Any) -> list[Frame]:
    """Return a file's planes, in the order in which it stores them."""
    mosaic = mosaics.of(file)
    return [Frame(file, index, mosaic) for index in range(mosaic.count if mosaic else count(file))]


def in_order(files: Sequence[Any]) -> tuple[list[Frame], tuple[int, ...], tuple[str, ...]]:
    """Sort by position, with echoes or times first. Return the stack's shape too, and notes."""
    files = sorted(files, key=lambda file: [_number(file.get(name)) for name in REPEATS])
    by_file = [frames_of(file) for file in files]
    frames = [frame for own in by_file for frame in own]
    stored = _long(len(files), len(by_file[0]))
    if mosaics.is_mosaic(files[0]) and frames[0].mosaic is None:
        note = (
            "the picture is a mosaic of slices, but the private tag with their number is gone; it "
            "stays one picture, without a position"
        )
        return frames, stored, (note,)
    if any(frame.position is None for frame in frames):
        return frames, stored, ()
    if not _parallel(frames):
        return frames, stored, ("the frames are not parallel, so they keep the file's order",)
    repeats = [frame for own in by_file for frame in sorted(own, key=_repeat)]
    heights = np.array([frame.position for frame in repeats]) @ np.array(frames[0].directions)[2]
    order = np.argsort(heights)
    places = np.split(order, np.flatnonzero(np.diff(heights[order]) > SAME_PLACE) + 1)
    counts = sorted({len(place) for place in places})
    if len(counts) == 1:
        table = np.sort(places, axis=1).T
        return [repeats[index] for index in table.flat], _long(*table.shape), ()
    if len(files) == 1:
        note = f"its positions have {counts[0]} to {counts[-1]} frames, which keep the file's order"
        return frames, stored, (note,)
    odd = Path(repeats[max(places, key=len)[-1]].file.filename).name
    raise Refusal(
        f"has {counts[-1]} images at some positions, such as that of {odd}, and {counts[0]} at "
        "others; add the files that are missing, or take out those that are there twice"
    )


def placed(metadata: Metadata, slices: Sequence[Frame]) -> Metadata:
    """Add where the slices of a volume lie, if one affine map can say that."""
    directions, spacing = slices[0].directions, metadata.spacing
    if directions is None or spacing is None or any(one.position is None for one in slices):
        return metadata
    if not _parallel(slices):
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
        return replace(metadata, notes=(*metadata.notes, note))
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


def _parallel(frames: Sequence[Frame]) -> bool:
    directions = np.array([frame.directions for frame in frames])
    return bool(np.allclose(directions, directions[0], atol=1e-3))


def _repeat(frame: Frame) -> list[float]:
    indices = frame.group("FrameContentSequence").get("DimensionIndexValues") or 0
    named = (_number(frame.group(group).get(name)) for group, name in FRAME_REPEATS)
    return [*named, *np.ravel(indices).tolist()]


def _long(*sides: int) -> tuple[int, ...]:
    return tuple(side for side in sides if side > 1)


def _number(value: Any) -> float:
    return float(np.ravel(value or 0)[0])
