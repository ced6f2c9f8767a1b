"""Colour shots: through a simulated camera, or with photon noise or correlated noise."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, zoom

from mfoe._util.arrays import Host
from mfoe.noise.camera import Camera
from training.simulation.noises import band_level
from training.simulation.scenes import crop, log_uniform

BORDER = 16  # beyond a patch, so that it can lie anywhere among JPEG's blocks
# At full size, a camera's pictures are softer than the usual training images.
LARGEST_ZOOM = 3.0
# The level that a solve is given is an estimate, so the weights must put up with its error.
LEVEL_ERROR = 0.2


def colour_shot(images: Sequence[Host], side: int, rng: Generator) -> tuple[Host, Host]:
    """Return a clean and a noisy patch of one of the images, with any of the noises."""
    scene, kind = crop(images[int(rng.integers(len(images)))], side + BORDER, rng), rng.random()
    scene = colour_jitter(scene, rng) if rng.random() < 0.3 else scene
    if kind < 0.7:
        return photograph(scene, side, rng)[:2]
    clean = gaussian_filter(scene[:, :side, :side], rng.uniform(0, 1.2), axes=(1, 2))
    if kind < 0.85:
        peak = log_uniform(rng, 5, 1000)
        return clean, rng.poisson(peak * clean.clip(0)) / peak
    noise = gaussian_filter(rng.standard_normal(clean.shape), rng.uniform(0, 1.1, 3))
    return clean, clean + log_uniform(rng, 0.005, 0.1) * noise / noise.std()


def photograph(scene: Host, side: int, rng: Generator) -> tuple[Host, Host, float]:
    """Return a clean and a noisy patch, and the noise's level, from a (3, rows, columns) scene."""
    if len(scene) != 3:
        raise ValueError("noise = 'camera' needs a colour model; start from bsd-color.npz")
    size = side + BORDER
    seen = min(round(size / rng.uniform(1, LARGEST_ZOOM)), *scene.shape[1:])
    planes = [zoom(plane[:seen, :seen], size / seen, order=2, mode="mirror") for plane in scene]
    exposed = np.stack(planes, axis=-1) * rng.uniform(0.4, 1.1)
    noisy, clean = Camera.at_random(rng).shoot(exposed, rng)
    level = band_level((noisy - clean).sum(axis=-1) / np.sqrt(3))
    top, left = rng.integers(BORDER + 1, size=2)
    clean, noisy = (
        np.moveaxis(image[top : top + side, left : left + side], -1, 0).astype(np.float32)
        for image in (clean, noisy)
    )
    return clean, noisy, max(level, 1e-3) * rng.lognormal(0, LEVEL_ERROR)


def colour_jitter(image: Host, rng: Generator) -> Host:
    """Return a picture with its colours exchanged and saturated, up to the edge of the gamut."""
    grey = image.mean(axis=0)
    chroma = (image - grey)[rng.permutation(3)] * log_uniform(rng, 1, 3)
    tint = rng.uniform(0.3, 1.2, (3, 1, 1)) if rng.random() < 0.5 else 1
    return np.asarray((tint * (grey + chroma)).clip(0, 1), np.float32)
