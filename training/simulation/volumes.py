"""Cubes for training the prior of volumes: cut from stacks, or filmed from still images."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.ndimage import affine_transform, gaussian_filter, map_coordinates, zoom
from scipy.spatial.transform import Rotation

from mfoe._util.arrays import Host

FILMED = 0.4  # the share of the cubes, where there are both stacks and images
RESAMPLED, SHRINKING = 0.6, (1.2, 2.4)  # the share of the others, and by what factors
LEAST_DEVIATION, TRIES = 0.04, 8  # much of a scan is blank


def draw_cube(items: Sequence[Host], side: int, rng: Generator) -> Host:
    """Return (channels, side, side, side), from items of (channels, [slices,] height, width)."""
    stacks, stills = ([item for item in items if item.ndim == rank] for rank in (4, 3))
    if not stacks or (stills and rng.random() < FILMED):
        cube = _filmed(stills[rng.integers(len(stills))], side, rng)
    else:
        cube = _scanned(stacks, side, rng) * np.float32(rng.uniform(1, 2.2))
    cube = cube.transpose(0, *(1 + rng.permutation(3)))
    return np.flip(cube, tuple(1 + np.flatnonzero(rng.random(3) < 0.5)))


def _scanned(stacks: Sequence[Host], side: int, rng: Generator) -> Host:
    """Shrinking takes out a scan's own noise, and sharpens what is left."""
    factor = rng.uniform(*SHRINKING) if rng.random() < RESAMPLED else 1
    for _ in range(TRIES):
        stack = stacks[int(rng.integers(len(stacks)))]
        lengths = np.minimum(round(factor * side), stack.shape[1:])
        corner = rng.integers(stack.shape[1:] - lengths + 1)
        part = stack[:, *map(slice, corner, corner + lengths)]
        if part[:, ::2, ::2, ::2].std() > LEAST_DEVIATION:
            break
    if factor == 1:
        return part
    turn = factor * Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    offset = (lengths - 1) / 2 - turn @ np.full(3, (side - 1) / 2)
    smoothed = gaussian_filter(part, (0, *[0.3 * factor] * 3))
    return np.stack(
        [affine_transform(c, turn, offset, (side,) * 3, mode="mirror") for c in smoothed]
    )


def _filmed(image: Host, side: int, rng: Generator) -> Host:
    """Return a shaky shot of one part of an image, while another part moves in front of it."""
    offsets = (np.indices((side, side)) - side / 2)[:, None] * rng.uniform(0.9, 1.5)

    def shot(planes: Host, path: Host) -> Host:
        centre = rng.uniform(0.25, 0.75, 2) * planes.shape[1:]
        points = (centre[:, None] + path[0])[:, :, None, None] + offsets
        points += path[1][:, :, None, None] * bend
        reach = tuple(slice(max(int(p.min()) - 4, 0), max(int(p.max()), 0) + 5) for p in points)
        points -= np.array([part.start for part in reach])[:, None, None, None]
        return np.stack([map_coordinates(plane[reach], points, mode="mirror") for plane in planes])

    def path(speed: float) -> Host:
        """Return the shift in each frame, and how much of the bend is added to it."""
        velocity = gaussian_filter(rng.standard_normal((2, 2, side)), (0, 0, rng.uniform(0.5, 4)))
        return np.cumsum(speed * velocity / velocity.std(), axis=2)

    bend = rng.uniform(0, 0.7) * zoom(rng.standard_normal((2, 1, 3, 3)), (1, 1, side / 3, side / 3))
    behind, front = path(rng.lognormal(-2, 1)), path(rng.lognormal(-0.8, 0.6))
    outline = gaussian_filter(rng.standard_normal((1, 3 * side, 3 * side)), side / 2.5)
    cover = np.clip(shot((outline - outline.mean()) / outline.std(), front) * 12, 0, 1)
    return (cover * shot(image, front) + (1 - cover) * shot(image, behind)).astype(np.float32)
