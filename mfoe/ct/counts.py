"""From a detector's raw counts to the share of the beam that came through."""

from dataclasses import dataclass

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array, Host
from mfoe.ct.screening import BLOCKED
from mfoe.tasks.arrays import to_device_of, to_numpy
from mfoe.tasks.wild import is_outlier, robust_maximum


@dataclass(frozen=True, eq=False)
class FlatField:
    """What the flats and the darks say about a detector. Frames are (rows, detectors)."""

    dark: Host
    beams: Host  #: the mean of each series of flats, less the dark
    positions: Host  #: the view at which each series stands
    dead: Host  #: detectors that see no beam, or far more than there is

    @classmethod
    def of(cls, flats: Host, darks: Host | None, positions: Host) -> "FlatField":
        """Average stacks of frames. `positions` says how many views came before each flat."""
        dark = np.zeros(flats.shape[1:]) if darks is None else _mean(darks)
        series = np.unique(positions)
        beams = np.stack([_mean(flats[positions == one]) for one in series]) - dark
        if np.mean((beams <= 0).any(axis=0)) > 0.5 or np.isnan(beams).all():
            raise ValueError(
                "the flats are not brighter than the darks; see that they are not swapped"
            )
        bright = np.nanquantile(beams, 0.75)
        dead = ~((beams > max(bright / BLOCKED, 0)) & ~is_outlier(beams, bright)).all(axis=0)
        dark, beams = (np.where(dead, 1, frames).astype(np.float32) for frames in (dark, beams))
        return cls(dark, beams, series - 0.5, dead)

    def beam(self, counts: Array) -> Array:
        """Return what each view would have counted without the object. The beam drifts linearly."""
        beams = to_device_of(self.beams, counts)
        if len(beams) == 1:
            return beams[0]
        views = np.arange(len(counts))
        shares = (np.interp(views, self.positions, one) for one in np.eye(len(beams)))
        # Beside lazy counts, the product must be lazy too.
        lazy = counts if is_dask_array(counts) else beams
        return sum(
            np.asarray(share[:, None, None].astype(np.float32), like=lazy) * beam
            for share, beam in zip(shares, beams, strict=True)
        )


def as_frames(frames: Array, frame: tuple[int, ...], name: str) -> Host:
    """Return one or more frames of the shape `frame`, as a stack of (rows, detectors)."""
    frames = with_nan(to_numpy(frames))
    if frames.shape[-len(frame) :] != frame or frames.size == 0:
        found, needed = ("x".join(map(str, shape)) for shape in (frames.shape, frame))
        raise ValueError(
            f"the {name} are {found}, but a view is {needed}; give frames of the same detector"
        )
    return frames.reshape(-1, *(1, *frame)[-2:])


def with_nan(values: Array) -> Array:
    """Return readings in single precision, with NaN for those that are no number."""
    if values.dtype.kind == "f":
        values = np.where(np.abs(values) <= np.finfo(np.float32).max, values, np.float32("nan"))
    return values.astype(np.float32, copy=False)


def _mean(frames: Host) -> Host:
    """Average frames, less their gaps and their wild values. It is NaN where none is left."""
    kept = ~np.isnan(frames)
    if len(frames) > 1:
        middle = np.take_along_axis(np.sort(frames, axis=0), kept.sum(axis=0)[None] // 2, 0)
        misses = np.where(kept, np.abs(frames - middle), 0)
        kept &= ~is_outlier(misses, robust_maximum(misses) or np.inf)
    count = kept.sum(axis=0)
    total = frames.sum(axis=0, dtype=np.float64, where=kept)
    return np.asarray(total / np.where(count, count, np.nan))
