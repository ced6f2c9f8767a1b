"""What the user says of an MRI scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mfoe.operators import inputs
from mfoe.tasks.notes import option


@dataclass(frozen=True)
class Setup:
    """The keywords of `mfoe.mri.reconstruct`, which are also the options of ``mfoe mri``."""

    mask: Any = None
    trajectory: Any = None
    shape: Sequence[int] | None = None
    maps: Any = None
    sets: int | None = None
    noise_scan: Any = None
    coils: int | None = None
    single_coil: bool = False
    complex: bool = False
    as_is: bool = False
    volume: bool = False
    apart: bool = False
    outliers: bool | None = None  #: as the solve gets it
    to_bart: bool = False  #: whether the result of BART's file is to get BART's dimensions

    def __post_init__(self) -> None:
        if self.sets not in (None, 1, 2):
            raise ValueError(f"sets is {self.sets!r}; pass 1, 2, or None to have it chosen")
        if self.coils is not None:
            inputs.count(self.coils, "coils")
        if self.shape is not None:
            vars(self)["shape"] = tuple(inputs.count(side, "shape") for side in self.shape)
            if len(self.shape) not in (2, 3):
                raise ValueError(
                    f"{option('shape')} takes rows and columns, or slices, rows and columns"
                )
