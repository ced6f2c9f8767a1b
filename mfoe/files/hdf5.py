"""HDF5, with its soft, hard and external links, virtual data sets and compression plugins."""

import importlib.util
import os
import posixpath
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.attributes import decoded, with_no_data_attributes
from mfoe.files.checks import NUMBERS, Refusal, check_size, choose, describe, is_image_shape
from mfoe.files.image import Image, Metadata, from_array, own_order

# The attribute in which Fiji and ilastik keep (slice, row, column) distances.
ELEMENT_SIZE = "element_size_um"
GROUPS = "/"  # the entry of `native` with the attributes of the groups above the data set
PLUGINS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}


@dataclass(frozen=True)
class Contents:
    """What can be reached from the root of a file."""

    sets: dict[str, Any]  #: each numeric data set once, under the first of its shortest names
    broken: list[str]  #: the links that lead nowhere


def read(path: Path, variable: str | None) -> Image:
    """Read one data set, by any of its names."""
    with require("h5py", "io").File(path, "r") as file:
        name, data_set, notes = _select(file, variable)
        pixels = load(data_set)
        steps = name.split("/")
        groups = ["/" + "/".join(steps[:depth]) for depth in range(len(steps))]
        attributes, above = _attributes(data_set), {one: _attributes(file[one]) for one in groups}
        lost = [f"the attribute {key}" for key in data_set.attrs if key not in attributes]
        for group, step in zip(groups, steps, strict=True):
            lost += [f"the attribute {key}" for key in file[group].attrs if key not in above[group]]
            lost += [posixpath.join(group, key)[1:] for key in file[group] if key != step]
    sizes = [float(size) / 1000 for size in np.ravel(attributes.get(ELEMENT_SIZE, []))]
    metadata = Metadata(
        "HDF5",
        name,
        (sizes[-2], sizes[-1]) if len(sizes) > 1 and all(sizes[-2:]) else None,
        native={**attributes, GROUPS: above},
        left_out=tuple(lost),
        notes=notes,
        slice_spacing=sizes[-3] or None if len(sizes) > 2 else None,
    )
    return decoded(from_array(pixels, metadata), attributes)


def write(path: Path, image: Image) -> None:
    """Write one data set, with the name and attributes that it had."""
    metadata = image.metadata
    # Through a Python file, a full disk is an OSError and not a crash at exit.
    with open(path, "w+b") as raw, require("h5py", "io").File(raw, "w") as file:
        attributes = file.create_dataset(metadata.variable or "image", data=own_order(image)).attrs
        if metadata.spacing:
            sides = filter(None, (metadata.slice_spacing, *metadata.spacing))
            attributes[ELEMENT_SIZE] = [1000 * side for side in sides]
        native = with_no_data_attributes(metadata.native, image)
        attributes.update({key: one for key, one in native.items() if key != GROUPS})
        for group, own in metadata.native.get(GROUPS, {}).items():
            file.require_group(group).attrs.update(own)


def contents(file: Any) -> Contents:
    """Follow every link. h5py's own walk skips the soft and the external ones."""
    found, seen, groups = Contents({}, []), {file["/"]}, deque([("", file)])
    while groups:
        prefix, group = groups.popleft()
        for key in group:
            node = _child(group, key)
            if node is None:
                found.broken.append(f"{prefix}{key}")
            elif node not in seen:
                seen.add(node)
                if hasattr(node, "keys"):
                    groups.append((f"{prefix}{key}/", node))
                elif _is_numeric(node):
                    found.sets[f"{prefix}{key}"] = node
    return found


def linked_files(path: Path) -> list[Path]:
    """Return the files that this one's external links and its data sets' parts lie in."""
    h5py, found = require("h5py", "io"), []

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            found.append(_locate(link.filename, file, "HDF5_EXT_PREFIX"))
        elif isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            found.extend(Path(raw) for raw, _, _ in node.external or ())
            for source in node.virtual_sources() if node.is_virtual else ():
                found.append(_locate(source.file_name, file, "HDF5_VDS_PREFIX"))

    with h5py.File(path, "r") as file:
        file.visititems_links(visit)
    return [place for place in found if place]


def follow(file: Any, name: str) -> Any:
    """Return the group or data set of this name, or None. Refuse a link that leads nowhere."""
    node = file
    for key in filter(None, name.split("/")):
        if not hasattr(node, "keys") or key not in list(node):
            return None
        group, node = node, _child(node, key)
        if node is None:
            raise Refusal(f"keeps {name.strip('/')} {_dead_end(group, key)}")
    return node


def load(data_set: Any, region: Any = ()) -> Host:
    """Read a data set or a part of it, or name the file or the plugin that this would need."""
    shape = np.broadcast_to(0, data_set.shape)[region].shape
    check_size(shape, data_set.dtype.itemsize)
    lacking = _lacking_filters(data_set)
    try:
        values = np.asarray(data_set[region])
    except OSError:
        if not lacking:
            raise
        raise Refusal(
            f"is compressed with {' and '.join(sorted(lacking))}, for which HDF5 needs a plugin; "
            "run `pip install hdf5plugin`, or name the plugin's folder in HDF5_PLUGIN_PATH"
        ) from None
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _attributes(node: Any) -> dict[str, Any]:
    """Return those of numbers and text. Others point into this file, and would dangle elsewhere."""
    h5py = require("h5py", "io")
    types = {key: node.attrs.get_id(key).dtype for key in node.attrs}
    plain = (
        key for key, one in types.items() if one.kind in NUMBERS or h5py.check_string_dtype(one)
    )
    return {key: node.attrs[key] for key in plain}


