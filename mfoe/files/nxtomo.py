"""NeXus tomography scans, whose ``image_key`` tells projections from flats and darks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import formats, hdf5
from mfoe.files.checks import NUMBERS, Refusal, describe
from mfoe.files.units import millimetres

PROJECTION, FLAT, DARK, INVALID = range(4)
ANGLE = re.compile(r"angle|theta|(^|_)rot($|_|ation)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class NXtomo:
    """All about a scan but its frames, which are read as they are needed."""

    path: Path
    data: str  #: the frames' name in the file
    frame: tuple[int, ...]
    keys: Host
    angles: Host | None  #: of the projections
    angle_unit: str | None  #: as the file spells it
    pitch: float | None  #: in mm, at the sample if the file tells that

    def frames(self, rows: range) -> tuple[Host, Host | None, Host | None]:
        """Return some rows of the projections, the flats and the darks."""
        with _opened(self.path) as file:
            frames = hdf5.load(file[self.data], np.s_[:, rows.start : rows.stop])
        flats, darks = (frames[self.keys == k] if k in self.keys else None for k in (FLAT, DARK))
        return frames[self.keys == PROJECTION], flats, darks

    def flat_positions(self) -> Host:
        """Return how many projections came before each flat."""
        return np.cumsum(self.keys == PROJECTION)[self.keys == FLAT]


def find(path: Path, variable: str | None) -> NXtomo | None:
    """Return the scan in a file, if there is one. `variable` names an entry or the frames."""
    if formats.of_existing(path) is not formats.HDF5 or not require("h5py", "io").is_hdf5(path):
        return None
    with _opened(path) as file:
        groups = dict(_groups(file))
        detectors = [name for name, group in groups.items() if {"image_key", "data"} <= set(group)]
        if variable is not None:
            named, prefix = hdf5.follow(file, variable), variable.strip("/") + "/"
            detectors = [
                name
                for name in detectors
                if f"{name}/".startswith(prefix)
                or (named is not None and _get(groups[name], "data") == named)
            ]
        if not detectors:
            return None
        return _scan(path, file, groups, _choose(file, detectors))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with require("h5py", "io").File(path, "r") as file:
            yield file
    except Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from refusal
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short or damaged ({error}); copy it again") from error


def _groups(file: Any) -> Iterator[tuple[str, Any]]:
    """Yield each group once, under a shortest name, through links too."""
    queue, seen = [("", file)], {file["/"]}
    for name, group in queue:
        yield name, group
        for key in group:
            if hasattr(node := _get(group, key), "keys") and node not in seen:
                seen.add(node)
                queue.append((f"{name}/{key}".lstrip("/"), node))


def _choose(file: Any, detectors: list[str]) -> str:
    """Return the detector that has frames. Several names often lead to the same ones."""

    def rank(name: str) -> tuple[bool, bool]:
        # An entry's NXdata group links the frames and their keys too, and knows nothing more.
        return not _entry(file, name)[1], _class(_get(file, name or "/")) != "NXdetector"

    detectors = sorted(detectors, key=rank)
    distinct: dict[Any, str] = {}
    for name in detectors:
        if getattr(data := _get(file, f"{name}/data"), "ndim", 0) == 3:
            distinct.setdefault(data, name)
    if len(distinct) > 1:
        names = list(distinct.values())
        raise Refusal(
            f"holds several scans; name one, as in FILE:{names[0]}. The choices: {', '.join(names)}"
        )
    if distinct:
        return next(iter(distinct.values()))
    shapes = [getattr(hdf5.follow(file, f"{name}/data"), "shape", ()) for name in detectors]
    raise Refusal(
        f"has an image_key, but {detectors[0]}/data is {describe(shapes[0])} and not (frames, "
        "rows, detectors); name the projections, as in FILE:NAME"
    )


def _entry(file: Any, detector: str) -> tuple[str, bool]:
    """Return the entry that a detector is in, and whether that calls itself NXtomo."""
    parts = detector.split("/")
    for depth in range(len(parts), -1, -1):
        definition = _get(file, "/".join([*parts[:depth], "definition"]))
        if hasattr(definition, "shape") and _text(definition[()]) == "NXtomo":
            return "/".join(parts[:depth]), True
    return parts[0], False


def _scan(path: Path, file: Any, groups: dict[str, Any], detector: str) -> NXtomo:
    data, keys = file[f"{detector}/data"], _numbers(hdf5.follow(file, f"{detector}/image_key"))
    if keys is None or keys.size != len(data) or not np.isin(keys, range(4)).all():
        raise Refusal(
            f"has {len(data)} frames, but {detector}/image_key does not give each a number from 0 "
            "to 3; the scan may have been cut short"
        )
    # Frames that were taken only to align the scan count as projections in image_key.
    twins = [groups[detector], *(one for one in groups.values() if _get(one, "data") == data)]
    for control in (_numbers(_get(one, "image_key_control")) for one in twins):
        if control is not None and control.size == keys.size:
            keys = np.where(control < 0, INVALID, keys)
    if PROJECTION not in keys:
        raise Refusal("holds only flats and darks; give the file with the projections")
    motor = _motor(file, groups, _entry(file, detector)[0], data, keys == PROJECTION)
    angles = None if motor is None else np.ravel(hdf5.load(motor))[keys == PROJECTION]
    # Behind magnifying optics, a pixel at the sample is smaller than the detector's.
    owners = [_get(file, f"{_entry(file, detector)[0]}/sample"), *twins]
    pitch = next(filter(None, (_length(_get(one or {}, "x_pixel_size")) for one in owners)), None)
    return NXtomo(path, f"{detector}/data", data.shape[1:], keys, angles, _unit(motor), pitch)


def _length(node: Any) -> float | None:
    """Return a length in mm, if it is one and its unit is known."""
    lengths, unit = _numbers(node), (_unit(node) or "").lower().replace("metre", "meter")
    if lengths is None or not np.isfinite(lengths[0]):
        return None
    return millimetres(float(lengths[0]), unit.removesuffix("s"))


def _motor(file: Any, groups: dict[str, Any], entry: str, data: Any, views: Host) -> Any:
    """Return the data set of angles: the standard's, or else one that lies beside the frames."""
    for name in "sample/rotation_angle", "data/rotation_angle":
        if (angles := _numbers(node := hdf5.follow(file, f"{entry}/{name}"))) is not None:
            if angles.size != len(data):
                raise Refusal(
                    f"has {len(data)} frames, but {angles.size} numbers in {entry}/{name}; the "
                    "scan may have been cut short"
                )
            return node
    for group in groups.values():
        if _get(group, "data") == data:
            for key in filter(ANGLE.search, group):
                angles = _numbers(node := _get(group, key))
                if angles is not None and angles.size == len(data) and np.ptp(angles[views]) > 0:
                    return node
    return None


def _get(group: Any, name: str) -> Any:
    """Return what a name leads to, or None. A real file has many links that lead nowhere."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError):
        return None


def _numbers(node: Any) -> Host | None:
    if not hasattr(node, "dtype") or node.dtype.kind not in NUMBERS or not node.size:
        return None
    return np.ravel(hdf5.load(node))


def _unit(node: Any) -> str | None:
    attributes = {} if node is None else node.attrs
    return next((_text(attributes[key]) for key in ("units", "unit") if key in attributes), None)


def _class(group: Any) -> str:
    return _text(group.attrs.get("NX_class", ""))


def _text(value: Any) -> str:
    first = next(iter(np.ravel(value).tolist()), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()
