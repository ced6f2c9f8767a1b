"""A sensor's hot and dead pixels, which stay put in a burst while the scene moves."""

import numpy as np

from mfoe._util.arrays import Host
from mfoe.estimate import outliers, spikes
from mfoe.files.gaps import fill_nan

SHARE = 0.25  # of a spike's usual height, from which a frame shows it


def fixed_spikes(frames: Host) -> Host:
    """Mark the pixels that stand out in the median of (frames, rows, columns[, colours])."""
    median = np.median([_planes(frame) for frame in frames], axis=0, overwrite_input=True)
    found = (outliers.screen_outliers(plane, None, eager=True) for plane in median)
    return np.asarray(sum((m for m in found if m is not None), np.zeros(median.shape[1:])) > 0)


def in_every_frame(frames: Host, marks: Host) -> Host:
    """Keep the marks that every frame shows. A star leaves its pixel when the scene moves."""
    heights = np.array([_heights(frame, np.flatnonzero(marks)) for frame in frames])
    kept = marks.copy()
    kept[marks] = _shows(heights, np.median(heights, axis=0)).all(axis=0)
    return kept


def not_moving_with_scene(frames: Host, marks: Host, moves: dict[int, Host]) -> Host:
    """Keep the marks that mostly stay in place while the scene makes these `moves`."""
    points, usual = np.argwhere(marks), _heights(frames[0], np.flatnonzero(marks))
    follows = np.zeros(len(points), int)
    for number, move in moves.items():
        goals = np.ravel_multi_index(tuple((points + move).T), marks.shape, mode="wrap")
        follows += _shows(_heights(frames[number], goals), usual)
    kept = marks.copy()
    kept[marks] = 2 * follows < len(moves)
    return kept


def patched(frame: Host, marks: Host) -> Host:
    """Put the median of its surroundings in place of each marked pixel."""
    frame = frame.copy()
    np.atleast_3d(frame)[marks] -= _heights(frame, np.flatnonzero(marks))
    return frame


def _heights(frame: Host, index: Host) -> Host:
    """Return how far some pixels stand above their surroundings, as (pixels, colours)."""
    windows = (spikes.Windows.at(plane, index, (5, 5)) for plane in _planes(frame))
    return np.stack([one.own - one.quantile(0.5) for one in windows], axis=-1)


def _shows(heights: Host, usual: Host) -> Host:
    return np.asarray((heights * usual).sum(axis=-1) > SHARE * (usual**2).sum(axis=-1))


def _planes(frame: Host) -> Host:
    return np.moveaxis(np.atleast_3d(fill_nan(frame, np.median)), -1, 0)