def _select(file: Any, variable: str | None) -> tuple[str, Any, tuple[str, ...]]:
    if variable is not None and _is_numeric(node := follow(file, variable)):
        return variable.strip("/"), node, ()
    found = contents(file)
    shapes = {name: one.shape for name, one in found.sets.items()}
    notes: tuple[str, ...] = ()
    if variable is None and found.broken:
        # What is missing may be the image, and what is left its angles or its flats. NeXus and
        # Data Exchange call the frames "data".
        images = [name for name, shape in shapes.items() if is_image_shape(shape)]
        lost = min(found.broken, key=lambda name: posixpath.basename(name) != "data")
        if not any(posixpath.basename(name) == "data" for name in images):
            others = ", ".join(f"{name} ({describe(shapes[name])})" for name in images[:30])
            try:
                follow(file, lost)
            except Refusal as refusal:
                rest = f", or name another array, as in FILE:NAME. The choices: {others}"
                raise Refusal(f"{refusal}{rest * bool(images)}") from None
        notes = (f"the input has links that lead nowhere, such as {lost}; they were left out",)
    name = choose(shapes, variable)
    return name, found.sets[name], notes


def _child(group: Any, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):  # the last is for a circle of soft links
        if isinstance(group.get(key, getlink=True), require("h5py", "io").HardLink):
            raise
        return None


def _dead_end(group: Any, key: str, hops: int = 16) -> str:
    """Say where a broken link leads, and what to do."""
    link = group.get(key, getlink=True)
    if hasattr(link, "filename"):
        if _locate(link.filename, group, "HDF5_EXT_PREFIX") is None:
            return _missing(link.filename)
        return f"in {link.filename}, which has no readable {link.path}; copy that file again"
    node = group.file if link.path.startswith("/") else group
    for part in filter(None, link.path.split("/")):
        if not (hops and hasattr(node, "keys") and part in list(node)):
            break
        parent, node = node, _child(node, part)
        if node is None:
            return _dead_end(parent, part, hops - 1)
    return f"as a link to {link.path}, which is not there; get the whole file from its source"


def _missing(name: str) -> str:
    where = "beside it" if os.path.isabs(name) else "at that path, counted from this file's folder"
    return f"in the linked file {name}, which is missing; put that {where}"


def _locate(name: str, node: Any, setting: str) -> Path | None:
    """Look for a linked file where the HDF5 library does."""
    owner, path = Path(node.file.filename), Path(name)
    prefixes = os.environ.get(setting, "").replace("${ORIGIN}", str(owner.parent))
    folders: list[str | Path] = [*prefixes.split(os.pathsep), owner.parent, owner.resolve().parent]
    relative = path.name if path.is_absolute() else path
    places = [path] * path.is_absolute() + [Path(one, relative) for one in folders if one]
    return next((place for place in [*places, Path(relative)] if place.is_file()), None)


def _lacking_filters(data_set: Any, depth: int = 8) -> set[str]:
    """Return the filters that are not installed, and refuse a data set whose parts are missing."""
    h5py, name = require("h5py", "io"), data_set.name.strip("/")
    for raw, _, _ in data_set.external or ():
        if not (os.path.exists(raw) or "HDF5_EXTFILE_PREFIX" in os.environ):
            raise Refusal(f"keeps {name} in the file {raw}, which is missing from the work folder")
    lacking: set[str] = set()
    settings = data_set.id.get_create_plist()
    # HDF5 gives zeros for the missing parts of a virtual data set, and no error.
    count = settings.get_virtual_count() if data_set.is_virtual and depth else 0
    parts = {
        (settings.get_virtual_filename(i), settings.get_virtual_dsetname(i)) for i in range(count)
    }
    for source, inner in sorted(parts):
        # A numbered series of files may end anywhere, but must begin.
        source, inner = (text.replace("%b", "0").replace("%%", "%") for text in (source, inner))
        own = source == "."
        place = data_set.file.filename if own else _locate(source, data_set, "HDF5_VDS_PREFIX")
        if place is None:
            raise Refusal(f"keeps {name} {_missing(source)}")
        with h5py.File(place, "r") as file:
            if (part := follow(file, inner)) is None:
                raise Refusal(f"keeps {name} in {place}, which has no {inner}; copy that again")
            lacking |= _lacking_filters(part, depth - 1)
    for index in range(settings.get_nfilters()):
        code = settings.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code) and importlib.util.find_spec("hdf5plugin"):
            importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            lacking.add(f"{PLUGINS[code]} (filter {code})" if code in PLUGINS else f"filter {code}")
    return lacking


def _is_numeric(node: Any) -> bool:
    if not (hasattr(node, "shape") and node.size):
        return False
    return node.dtype.kind in NUMBERS or node.dtype.names == ("real", "imag")
