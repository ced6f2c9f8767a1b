"""What is read of a scan: projections, with the flats, darks and angles that lie beside them."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.ct.corrections import LEAST_ROWS, axis_is_horizontal
from mfoe.ct.counts import as_frames, with_nan
from mfoe.ct.gaps import filled
from mfoe.ct.kind import looks_like_counts
from mfoe.ct.setup import Setup
from mfoe.files import folders, formats, nxtomo
from mfoe.files.checks import Refusal, describe
from mfoe.files.gaps import mask_on_black
from mfoe.files.reading import read_if_there, split_variable
from mfoe.tasks import notes
from mfoe.tasks.arrays import to_device_of, to_numpy
from mfoe.tasks.inputs import Named, Source
from mfoe.tasks.notes import option
from mfoe.tasks.wild import FEW

# Where the synchrotrons' Data Exchange layout keeps things.
DATA, FLATS, DARKS, ANGLES = (f"exchange/{n}" for n in ("data", "data_white", "data_dark", "theta"))
# What beamlines call them in a folder.
FLAT_NAME = re.compile(r"flat|white|^(ff|ref|refhst|ob|io)(?![a-z])", re.IGNORECASE)
DARK_NAME = re.compile(r"dark|^(df|di)(?![a-z])", re.IGNORECASE)
ANGLES_NAME = re.compile(r"angle|theta|tlt$", re.IGNORECASE)
MOST_SAMPLED = 64  # along each axis, to tell which way the scan lies

Frames = tuple[Array, Host | None, Host | None]


@dataclass(frozen=True)
class Angles:
    """Numbers as a file has them."""

    table: Host
    name: str
    unit: str | None = None


@dataclass(frozen=True)
class Scan:
    """Projections of (views, rows, detectors). A sinogram has one row."""

    name: str
    shape: tuple[int, ...]
    frames: Callable[[range], Frames]  #: gives some rows of the views, the flats and the darks
    angles: Angles | None = None
    flat_positions: Host | None = None
    pitch: float | None = None


def read_scan(source: Source | Named, setup: Setup) -> Scan:
    """Read a scan of any layout. What the `setup` names replaces what it brings."""
    if isinstance(source, Named):
        scan, laid_out = _in_memory(_views(source.image, source.name), source.name), False
    else:
        path, variable = split_variable(source.path)
        variable = variable or source.variable
        if (nexus := nxtomo.find(path, variable)) is not None:
            scan = _from_nexus(nexus)
        elif path.is_dir() and formats.of_existing(path) is None and variable is None:
            scan = _from_folder(source, setup)
        else:
            scan = _from_file(source, setup)
        laid_out = nexus is not None or source.image_axes is not None
    if setup.flats is not None or setup.darks is not None:
        flats, darks = (
            None if given is None else _frames(Named.of(given, what).image, scan.shape, what)
            for given, what in [(setup.flats, "flats"), (setup.darks, "darks")]
        )
        positions = scan.flat_positions if flats is None else None
        scan = replace(
            scan, frames=partial(_replaced, scan, flats, darks), flat_positions=positions
        )
    if setup.mask is not None:
        axes = source.image_axes if isinstance(source, Source) else None
        scan = _masked(scan, Named.of(setup.mask, "mask"), axes)
    if not laid_out and not setup.as_is and min(scan.shape[1:]) >= LEAST_ROWS:
        scan = _upright(scan)
    if setup.angles is not None:
        table = Named.of(setup.angles, "angles")
        scan = replace(scan, angles=_with_unit(table.image, table.name))
    return scan


def _masked(scan: Scan, given: Named, axes: Sequence[int] | None) -> Scan:
    """Put NaN where a mask is zero. One for the whole scan is laid out as that is."""
    image = mask_on_black(given.image)
    if axes and image.pixels.ndim == 3:
        mask = np.moveaxis(replace(image, image_axes=(axes[0], axes[1])).planes, -2, 0)
    else:
        mask = image.planes if image.channel_axis is None else image.planes.any(axis=-1)
    mask = to_numpy(mask) != 0
    shape = scan.shape[::2] if scan.shape[1] == 1 and mask.ndim < 3 else scan.shape
    if mask.ndim > 3 or any(
        n not in (1, m) for n, m in zip(mask.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{given.name} is {describe(mask.shape)}, but the scan is {describe(shape)}; give a "
            "mask of that shape, or of one view"
        )
    mask = np.broadcast_to(mask, shape).reshape(scan.shape)

    def frames(rows: range) -> Frames:
        views, flats, darks = scan.frames(rows)
        return (
            np.where(to_device_of(_cut(mask, rows), views), views, np.float32("nan")),
            flats,
            darks,
        )

    return replace(scan, frames=frames)


def _upright(scan: Scan) -> Scan:
    """Transpose the frames of a scan whose axis is horizontal."""
    views, flats, darks = scan.frames(range(scan.shape[1]))
    steps = (slice(None, None, math.ceil(side / MOST_SAMPLED)) for side in scan.shape)
    some = filled(with_nan(to_numpy(views[*steps]))).astype(np.float64)
    some = some.clip(*np.quantile(some, [FEW / 2, 1 - FEW / 2]))
    if flats is not None or (
        some.min() >= 0 and any(map(looks_like_counts, (some, some.swapaxes(1, 2))))
    ):
        some = -np.log(np.maximum(some, 1e-3 * abs(some.max()) or 1))
    if not axis_is_horizontal(some):
        return scan
    notes.note(
        f"the rotation axis is horizontal, so the views are transposed; {option('as_is')} prevents "
        "it"
    )
    turned = [a if a is None else a.swapaxes(1, 2) for a in (views, flats, darks)]
    return replace(
        scan,
        shape=views.swapaxes(1, 2).shape,
        frames=lambda rows: (_cut(turned[0], rows), _cut(turned[1], rows), _cut(turned[2], rows)),
    )


def _with_unit(table: files.Image, name: str) -> Angles:
    unit = next(iter(np.ravel(table.metadata.native.get("units", "")).tolist()), "")
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return Angles(to_numpy(table.planes), name, unit)


def _from_nexus(nexus: nxtomo.NXtomo) -> Scan:
    views = int(np.sum(nexus.keys == nxtomo.PROJECTION))
    angles = (
        None if nexus.angles is None else Angles(nexus.angles, str(nexus.path), nexus.angle_unit)
    )
    return Scan(
        str(nexus.path),
        (views, *nexus.frame),
        nexus.frames,
        angles,
        nexus.flat_positions(),
        nexus.pitch,
    )


def _from_file(source: Source, setup: Setup) -> Scan:
    image = source.read(usual=DATA)
    views = _views(image, source.path, sinograms=source.image_axes is not None)
    own = image.metadata.variable == DATA
    flats, darks, table = (
        read_if_there(source.path, name) if own and given is None else None
        for name, given in [(FLATS, setup.flats), (DARKS, setup.darks), (ANGLES, setup.angles)]
    )
    angles = None if table is None else _with_unit(table, ANGLES)
    return _in_memory(views, source.path, flats, darks, angles)


def _from_folder(source: Source, setup: Setup) -> Scan:
    """Tell the flats and the darks by their names. They, or the views, may have inner folders."""
    folder, given = Path(source.path), (setup.flats, setup.darks)
    named = [split_variable(n)[0].resolve() for n in given if isinstance(n, str | os.PathLike)]
    inner = sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
    flats, darks, others = [], [], []
    for place in folder, *inner:
        rest = []
        for path in folders.in_counting_order(files.list_images(place)):
            names = [path.name] if place == folder else [place.name, path.name]
            if any(map(DARK_NAME.search, names)):
                darks.append(path)
            elif any(map(FLAT_NAME.search, names)):
                flats.append(path)
            elif path.resolve() not in named and place.resolve() not in named:
                rest.append(path)
        others += [rest] * (len(rest) > 0)
    # A stray preview may lie beside the folder of projections.
    series = [paths for paths in others if len(paths) > 2] or others
    if not (flats or darks or named) and len(series) == 1 and series[0][0].parent == folder:
        image = source.read()
    elif len(series) == 1:
        image = _stack(series[0], folder)
    else:
        places = ", ".join(str(paths[0].parent) for paths in series)
        problem = f"has several series of images, in {places}" if series else "has no projections"
        raise ValueError(
            f"{folder} {problem}; name them as in 'FOLDER:raw_*', with {option('flats')} and "
            f"{option('darks')}"
        )
    tables = [
        path
        for path in sorted(folder.iterdir())
        if formats.by_name(path) is formats.TEXT and ANGLES_NAME.search(path.name)
    ] * (setup.angles is None and not setup.angle_step)
    if len(tables) > 1:
        raise ValueError(
            f"{tables[0]} and {tables[1]} may both be the angles; give {option('angles')}"
        )
    angles = Angles(np.asarray(files.read(tables[0]).planes), str(tables[0])) if tables else None
    flats, darks = flats * (setup.flats is None), darks * (setup.darks is None)
    for what, paths in ("flats", flats), ("darks", darks), ("angles", tables):
        if paths:
            more = f" and {len(paths) - 1} more" * (len(paths) > 1)
            notes.note(f"the {what} are taken from {paths[0]}{more}")
    flat, dark = (_stack(paths, folder) if paths else None for paths in (flats, darks))
    views = _views(image, str(folder), sinograms=source.image_axes is not None)
    return _in_memory(views, source.path, flat, dark, angles)


def _stack(paths: list[Path], folder: Path) -> files.Image:
    try:
        return folders.stack(paths, files.read)
    except Refusal as refusal:
        raise ValueError(f"{folder} {refusal}") from refusal


def _views(image: files.Image, source: str, sinograms: bool = False) -> Array:
    views = np.moveaxis(image.planes, -2, 0) if sinograms else image.planes
    if image.channel_axis is not None or views.ndim > 3 or min(len(views), views.shape[-1]) < 3:
        raise ValueError(
            f"{source} is {describe(image.pixels.shape)}; give a grey sinogram of (angles, "
            "detectors), or projections of (angles, rows, detectors)"
        )
    if views.dtype.kind == "c":
        raise TypeError(f"{source} is complex; give counts or line integrals")
    for note in image.metadata.notes:
        notes.note(f"{source}: {note}")
    return views[:, None] if views.ndim == 2 else views


def _in_memory(
    views: Array,
    name: str,
    flats: files.Image | None = None,
    darks: files.Image | None = None,
    angles: Angles | None = None,
) -> Scan:
    frames = _frames(flats, views.shape, "flats"), _frames(darks, views.shape, "darks")
    return Scan(
        name,
        views.shape,
        lambda rows: (_cut(views, rows), _cut(frames[0], rows), _cut(frames[1], rows)),
        angles,
    )


def _frames(image: files.Image | None, shape: tuple[int, ...], name: str) -> Host | None:
    frame = shape[2:] if shape[1] == 1 else shape[1:]
    return None if image is None else as_frames(image.planes, frame, name)


def _replaced(scan: Scan, flats: Host | None, darks: Host | None, rows: range) -> Frames:
    views, own_flats, own_darks = scan.frames(rows)
    return (
        views,
        own_flats if flats is None else _cut(flats, rows),
        own_darks if darks is None else _cut(darks, rows),
    )


def _cut(frames: Array | None, rows: range) -> Array:
    return None if frames is None else frames[:, rows.start : rows.stop]
