"""The paper's tables: each column is a setting, with its images, operator and noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import settings
from benchmarks.common import add_noise, read_images
from benchmarks.paper import datasets
from mfoe._util.arrays import Host
from mfoe.operators import Operator

TABLES = "denoising", "deblurring", "mri", "ct"
SETS = {"BSD68": "bsd68", "McMaster": "mcmaster", "Set14": "set14"}


@dataclass(frozen=True)
class Example:
    """An image and its measurements."""

    clean: Host
    y: Host
    op: Operator | None
    noise: float


@dataclass(frozen=True)
class Setting:
    """One column. `read` returns the images of the split "val" or "test"."""

    name: str
    read: Callable[[str], list[Host]]
    build: settings.Build | None
    noise: float
    count: int | None = None  #: of the test images that are scored by default; None is all

    def examples(self, split: str, side: int | None) -> Iterator[Example]:
        """Yield a split in a fixed, shuffled order, so that any first few are a fair subset."""
        images = self.read(split)
        for index in np.random.default_rng(0).permutation(len(images)):
            clean = settings.middle(images[index], side) if side else images[index]
            op = self.build(clean.shape) if self.build else None
            seed: Any = [round(255 * self.noise), index, *[1] * (split == "val")]
            y = add_noise(op.forward(clean) if op else clean, self.noise, seed)
            yield Example(clean, y, op, self.noise)


def columns(
    table: str, data: Path, fastmri: Path | None = None, lodopab: Path | None = None
) -> list[Setting]:
    """Return a table's settings. Without the paper's MRI and CT sets, they use stand-ins."""

    @cache
    def photos(test: str, split: str) -> list[Host]:
        return read_images(data / "natural" / (test if split == "test" else "set12"))

    @cache
    def stand_in(split: str) -> list[Host]:
        return read_images(data / table / split)

    if table == "denoising":
        return [
            Setting(f"{name} {level}", partial(photos, folder), None, level / 255)
            for name, folder in SETS.items()
            for level in (15, 25, 50)
        ]
    if table == "deblurring":
        return [
            Setting(
                f"kernel {k}, {noise}", partial(photos, "bsd68"), settings.blur(data, k), noise, 4
            )
            for k in (1, 2, 3)
            for noise in (0.01, 0.03)
        ]
    if table == "mri":
        sets: dict[str, Any] = {"head": stand_in}
        if fastmri:
            sets = {name: partial(datasets.fastmri, fastmri, name) for name in datasets.CONTRASTS}
        return [
            Setting(f"{name} {n}x", read, settings.mri(n), 0.01, 6)
            for n in (4, 8)
            for name, read in sets.items()
        ]
    name, read = ("LoDoPaB", partial(datasets.lodopab, lodopab)) if lodopab else ("chest", stand_in)
    return [Setting(f"{name} {n} views", read, settings.ct(n), 0.1, 3) for n in (60, 40, 20)]
