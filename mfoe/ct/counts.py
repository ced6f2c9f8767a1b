"""From a detector's raw counts to the share of the beam that came through."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Array, Host

DENSEST = 20  # a line integral that no detector could measure


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the flats and the darks say about a detector. Frames are (rows, detectors)."""

    dark: Host
    beams: Host  #: the mean of each series of flats, less the dark
    positions: Host  #: the view at which each series stands
    dead: Host  #: detectors that see no beam

    @classmethod
    def of(cls, flats: Host, darks: Host | None, positions: Host) -> "Calibration":
        """Average stacks of frames. `positions` says how many views came before each flat."""
        dark = np.zeros(flats.shape[1:]) if darks is None else darks.mean(axis=0, dtype=np.float64)
        series = np.unique(positions)
        means = [flats[positions == one].mean(axis=0, dtype=np.float64) for one in series]
        beams = (np.stack(means) - dark).astype(np.float32)
        dead = ~(beams > 0).all(axis=0)
        if dead.mean() > 0.5:
            raise ValueError(
                "the flats are not brighter than the darks; see that they are not swapped"
            )
        return cls(dark.astype(np.float32), np.where(dead, 1, beams), series - 0.5, dead)

    def beam(self, counts: Array) -> Array:
        """Return what each view would have counted without the object. The beam drifts linearly."""
        if len(self.beams) == 1:
            return self.beams[0]
        views = np.arange(len(counts))
        shares = (np.interp(views, self.positions, one) for one in np.eye(len(self.beams)))
        return sum(
            np.asarray(share[:, None, None].astype(np.float32), like=counts) * beam
            for share, beam in zip(shares, self.beams, strict=True)
        )

    def mended(self, values: Array) -> Array:
        """Give each dead detector the values of its nearest live one."""
        from scipy.ndimage import distance_transform_edt

        if not self.dead.any():
            return values
        nearest = distance_transform_edt(self.dead, return_distances=False, return_indices=True)
        flat = np.ravel_multi_index(tuple(nearest), self.dead.shape).ravel()
        return values.reshape(*values.shape[:-2], -1)[..., flat].reshape(values.shape)


def as_frames(frames: Array, frame: tuple[int, ...], name: str) -> Host:
    """Return one or more frames of the shape `frame`, as a stack of (rows, detectors)."""
    frames = np.asarray(frames)
    if frames.shape[-len(frame) :] != frame or frames.size == 0:
        found, needed = ("x".join(map(str, shape)) for shape in (frames.shape, frame))
        raise ValueError(
            f"the {name} are {found}, but a view is {needed}; give frames of the same detector"
        )
    return frames.reshape(-1, *(1, *frame)[-2:])


def bright_edges(views: Host) -> bool:
    """Tell whether views are brightest at their edges, where line integrals are least."""
    return bool(views.min() >= 0 and np.median(views[..., [0, -1]]) > views.mean())


def are_counts(views: Host) -> bool:
    """Tell raw counts from line integrals, and from shares of the beam, which look alike."""
    return bright_edges(views) and bool(views.max() > DENSEST)


def air_level(counts: Host) -> float:
    """Return the typical count of the brightest rays of (views, rows, detectors)."""
    from scipy.ndimage import uniform_filter1d

    smooth = uniform_filter1d(counts.astype(np.float64), 3, axis=0)
    level = np.quantile(smooth, 0.99)
    # Air is a peak of the histogram, as wide as the noise and the beam's unevenness make it.
    for _ in range(3):
        width = 3 * np.median(smooth[smooth >= level] - level)
        level = np.median(smooth[smooth >= level - width])
    return float(level)


def sample_rows(views: Array, count: int = 5) -> list[int]:
    """Return a few detector rows of (views, rows, detectors), from the middles of equal parts."""
    return sorted({(2 * part + 1) * views.shape[1] // (2 * count) for part in range(count)})
