"""Zarr: folders that are read and written a chunk at a time."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe._util.extras import require
from mfoe.files import ngff
from mfoe.files.attributes import FILL, decoded, with_no_data_attributes
from mfoe.files.checks import check_size, choose, require_version
from mfoe.files.image import (
    Image,
    Metadata,
    from_array,
    full_scale,
    is_from_microscope,
    own_order,
)

CHUNK = 1024  # the side of OME-Zarr's chunks, for pixels that have none yet


def is_store(path: Path) -> bool:
    """Tell a Zarr store from any other folder."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_ome(path: Path, image: Image) -> bool:
    """Tell whether an image would be written here as OME-Zarr: by its name, or as it was read."""
    named = path.name.lower().endswith(".ome.zarr")
    return named or is_from_microscope(image.metadata)


def read(path: Path, variable: str | None) -> Image:
    """Open an array, one array of a group, or an OME-Zarr image, as a Dask array."""
    zarr, name, metadata = library(), None, Metadata("Zarr")
    # Workers do not share this process's working directory.
    node = root = zarr.open(path.resolve(), mode="r")
    if isinstance(root, zarr.Group):
        name, metadata = _select(root, variable)
        node = root[name]
    check_size(node.chunks, node.dtype.itemsize)
    # Dask keeps about a kilobyte for each chunk.
    check_size([-(-side // step) for side, step in zip(node.shape, node.chunks, strict=True)], 1024)
    pixels, attributes = require("dask.array", "dask").from_zarr(node), dict(node.attrs)
    # In Zarr 2, xarray keeps netCDF's mark as the fill value. Zero is anyone's default.
    if node.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and node.fill_value:
        attributes.setdefault(FILL, float(np.real(node.fill_value)))
    if not metadata.axes and getattr(node.metadata, "dimension_names", None):
        metadata = replace(metadata, left_out=(*metadata.left_out, "dimension_names"))
    if metadata.axes:
        image = Image(pixels, full_scale=full_scale(pixels.dtype), metadata=metadata)
    else:
        image = from_array(pixels, replace(metadata, native=attributes))
    return decoded(image, attributes)


def write(path: Path, image: Image) -> None:
    """Write an array or a pyramid, computing it on the way if it is lazy."""
    zarr, path, padding = library(), path.resolve(), image.metadata.padding
    if not is_ome(path, image):
        attributes = with_no_data_attributes(image.metadata.native, image)
        _store(own_order(image), partial(zarr.create_array, path, attributes=attributes), path)
        return
    kept = ngff.kept(image)
    pixels, pyramid = (image.pixels, kept) if kept else ngff.composed(image)
    if isinstance(pixels, np.ndarray):
        chunks = (*[1] * (pixels.ndim - 2), CHUNK, CHUNK)
        pixels = require("dask.array", "dask").from_array(pixels, chunks, name=False)
    group = zarr.create_group(path, zarr_format=pyramid.zarr_format)
    options: dict[str, Any] = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    if pyramid.zarr_format == 3:
        options = {"dimension_names": [axis["name"] for axis in pyramid.entry["axes"]]}
    create = partial(
        group.create_array, attributes=with_no_data_attributes({}, image), fill_value=0, **options
    )
    level = _store(pixels, partial(create, "0"), path)
    for number, shape in enumerate(pyramid.shapes[1:], start=1):
        chunks = tuple(map(min, level.chunks, shape))
        above, level = level, create(str(number), shape=shape, chunks=chunks, dtype=level.dtype)
        _shrink(above, level, pyramid.factors(number), padding)
    if not kept:
        pyramid = ngff.with_windows(pyramid, require("dask.array", "dask").from_zarr(level))
    group.update_attributes(pyramid.attributes)


def library() -> Any:
    """Return the zarr package, or say how to get one that will do."""
    return require_version("zarr", "dask", 3)


def _select(root: Any, variable: str | None) -> tuple[str, Metadata]:
    """Choose an array of a group. A pyramid counts as one, but each of its levels can be named."""
    zarr, wanted = library(), (variable or "").strip("/")
    members = {"": root} | dict(root.members(max_depth=None))
    shapes = {name: one.shape for name, one in members.items() if isinstance(one, zarr.Array)}
    levels: dict[str, tuple[Any, int]] = {}
    for name, group in members.items():
        for entry in ngff.multiscales(group.attrs)[:1] if isinstance(group, zarr.Group) else ():
            paths = [f"{name}/{dataset['path']}".strip("/") for dataset in entry["datasets"]]
            levels |= {path: (group, level) for level, path in enumerate(paths)}
            if name == wanted:
                variable = paths[0]
    if variable is None and levels:
        tops = [name for name in levels if not levels[name][1] and "labels" not in name.split("/")]
        shapes = {name: shapes[name] for name in sorted(tops) if name in shapes} or shapes
    name = choose(shapes, variable)
    if name in levels:
        return name, ngff.described(*levels[name], name)
    lost = [other for other in shapes if other != name]
    groups = (one for one in members.values() if isinstance(one, zarr.Group))
    lost += [f"the attribute {key}" for group in groups for key in group.attrs]
    return name, Metadata("Zarr", name, left_out=tuple(lost))


def _store(pixels: Array, create: Any, path: Path) -> Any:
    """Fill the array that `create` makes, in the store at `path`."""
    dask_array = require("dask.array", "dask")
    pixels = dask_array.asarray(pixels)
    # Each task must own whole chunks, or two would write to the same file.
    pixels = pixels.rechunk(pixels.chunksize)
    target = create(shape=pixels.shape, chunks=pixels.chunksize, dtype=pixels.dtype)
    # Unlike dask.array.store, this has a result for each chunk, which a caller can tick off.
    dask, store = require("dask", "dask"), partial(_store_chunk, target, path)
    regions = dask_array.core.slices_from_chunks(pixels.chunks)
    chunks = zip(pixels.to_delayed().flat, regions, strict=True)
    dask.compute(*(dask.delayed(store)(chunk, region) for chunk, region in chunks))
    return target


def _store_chunk(target: Any, path: Path, values: Host, region: tuple[slice, ...]) -> None:
    # A task that outlives an interrupted run must not make the folder anew.
    if is_store(path):
        target[region] = values
    if not is_store(path):
        shutil.rmtree(path, ignore_errors=True)
        raise ValueError(f"a worker does not see {path.parent}; write to a folder that all share")


def _shrink(source: Any, target: Any, factors: Host, padding: float | None) -> None:
    """Fill a level with the means over the voxels of the one before, a chunk at a time."""
    core = require("dask.array", "dask").core
    for region in core.slices_from_chunks(core.normalize_chunks(target.chunks, target.shape)):
        starts, spans = [], []
        for part, factor, side in zip(region, factors, source.shape, strict=True):
            edges = np.floor(np.arange(part.start, part.stop + 1) * factor + 1e-6).astype(int)
            first = np.minimum(edges[:-1], side - 1)
            starts.append(first - first[0])
            spans.append(slice(int(first[0]), int(np.clip(edges[-1], first[-1] + 1, side))))
        values = source[tuple(spans)]
        counts = ~np.isnan(values) & (values != (np.nan if padding is None else padding))
        sums = np.where(counts, values, 0).astype(np.result_type(values, np.float64))
        for axis, first in enumerate(starts):
            sums = np.add.reduceat(sums, first, axis)
            counts = np.add.reduceat(counts, first, axis, np.int32)
        means = np.where(
            counts > 0, sums / np.maximum(counts, 1), np.nan if padding is None else padding
        )
        whole = means if target.dtype.kind in "fc" else np.rint(means)
        target[region] = whole.astype(target.dtype)
