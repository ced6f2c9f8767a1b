"""From the optics that a file states to the PSF of an image, for the commands and for napari."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.blind import optics as blind_optics
from mfoe.files.image import Optics
from mfoe.operators import microscope_psf

NEEDED = {"na": "numerical aperture", "index": "immersion index", "wavelength": "wavelength"}


def why_no_psf(optics: Optics) -> str | None:
    """Say why no PSF can be computed, in words that follow a channel's name."""
    if optics.mode not in (None, "widefield", "confocal"):
        return f"was taken by {optics.mode}, whose PSF mfoe cannot compute"
    missing = [words for name, words in NEEDED.items() if not getattr(optics, name)]
    return f"has no {' and no '.join(missing)}" if missing else None


def with_defaults(optics: Optics) -> tuple[Optics, str | None]:
    """Return optics as `microscope_psf` takes them, and what had to be assumed for that."""
    if optics.mode == "confocal" and not optics.pinhole:
        return replace(optics, pinhole=1.0), "a pinhole of 1 Airy unit"
    if optics.pinhole:
        return replace(optics, mode="confocal"), None
    assumed = None if optics.mode else "a widefield microscope"
    return replace(optics, excitation=None, mode="widefield"), assumed


def arguments(
    optics: Optics, axes: str, sides: Sequence[float], shape: Sequence[int]
) -> dict[str, Any]:
    """Return those of `microscope_psf`, for two or three of the axes Z, Y and X, in nm."""
    lengths, counts = dict(zip(axes, sides, strict=True)), dict(zip(axes, shape, strict=True))
    lateral = lengths.get("X") or lengths["Y"]
    spacing = tuple(lengths.get(a, optics.wavelength if a == "Z" else lateral) for a in "ZYX")
    stated = {name: value for name, value in asdict(optics).items() if value and name != "mode"}
    return {"spacing": spacing, **stated, "slices": counts.get("Z", 1)}


def fitted(optics: Optics, axes: str, sides: Sequence[float], stack: Array) -> dict[str, float]:
    """Return the ``aberration``, ``na`` and ``index`` that a stack shows, where they differ."""
    given = arguments(optics, axes, sides, stack.shape)
    return blind_optics.fit_optics(stack.transpose([axes.index(axis) for axis in "ZYX"]), given)


@lru_cache(maxsize=8)  # the files of a folder often share theirs
def psf(
    optics: Optics,
    axes: str,
    sides: tuple[float, ...],
    shape: tuple[int, ...],
    aberration: float = 0.0,
) -> Host:
    """Return the PSF along `axes`.

    Along two, it is the section through the focus, as for a sample that is thin across them.
    """
    whole = microscope_psf(**arguments(optics, axes, sides, shape), aberration=aberration)
    middles = zip("ZYX", whole.shape, strict=True)
    section = whole[tuple(slice(None) if axis in axes else side // 2 for axis, side in middles)]
    section = section.transpose([sorted(axes, reverse=True).index(axis) for axis in axes])
    return np.asarray(section / section.sum())
