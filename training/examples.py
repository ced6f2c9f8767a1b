"""Clean images from a folder, and the noisy patches that training draws from them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mfoe.arrays import Host
from training.recipe import Recipe


def read_folder(folder: Path, channels: int, smallest: int) -> list[Host]:
    from PIL import Image

    return [
        np.atleast_3d(np.asarray(Image.open(path).convert("L" if channels == 1 else "RGB"), dtype=np.float32) / 255).transpose(2, 0, 1)
        for path in sorted(folder.iterdir())
    ]


def draw_batch(images: Sequence[Host], recipe: Recipe, step: int) -> tuple[Host, Host, Host]:
    """Return clean patches, noisy ones and their noise levels. The seed and the step decide them."""
    rng = np.random.default_rng([recipe.seed, step])
    patches = []
    for index in rng.integers(len(images), size=recipe.batch):
        image = images[index]
        top, left = (rng.integers(side - recipe.patch + 1) for side in image.shape[1:])
        patch = image[:, top : top + recipe.patch, left : left + recipe.patch]
        patches.append(np.rot90(patch[..., :: rng.choice([1, -1])], rng.integers(4), axes=(1, 2)))
    clean = np.stack(patches)
    # One level from each of `batch` equal parts of the range steadies the gradient.
    sigma = recipe.max_sigma * (np.arange(recipe.batch) + 1 - rng.random(recipe.batch)) / recipe.batch
    noisy = clean + sigma[:, None, None, None] * rng.standard_normal(clean.shape)
    return clean, noisy.astype(np.float32), sigma
