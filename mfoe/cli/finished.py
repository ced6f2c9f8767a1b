"""Keeps error bars, plots and PSFs consistent with the result that they belong to."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mfoe import files
from mfoe._util.atomic import atomic_path
from mfoe.files import formats


def check_same(output: Path, result: files.Image, write: Callable[[Path], object]) -> None:
    """Refuse to add to an output, unless it holds the very values that `write` would store."""
    # A FITS result lies among the other images of its input.
    among = result.metadata.format == "FITS" and formats.by_name(output) is formats.FITS
    name = result.metadata.variable if among else None
    with tempfile.TemporaryDirectory(prefix=".", dir=output.parent) as folder:
        write(again := Path(folder, output.name))
        new, old = (files.read(path, name).pixels for path in (again, output))
        if new.shape == old.shape and ((new == old) | (np.isnan(new) & np.isnan(old))).all():
            return
    raise ValueError(
        f"{output} exists, and is not the result of this input and these options, so nothing was "
        "added to it; give the options that made it, or replace it with --force"
    )


@contextmanager
def replaced_or_removed(path: Path | None) -> Iterator[None]:
    """Remove the error bars of a result that is gone, if those of the new one are not written."""
    try:
        yield
    except BaseException:
        if path and path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path:
            path.unlink(missing_ok=True)
        raise


def record_error_bars(output: Path, errors: Path) -> None:
    """Note in a hidden file beside a result where its error bars were written, and when."""
    folder = output.parent.resolve()
    paths = [*_error_bars(output), errors.resolve()]
    # Relative names survive a move of the whole folder, but cannot cross drives.
    record = {
        os.path.relpath(p, folder) if p.drive == folder.drive else str(p): p.stat().st_mtime_ns
        for p in paths
    }
    with atomic_path(_record(output)) as temporary:
        temporary.write_text(json.dumps(record), encoding="utf-8")


def check_error_bars(output: Path, renewed: Path | None) -> None:
    """Refuse to write a result while the error bars of an earlier one would pass for its own."""
    for path in _error_bars(output):
        if renewed is None or path != renewed.resolve():
            raise FileExistsError(
                f"{path} holds the error bars of an earlier {output}, and would be false of the "
                "new one; renew them with --uncertainty and --force, or rename or delete them"
            )


def _error_bars(output: Path) -> list[Path]:
    """Return the recorded error bars that are still as they were written."""
    try:
        record = dict(json.loads(_record(output).read_text(encoding="utf-8")))
    except (FileNotFoundError, TypeError, ValueError):
        return []
    times = {(output.parent / name).resolve(): time for name, time in record.items()}
    return [p for p, time in times.items() if p.exists() and p.stat().st_mtime_ns == time]


def _record(output: Path) -> Path:
    return output.with_name(f".{output.name}.errors")
