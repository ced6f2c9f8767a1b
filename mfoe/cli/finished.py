"""Error bars, a plot or a PSF go only with the result that they are of."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mfoe import files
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
