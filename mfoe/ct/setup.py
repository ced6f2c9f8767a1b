"""What the user says of a CT scan."""

from dataclasses import dataclass
from typing import Any

from mfoe.operators import inputs
from mfoe.tasks.notes import option


@dataclass(frozen=True)
class Setup:
    """The keywords of `mfoe.ct.reconstruct`, which are also the options of ``mfoe ct``."""

    angles: Any = None
    angle_step: float | None = None
    angle_unit: str | None = None
    flats: Any = None
    darks: Any = None
    mask: Any = None
    air: float | None = None
    center: float | None = None
    rows: slice | None = None
    size: int | None = None
    width: int | None = None
    pitch: float | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center_row: float | None = None
    fans: bool = False
    keep_stripes: bool = False
    as_is: bool = False
    volume: bool = False
    noise: Any = None  #: as the solve gets it
    outliers: bool | None = None  #: likewise

    def __post_init__(self) -> None:
        for check, names in (
            (inputs.length, ["air", "pitch", "source_to_axis", "source_to_detector"]),
            (inputs.count, ["size", "width"]),
            (_number, ["angle_step", "center", "center_row"]),
        ):
            given = {name: value for name in names if (value := getattr(self, name)) is not None}
            vars(self).update({name: check(value, name) for name, value in given.items()})
        if self.angles is not None and self.angle_step is not None:
            raise ValueError("angles and angle_step say the same; pass one or the other")
        if self.angle_unit not in (None, "degrees", "radians"):
            raise ValueError(f"angle_unit is {self.angle_unit!r}; pass 'degrees' or 'radians'")
        rows = self.rows
        if rows is not None and not (isinstance(rows, slice) and rows.step in (None, 1)):
            raise ValueError(f"rows is {rows!r}; pass neighbouring rows, as in slice(10, 20)")
        if self.center_row is not None and (self.fans or not self.source_to_axis):
            raise ValueError(
                f"{option('center_row')} is for a cone; give the source's distances, and no "
                + option("fans")
            )

    def distances(self, pitch: float | None) -> tuple[float, float] | None:
        """Return those from the source to the axis and to the detector, if there is a source."""
        if self.source_to_axis and self.source_to_detector and pitch:
            return self.source_to_axis, self.source_to_detector
        if self.source_to_axis or self.source_to_detector:
            names = map(option, ["source_to_axis", "source_to_detector", "pitch"])
            raise ValueError("a fan or a cone needs {}, {} and {}".format(*names))
        return None


def _number(value: Any, name: str) -> float:
    return float(inputs.host_copy(value, name))
