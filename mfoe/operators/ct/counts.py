"""From a detector's raw counts to line integrals."""

import numpy as np

from mfoe._util.arrays import Array, Host

LEAST_TRANSMISSION = 1e-5  # below one count of a 16-bit detector


def looks_like_counts(view: Host) -> bool:
    """Tell whether a view is brightest at its edges, where line integrals are least."""
    return bool(view.min() > 0 and view[..., [0, -1]].min() > view.mean())


def mean_frame(frames: Host, frame: tuple[int, ...], name: str) -> Host:
    """Return the mean of one or more frames of the shape `frame`."""
    if frames.shape[-len(frame) :] != frame:
        found, needed = ("x".join(map(str, shape)) for shape in (frames.shape, frame))
        raise ValueError(
            f"the {name} are {found}, but a view is {needed}; give frames of the same detector"
        )
    return frames.reshape(-1, *frame).mean(axis=0, dtype=np.float64).astype(np.float32)


def attenuation(counts: Array, beam: Host) -> Array:
    """Apply Beer and Lambert's law. A dead detector takes its nearest neighbour's values."""
    from scipy.ndimage import distance_transform_edt

    dead = ~(beam > 0)
    if dead.mean() > 0.5:
        raise ValueError("the flats are not brighter than the darks; see that they are not swapped")
    transmission = counts / np.where(dead, 1, beam)
    if dead.any():
        nearest = distance_transform_edt(dead, return_distances=False, return_indices=True)
        flat = np.ravel_multi_index(tuple(nearest), dead.shape).ravel()
        transmission = transmission.reshape(len(counts), -1)[:, flat].reshape(counts.shape)
    return -np.log(np.maximum(transmission, LEAST_TRANSMISSION))
