"""A PSF for each cell of a grid, where the blur varies across the frame.

The evidence chooses among one PSF for all, a shake that turns the camera, as free poses or along a
smooth path, and PSFs that each come from their own part of the picture, as soft corners need.
"""

import math
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Host
from mfoe.blind import kernels, rotation, trajectory
from mfoe.blind.picture import WINDOW, Picture, cell_centres
from mfoe.blind.prior import SceneSpectrum
from mfoe.blind.search import LAST_SCORING, evidence_costs, rank_by_evidence, tap_penalty, totals
from mfoe.blind.verdict import best_psf
from mfoe.operators.blend import tents

MOST_OWN = 3  # along a side. A finer grid is interpolated, as small parts tell too little
LEAST_PART = 96  # pixels a side. Larger cells do not overlap, since a neighbour's blur misleads
# A softer scene explains a small blur by itself, and so can prefer a point even to the true grid.
SCORING = replace(LAST_SCORING, scene=SceneSpectrum(0, 0.2))


def local_psfs(
    picture: Picture, common: Host | None, cells: tuple[int, int], size: int
) -> Host | None:
    """Return (rows, columns, height, width), or the `common` PSF if that explains no less."""
    frame, fallback = picture.values.shape, kernels.point() if common is None else common
    coarse = tuple(min(count, MOST_OWN) for count in cells)
    own = _cell_psfs(picture, fallback, coarse, size)
    down, across = (tents(*pair) for pair in zip(coarse, cells, strict=True))
    blended = np.einsum("ia,jb,ijyx->abyx", down, across, _centre_and_stack(own, coarse))
    places, distinct = cell_centres(cells, frame), list({id(psf): psf for psf in own}.values())
    # Each rival's PSFs, and what it had to fit for them.
    rivals = [(np.tile(fallback, (*cells, 1, 1)), [fallback]), (blended, distinct)]
    poses = [rotation.poses(picture, size, fits) for fits in (rotation.TEXTURED, rotation.SMOOTH)]
    turned = [(rotation.psfs_at(one, places, frame), [one]) for one in poses]
    along = trajectory.psfs_at(trajectory.best_path(picture, poses), places, frame)
    for psfs, fitted in [*turned, (along, [along[len(along) // 2]])]:
        rivals.append((psfs.reshape(*cells, *psfs.shape[1:]), fitted))

    sums, pixels = np.zeros(len(rivals)), 0
    half = np.minimum(np.divide(frame, cells), 2 * WINDOW) / 2
    for index, place in zip(np.ndindex(cells), places, strict=True):
        found = evidence_costs(
            picture.around(place, half), [psfs[index] for psfs, _ in rivals], SCORING
        )
        sums, pixels = sums + totals(found), pixels + math.prod(found[0].shape)
    sums += [sum(tap_penalty(one, pixels) for one in fitted) / 2 for _, fitted in rivals]
    return rivals[best][0] if (best := int(sums.argmin())) else common


def _cell_psfs(picture: Picture, common: Host, cells: tuple[int, ...], size: int) -> list[Host]:
    """Return each cell's own PSF, or the common one where that has better evidence."""
    frame, found = picture.values.shape, []
    half = np.clip(np.divide(frame, cells), LEAST_PART, None) / 2
    for place in cell_centres(cells, frame):
        part = picture.around(place, half)
        largest = min(size, min(part.values.shape) // 3)
        own = best_psf(part, largest)[0]
        found.append(common if own is None else rank_by_evidence(part, [common, own])[0])
    return found


def _centre_and_stack(psfs: list[Host], cells: tuple[int, ...]) -> Host:
    """Put each centre of mass exactly in the middle, or a blend would show two images."""
    from scipy import ndimage

    moved = [
        ndimage.shift(np.pad(psf, 1), -kernels.centre_of_mass(psf), mode="grid-constant").clip(0)
        for psf in psfs
    ]
    moved = [kernels.centred(kernels.without_faint_taps(psf), 0) for psf in moved]
    shape = np.max([psf.shape for psf in moved], axis=0)
    return np.reshape([kernels.padded(psf, shape) for psf in moved], (*cells, *shape))
