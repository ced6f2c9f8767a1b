"""``--uncertainty``: each pixel's expected error, in the units and the layout of the output."""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.cli import console, solving
from mfoe.files import formats, nifti
from mfoe.files.writing import check_destination
from mfoe.tasks.task import Task


def check(path: Path, force: bool) -> None:
    """Fail now where writing would fail later, or would round the deviations."""
    if (kind := check_destination(path, force)) in (formats.PNG, formats.JPEG, formats.DICOM):
        raise ValueError(f"{kind.name} would round the uncertainty; write a .tif, .nii or .npy")


def save(path: Path, x: Array, solve: Callable[[Any], Array], task: Task, force: bool) -> Array:
    """Write the uncertainty of the planes `x`, which `solve` finds again, and return it.

    A task may take a magnitude, undo a gamma or cut a margin off. So the deviation is how far
    its result moves when the solver's image moves by one deviation.
    """
    # The first solve has said all that this one would.
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        errors = abs(solve(_plus_deviation) - x)
        with solving.local_progress(errors):
            errors = errors if formats.by_name(path) is formats.ZARR else np.asarray(errors)
            image = nifti.stored_as(task.model.with_planes(errors), np.dtype(np.float32))
            metadata = replace(image.metadata, inverted=False, padding=None, profile=None)
            image = replace(image, slice_axis=None, alpha=None, metadata=metadata)
            notes = files.write(path, image, dtype=np.float32, force=force)
    for note in notes:
        console.complain("note", f"{path.name}: {note}")
    return errors


def _plus_deviation(x: Host, deviation: Host) -> Host:
    return x + deviation * (np.exp(1j * np.angle(x)) if np.iscomplexobj(x) else 1)
