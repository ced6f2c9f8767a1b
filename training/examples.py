"""Clean images from a folder, and the noisy patches that training draws from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfoe import files
from mfoe._util.arrays import Host
from mfoe.noise.camera import LUMA
from training.loader import Examples
from training.recipe import Recipe
from training.simulation.colour import BORDER, photograph
from training.simulation.scenes import patches
from training.simulation.volumes import draw_cube

BLUR_WIDTHS, BLUR_NOISES = (1.2, 2.4), (0.008, 0.05)


def read_folder(folder: Path, channels: int, smallest: int, ndim: int = 2) -> list[Host]:
    """Return a folder's images on the unit scale, each of shape (channels, height, width).

    With an `ndim` of 3, a stack stays whole, as (channels, slices, height, width).
    """
    return [
        image for path in image_files(folder) for image in _read(path, channels, smallest, ndim)
    ]


def image_files(folder: Path) -> list[Path]:
    """Return those of a folder, without its subfolders, or the file that is named instead."""
    if not (paths := [folder] if folder.is_file() else files.list_images(folder)):
        raise ValueError(f"{folder} holds no images; name the folder that has the files themselves")
    return paths


def _read(path: Path, channels: int, smallest: int, ndim: int) -> list[Host]:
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
    sides = planes.shape[-1 - ndim : -1]
    if min(sides) < smallest:
        raise ValueError(
            f"{path} is {'x'.join(map(str, sides))}, smaller than a patch, whose side is "
            f"{smallest}; take it out of the folder, or pass --set patch=SIZE"
        )
    return list(np.moveaxis(planes.reshape(-1, *sides, planes.shape[-1]), -1, 1))


def draw_batch(images: Sequence[Host], recipe: Recipe, step: int) -> tuple[Host, Host, Host]:
    """Return clean patches, noisy ones and their noise levels. The seed and step decide them."""
    rng = np.random.default_rng([recipe.seed, step])
    if recipe.noise == "camera":
        side = min(recipe.patch + BORDER, *(min(image.shape[1:]) for image in images))
        scenes = patches(images, recipe.batch, side, rng)
        shots = [photograph(scene, recipe.patch, rng) for scene in scenes]
        clean, noisy, sigma = map(np.stack, zip(*shots, strict=True))
        return clean, noisy, sigma
    if recipe.ndim == 3:
        clean = np.stack([draw_cube(images, recipe.patch, rng) for _ in range(recipe.batch)])
    else:
        clean = patches(images, recipe.batch, recipe.patch, rng)
    # One level from each of `batch` equal parts of the range steadies the gradient.
    sigma = (
        recipe.max_sigma * (np.arange(recipe.batch) + 1 - rng.random(recipe.batch)) / recipe.batch
    )
    noisy = clean + sigma.reshape(-1, *(1,) * (1 + recipe.ndim)) * rng.standard_normal(clean.shape)
    return clean, noisy.astype(np.float32), sigma


class Blurred(NamedTuple):
    """Clean patches, and for each the blur and the noise that it is to suffer."""

    clean: Host
    width: Host  #: the Gaussian's standard deviation, in pixels
    noise: Host  #: the noise's
    errors: Host  #: the noise itself


def draw_blurred(images: Sequence[Host], recipe: Recipe, step: int) -> Blurred:
    """Return a step's patches for deblurring. The seed and step decide them."""
    rng = np.random.default_rng([recipe.seed, step, 1])
    clean = patches(images, recipe.blurred, recipe.patch, rng)
    least, most = np.log(BLUR_NOISES)
    noise = np.exp(rng.uniform(least, most, len(clean)))
    errors = noise[:, None, None, None] * rng.standard_normal(clean.shape)
    return Blurred(clean, rng.uniform(*BLUR_WIDTHS, len(clean)), noise, errors)


@dataclass
class Patches(Examples):
    """Each step's noisy patches, and its blurred ones if the recipe has any."""

    images: Sequence[Host]
    recipe: Recipe

    def __getitem__(self, step: int) -> tuple[tuple[Host, Host, Host], Blurred | None]:
        blurred = draw_blurred(self.images, self.recipe, step) if self.recipe.blurred else None
        return draw_batch(self.images, self.recipe, step), blurred
