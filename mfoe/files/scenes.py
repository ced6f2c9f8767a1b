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
from mfoe.files.checks import NoSuchArray, Refusal, check_size, describe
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


def image_of(path: Path, kind: str, scenes: Sequence[Scene], variable: str | None) -> Image:
    """Return the scene of that name or number, or else all of them, as positions."""
    names = [scene.name for scene in scenes]
    # A name has to tell its scene from the others, and to fit after a colon.
    if len(set(names)) < len(names) or not all(name and ":" not in name for name in names):
        names = [str(number) for number in range(len(names))]
    if not scenes:
        raise Refusal("holds no image")
    if variable in names:
        scenes = [scenes[names.index(variable)]]
    elif variable is not None and variable.isdecimal() and int(variable) < len(scenes):
        scenes = [scenes[int(variable)]]
    elif variable is not None or (len(scenes) > 1 and not _are_positions(scenes)):
        choices = ", ".join(
            f"{name} ({describe([n for n in (*one.stack, *one.plane) if n > 1])})"
            for name, one in list(zip(names, scenes, strict=True))[:30]
        )
        if variable is not None:
            raise NoSuchArray(f"has no scene '{variable}'. The choices: {choices}")
        raise SeveralScenes(
            f"holds {len(scenes)} unlike scenes; name one, as in FILE:{names[0]}, or restore them "
            f"all into a folder. The choices: {choices}",
            names,
        )
    first, colour = scenes[0], len(scenes[0].plane) == 3
    pixels = np.stack([_lazy(path, scene) for scene in scenes])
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
        notes=first.notes,
        slice_spacing=apart if "Z" in (axes := "".join(letters[a] for a in kept)) else None,
        axes=axes + "YX" + "S" * colour,
        channels=first.channels if any(first.channels) else None,
        interval=first.interval if "T" in axes else None,
        optics=first.optics if any(first.optics) else None,
    )
    # A file that was cut short lacks its last planes, and is better refused now.
    list(scenes[-1].load([tuple(side - 1 for side in first.stack)]))
    return Image(pixels, -1 if colour else None, None, full_scale(first.dtype), None, metadata)


def positive(value: Any, scale: float = 1.0) -> float | None:
    """Return a number of the metadata times `scale`, unless it is missing or zero."""
    try:
        return scale * float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def _are_positions(scenes: Sequence[Scene]) -> bool:
    bare = [replace(scene, name="", load=scenes[0].load, interval=None) for scene in scenes]
    return "R" not in scenes[0].letters and all(scene == bare[0] for scene in bare)


def _lazy(path: Path, scene: Scene) -> Array:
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
        partial(_block, path, scene),
        chunks=chunks,
        dtype=scene.dtype,
        meta=np.empty((0,) * len(chunks), scene.dtype),
        name=f"scene-{uuid.uuid4().hex}",
    )


def _block(path: Path, scene: Scene, block_info: Any = None) -> Host:
    spans = [range(*span) for span in block_info[None]["array-location"][: len(scene.stack)]]
    try:
        planes = [np.array(plane, scene.dtype) for plane in scene.load(list(product(*spans)))]
        return np.reshape(planes, block_info[None]["chunk-shape"])
    except MemoryError:
        raise
    except Exception as error:  # each library fails in its own ways on a damaged file
        raise ValueError(f"{path} is cut short or damaged ({error}); copy it again") from error
