"""What the microscope makers' formats share: scenes, whose planes are read as they are needed."""

import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.files.checks import NoSuchArray, Refusal, as_refusal, check_size, describe
from mfoe.files.image import Image, Metadata, Optics, full_scale

ORDER = "RQTCZ"  # of a stack's axes; Q is any that OME has no name for
CHUNK = 2**24  # bytes, or one plane if that is more


class SeveralScenes(NoSuchArray):
    """A file's scenes are too unlike to be one stack."""

    def __init__(self, message: str, names: Sequence[str]) -> None:
        super().__init__(message)
        self.names = tuple(names)


@dataclass(frozen=True)
class Scene:
    """One image of a file. Its planes are (rows, columns), and then any red, green and blue."""

    name: str
    letters: str  #: of the stack's axes, from `ORDER`
    stack: tuple[int, ...]
    plane: tuple[int, ...]
    dtype: np.dtype[Any]
    #: Opens the file, and yields the planes at some indices of the stack. It must pickle.
    load: Callable[[Sequence[tuple[int, ...]]], Iterable[Host]]
    voxel: tuple[float | None, float | None, float | None]  #: along z, y and x, in mm
    interval: float | None = None
    channels: tuple[str, ...] = ()
    optics: tuple[Optics | None, ...] = ()
    notes: tuple[str, ...] = ()
    gaps: int = 0  #: how many planes are not whole; `load` gives NaN for what they lack


@dataclass(frozen=True)
class Unreadable:
    """An image that cannot be read, which keeps none of the file's others from it."""

    name: str
    cause: Refusal


def image_of(
    path: Path, kind: str, listed: Sequence[Scene | Unreadable], variable: str | None
) -> Image:
    """Return the scene of that name or number, or else all of them, as positions."""
    scenes = _chosen(listed, variable)
    first, colour, gaps = scenes[0], len(scenes[0].plane) == 3, sum(one.gaps for one in scenes)
    dtype, notes = first.dtype, first.notes
    if gaps:
        dtype, count = np.result_type(dtype, np.float32), len(scenes) * math.prod(first.stack)
        notes += (f"all or part of {gaps} of {count} planes was never taken, and is NaN",)
    pixels = np.stack([_lazy(path, kind, replace(scene, dtype=dtype)) for scene in scenes])
    letters = "R" + first.letters
    kept = sorted(
        (axis for axis in range(len(letters)) if pixels.shape[axis] > 1),
        key=lambda axis: ORDER.index(letters[axis]),
    )
    pixels = pixels[tuple(slice(None) if axis in kept else 0 for axis in range(len(letters)))]
    pixels = pixels.transpose([*np.argsort(np.argsort(kept)), *range(len(kept), pixels.ndim)])
    apart, down, across = first.voxel
    down = down or (apart if first.plane[0] == 1 else None)  # the rows of a scan in x and z
    metadata = Metadata(
        kind,
        spacing=(down, across) if down and across else None,
        notes=notes,
        padding=math.nan if gaps else None,
        slice_spacing=apart if "Z" in (axes := "".join(letters[a] for a in kept)) else None,
        axes=axes + "YX" + "S" * colour,
        channels=first.channels if any(first.channels) else None,
        interval=first.interval if "T" in axes else None,
        optics=first.optics if any(first.optics) else None,
    )
    # A file that was cut short lacks its last planes, and is better refused now.
    list(scenes[-1].load([tuple(side - 1 for side in first.stack)]))
    return Image(pixels, -1 if colour else None, None, full_scale(dtype), None, metadata)


def positive(value: Any, scale: float = 1.0) -> float | None:
    """Return a number of the metadata times `scale`, unless it is missing or zero."""
    try:
        return scale * float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def _chosen(listed: Sequence[Scene | Unreadable], variable: str | None) -> list[Scene]:
    names = [scene.name for scene in listed]
    # A name has to tell its scene from the others, and to fit after a colon.
    if len(set(names)) < len(names) or not all(name and ":" not in name for name in names):
        names = [str(number) for number in range(len(names))]
    if not listed:
        raise Refusal("holds no image")
    if variable in names:
        listed = [listed[names.index(variable)]]
    elif variable is not None and variable.isdecimal() and int(variable) < len(listed):
        listed = [listed[int(variable)]]
    elif variable is not None or (len(listed) > 1 and not _are_positions(listed)):
        choices = ", ".join([f"{n} ({_sides(s)})" for n, s in zip(names, listed, strict=True)][:30])
        if variable is not None:
            raise NoSuchArray(f"has no scene '{variable}'. The choices: {choices}")
        raise SeveralScenes(
            f"holds {len(listed)} unlike scenes; name one, as in FILE:{names[0]}, or restore them "
            f"all into a folder. The choices: {choices}",
            names,
        )
    if isinstance(listed[0], Unreadable):
        raise listed[0].cause
    return [scene for scene in listed if isinstance(scene, Scene)]


def _sides(scene: Scene | Unreadable) -> str:
    if isinstance(scene, Unreadable):
        return "cannot be read"
    return describe([side for side in (*scene.stack, *scene.plane) if side > 1])


def _are_positions(listed: Sequence[Scene | Unreadable]) -> bool:
    scenes = [scene for scene in listed if isinstance(scene, Scene) and "R" not in scene.letters]
    bare = [replace(one, name="", load=scenes[0].load, interval=None, gaps=0) for one in scenes]
    return len(bare) == len(listed) and all(scene == bare[0] for scene in bare)


def _lazy(path: Path, kind: str, scene: Scene) -> Array:
    dask_array = require("dask.array", "instruments")
    check_size(scene.plane, scene.dtype.itemsize)
    room = max(CHUNK // (math.prod(scene.plane) * scene.dtype.itemsize), 1)
    steps: list[int] = []
    for side in reversed(scene.stack):
        steps.insert(0, min(side, room))
        room = max(room // side, 1)
    # Dask keeps about a kilobyte for each chunk.
    check_size([-(-side // step) for side, step in zip(scene.stack, steps, strict=True)], 1024)
    chunks = dask_array.core.normalize_chunks((*steps, *scene.plane), scene.stack + scene.plane)
    return dask_array.map_blocks(
        partial(_block, path, kind, scene),
        chunks=chunks,
        dtype=scene.dtype,
        meta=np.empty((0,) * len(chunks), scene.dtype),
        name=f"scene-{uuid.uuid4().hex}",
    )


def _block(path: Path, kind: str, scene: Scene, block_info: Any = None) -> Host:
    spans = [range(*span) for span in block_info[None]["array-location"][: len(scene.stack)]]
    try:
        planes = [np.array(plane, scene.dtype) for plane in scene.load(list(product(*spans)))]
        return np.reshape(planes, block_info[None]["chunk-shape"])
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} {as_refusal(error, kind)}") from error
