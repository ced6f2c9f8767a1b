"""Cubes for training the prior of volumes: cut from stacks, or filmed from still images."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, map_coordinates

from mfoe._util.arrays import Host

FILMED = 0.35  # the share of the cubes, where there are both stacks and images
LEAST_DEVIATION, TRIES = 0.02, 6  # much of a scan is blank


def draw_cube(items: Sequence[Host], side: int, rng: Generator) -> Host:
    """Return (channels, side, side, side), from items of (channels, [slices,] height, width)."""
    stacks, stills = ([item for item in items if item.ndim == rank] for rank in (4, 3))
    if not stacks or (stills and rng.random() < FILMED):
        return _filmed(stills[rng.integers(len(stills))], side, rng)
    stack = stacks[rng.integers(len(stacks))]
    # Binning takes out a scan's own noise, and sharpens what is left.
    factor = 1 + int(min(stack.shape[1:]) >= 2 * side and rng.random() < 0.6)
    for _ in range(TRIES):
        corner = (rng.integers(length - factor * side + 1) for length in stack.shape[1:])
        cube = stack[:, *(slice(start, start + factor * side) for start in corner)]
        cube = cube.reshape(-1, *(side, factor) * 3).mean(axis=(2, 4, 6))
        if cube.std() > LEAST_DEVIATION:
            break
    cube = cube.transpose(0, *(1 + rng.permutation(3))) * np.float32(rng.uniform(1, 2.2))
    return np.flip(cube, tuple(1 + np.flatnonzero(rng.random(3) < 0.5)))


def _filmed(image: Host, side: int, rng: Generator) -> Host:
    """Return a shaky shot of one part of an image, while another part moves in front of it."""
    offsets = np.indices((side, side)) - side / 2

    def shot(planes: Host, path: Host) -> Host:
        centre = rng.uniform(0.25, 0.75, 2) * planes.shape[1:]
        points = (centre[:, None] + path)[:, :, None, None] + offsets[:, None]
        reach = tuple(slice(max(int(p.min()) - 4, 0), max(int(p.max()), 0) + 5) for p in points)
        points -= np.array([part.start for part in reach])[:, None, None, None]
        return np.stack([map_coordinates(plane[reach], points, mode="mirror") for plane in planes])

    def path(speed: float) -> Host:
        velocity = gaussian_filter(rng.standard_normal((2, side)), (0, rng.uniform(0.5, 4)))
        return np.cumsum(speed * velocity / velocity.std(), axis=1)

    behind, front = path(rng.lognormal(-2, 1)), path(rng.lognormal(-0.8, 0.6))
    outline = gaussian_filter(rng.standard_normal((1, 3 * side, 3 * side)), side / 2.5)
    cover = np.clip(shot((outline - outline.mean()) / outline.std(), front) * 12, 0, 1)
    return (cover * shot(image, front) + (1 - cover) * shot(image, behind)).astype(np.float32)
