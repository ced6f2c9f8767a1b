"""Examples with the noise of simulated cameras."""

import numpy as np
import scipy.fft
from scipy.ndimage import zoom

from mfoe._util.arrays import Host
from mfoe.noise.camera import Camera

BORDER = 16  # beyond a patch, so that it can lie anywhere among JPEG's blocks
# At full size, a camera's pictures are softer than the usual training images.
LARGEST_ZOOM = 3.0
# The level that a solve is given is an estimate, so the weights must put up with its error.
LEVEL_ERROR = 0.2
BAND = 0.06, 0.25  # where the level is measured, as the sum of the two frequencies


def photograph(scene: Host, side: int, rng: np.random.Generator) -> tuple[Host, Host, float]:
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


def band_level(noise: Host) -> float:
    """Return the deviation of the white noise that has as much power in `BAND`, for a square."""
    frequency = np.add.outer(*[np.arange(len(noise)) / (2 * len(noise))] * 2)
    band = scipy.fft.dctn(noise, norm="ortho")[(frequency > BAND[0]) & (frequency < BAND[1])]
    return float(np.sqrt(np.mean(band**2)))
