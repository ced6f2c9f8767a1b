"""Clean images from a folder, and the noisy patches that training draws from them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mfoe import files
from mfoe.arrays import Host
from training.recipe import Recipe

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def read_folder(folder: Path, channels: int, smallest: int) -> list[Host]:
    """Return a folder's images on the unit scale, each of shape (channels, height, width)."""
    images = [
        image for path in files.list_images(folder) for image in _read(path, channels, smallest)
    ]
    if not images:
        raise ValueError(f"{folder} holds no images; name the folder that has the files themselves")
    return images


def _read(path: Path, channels: int, smallest: int) -> list[Host]:
    """Return each image of a stack. 8-bit ones are divided by 255, and others by their own span."""
    image = files.read(path)
    planes = np.asarray(image.planes)
    planes = (np.abs(planes) if np.iscomplexobj(planes) else planes).astype(np.float32)
    if not np.isfinite(planes).all():
        raise ValueError(f"{path} holds NaN or infinity; mend it, or take it out of the folder")
    if image.full_scale == 255:
        planes /= 255
    else:
        planes = (planes - planes.min()) / (np.ptp(planes) or 1)
    if image.channel_axis is None:
        if channels > 1:
            raise ValueError(f"{path} is grey; a colour model needs colour images")
        planes = planes[..., None]
    elif channels == 1:
        planes = planes @ LUMA[:, None]
    if min(planes.shape[-3:-1]) < smallest:
        raise ValueError(
            f"{path} is {planes.shape[-3]}x{planes.shape[-2]}, smaller than a patch of "
            f"{smallest}x{smallest}; take it out of the folder, or pass --set patch=SIZE"
        )
    return list(np.moveaxis(planes.reshape(-1, *planes.shape[-3:]), -1, 1))


def draw_batch(images: Sequence[Host], recipe: Recipe, step: int) -> tuple[Host, Host, Host]:
    """Return clean patches, noisy ones and their noise levels. The seed and step decide them."""
    rng = np.random.default_rng([recipe.seed, step])
    patches = []
    for index in rng.integers(len(images), size=recipe.batch):
        image = images[index]
        top, left = (rng.integers(side - recipe.patch + 1) for side in image.shape[1:])
        patch = image[:, top : top + recipe.patch, left : left + recipe.patch]
        patches.append(
            np.rot90(patch[..., :: rng.choice([1, -1])], int(rng.integers(4)), axes=(1, 2))
        )
    clean = np.stack(patches)
    # One level from each of `batch` equal parts of the range steadies the gradient.
    sigma = (
        recipe.max_sigma * (np.arange(recipe.batch) + 1 - rng.random(recipe.batch)) / recipe.batch
    )
    noisy = clean + sigma[:, None, None, None] * rng.standard_normal(clean.shape)
    return clean, noisy.astype(np.float32), sigma
