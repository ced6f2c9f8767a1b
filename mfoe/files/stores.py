"""Zarr: folders that are read and written a chunk at a time."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import check_size, choose
from mfoe.files.image import PADDING, Image, Metadata, from_array, own_order


def is_store(path: Path) -> bool:
    """Tell a Zarr store from any other folder."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def read(path: Path, variable: str | None) -> Image:
    """Open an array, or one array of a group, as a Dask array."""
    zarr, name = require("zarr", "dask"), None
    # Workers do not share this process's working directory.
    node = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Group):
        members = node.members(max_depth=None)
        name = choose({k: v.shape for k, v in members if isinstance(v, zarr.Array)}, variable)
        node = node[name]
    check_size(node.chunks, node.dtype.itemsize)
    # Dask keeps about a kilobyte for each chunk.
    check_size([-(-side // step) for side, step in zip(node.shape, node.chunks, strict=True)], 1024)
    pixels = require("dask.array", "dask").from_zarr(node)
    attributes = dict(node.attrs)
    padding = attributes.pop(PADDING) if isinstance(attributes.get(PADDING), float) else None
    return from_array(pixels, Metadata("Zarr", name, native=attributes, padding=padding))


def write(path: Path, image: Image) -> None:
    """Write an array, computing it on the way if it is lazy."""
    dask_array = require("dask.array", "dask")
    pixels = dask_array.asarray(own_order(image))
    # Each task must own whole chunks, or two would write to the same file.
    pixels = pixels.rechunk(pixels.chunksize)
    padding = None if image.metadata.padding is None else float(image.metadata.padding)
    target = require("zarr", "dask").create_array(
        path.resolve(),
        shape=pixels.shape,
        chunks=pixels.chunksize,
        dtype=pixels.dtype,
        attributes={**image.metadata.native, **({} if padding is None else {PADDING: padding})},
    )
    # Unlike dask.array.store, this has a result for each chunk, which a caller can tick off.
    dask, store = require("dask", "dask"), partial(_store_chunk, target, path.resolve())
    regions = dask_array.core.slices_from_chunks(pixels.chunks)
    chunks = zip(pixels.to_delayed().flat, regions, strict=True)
    dask.compute(*(dask.delayed(store)(chunk, region) for chunk, region in chunks))


def _store_chunk(target: Any, path: Path, values: Host, region: tuple[slice, ...]) -> None:
    # A task that outlives an interrupted run must not make the folder anew.
    if is_store(path):
        target[region] = values
    if not is_store(path):
        shutil.rmtree(path, ignore_errors=True)
        raise ValueError(f"a worker does not see {path.parent}; write to a folder that all share")


@contextmanager
def atomic_store(path: Path) -> Iterator[Path]:
    """Yield a temporary folder beside `path` that replaces it on success."""
    new, old = (path.with_name(f".{secrets.token_hex(4)}.{path.name}") for _ in range(2))
    try:
        yield new
        if path.exists():
            path.rename(old)
        new.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        (new / "zarr.json").unlink(missing_ok=True)  # first, to stop tasks that still write
        for folder in new, old:
            shutil.rmtree(folder, ignore_errors=True)
