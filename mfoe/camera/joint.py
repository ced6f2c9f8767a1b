"""Demosaicing and denoising as one problem: a mask on each colour, under photon noise.

The square root of the light makes that noise even (Anscombe's transform), and is close to the
gamma of the pictures that the prior was trained on. It commutes with a mask.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import mfoe
from mfoe._util.arrays import Array, Host, like, namespace
from mfoe.camera.exposure import Exposure
from mfoe.solvers.tiled import Window, windows
from mfoe.tasks.arrays import ndimage_for, to_device_of

WEIGHTS = "bsd-color.npz"
# On crops of cbsd400 with 40 to 8000 electrons, a lam of 0.22 loses 0.2 to 0.9 dB and 0.4 up to
# 0.4 dB. A sigma of once the noise needs twice the steps, and 3 times loses 0.1 to 0.4 dB.
SIGMA, LAM = 2.0, 0.3
LEAST_SIGMA = 0.02  # below it, the missing colours settle slowly
TOL = 2e-4  # the default for denoising takes up to twice the time, for 0.1 dB at the most
TILE, OVERLAP = 768, 16
HOT = 8.0  # deviations above all its neighbours


@dataclass(frozen=True, eq=False)
class Stabilised:
    """The square root of the light plus a shift for each colour."""

    shifts: Host
    deviations: Host  #: of the noise in each colour

    @classmethod
    def of(cls, exposure: Exposure) -> "Stabilised":
        """Return the transform for an exposure's noise."""
        # Where read noise is all there is, a shift as large as white is as good as an endless one.
        gains = np.maximum(exposure.gains, exposure.offsets)
        return cls(exposure.offsets / gains + 3 / 8 * gains, np.sqrt(gains) / 2)

    @property
    def data_range(self) -> float:
        """From black to white, in green."""
        return float(np.sqrt(1 + self.shifts[1]) - np.sqrt(self.shifts[1]))

    def forward(self, light: Array) -> Array:
        """Transform values that have the three colours along their last axis."""
        return np.sqrt(np.maximum(light + to_device_of(self.shifts, light), 0)).astype(np.float32)

    def inverse(self, roots: Array) -> Array:
        """Return the light whose transformed measurements have this mean."""
        shifts = to_device_of(self.shifts - self.deviations**2, roots)
        return (np.maximum(roots, 0) ** 2 - shifts).astype(np.float32)


def parameters(exposure: Exposure) -> dict[str, float]:
    """Return the prior's lam and sigma for this much noise."""
    transform = Stabilised.of(exposure)
    noise = float(np.exp(np.log(transform.deviations)[[0, 1, 1, 2]].mean())) / transform.data_range
    sigma = max(SIGMA * noise, LEAST_SIGMA)
    return {"lam": LAM * (SIGMA * noise / sigma) ** 2, "sigma": sigma}


def restore(exposure: Exposure, weights: Any = None, **options: Any) -> Array:
    """Return the developed picture, (rows, columns, 3) from 0 to 1.

    `options` go to `solve_tiles`.
    """
    picture = namespace(exposure.light).empty((*exposure.light.shape, 3), dtype=np.float32)
    for window, light in solve_tiles(exposure, weights, **options):
        picture[window] = exposure.developed(light, window)
    return picture


def solve_tiles(
    exposure: Exposure,
    weights: Any = None,
    *,
    outliers: bool = False,
    tile: int = TILE,
    counted: Callable[[list[Any]], Iterable[Any]] = iter,
    **options: Any,
) -> Iterator[tuple[Window, Array]]:
    """Yield each tile's place, and its light in all three colours. `options` go to the solve."""
    transform, shape = Stabilised.of(exposure), exposure.light.shape
    options = parameters(exposure) | {"data_range": transform.data_range, "tol": TOL} | options
    deviations = like(transform.deviations, exposure.light)
    for own, read, inner in counted(list(windows(shape, tile, (OVERLAP, OVERLAP)))):
        known = exposure.known(read)
        roots = transform.forward(np.nan_to_num(exposure.light[read])[..., None])
        if not known.any():
            yield own, transform.inverse(roots[inner])
            continue
        if outliers:
            known &= ~_hot_pixels(roots, known, deviations)
        x = mfoe.solve(
            demosaic_by_interpolation(roots, known),
            weights=weights or WEIGHTS,
            noise=np.where(known, deviations, np.inf),
            channel_axis=-1,
            outliers=False,
            **options,
        )
        yield own, transform.inverse(x[inner])


def demosaic_by_interpolation(values: Array, known: Array) -> Array:
    """Fill in green, and then the others' differences from it, for any pattern of colours."""
    ndimage = ndimage_for(values)

    def filled(plane: Array, colour: int, width: float) -> Array:
        there = known[..., colour].astype(np.float32)
        sums, shares = (ndimage.gaussian_filter(v, width, radius=4) for v in (plane * there, there))
        return np.where(known[..., colour], plane, sums / np.maximum(shares, 1e-30))

    values = np.where(known, values, 0)
    green = filled(values[..., 1], 1, 0.5)
    red, blue = (green + filled(values[..., colour] - green, colour, 1.0) for colour in (0, 2))
    return np.stack([red, green, blue], axis=-1)


def _hot_pixels(roots: Array, known: Array, deviations: Array) -> Array:
    """Mark the samples far above all around them. A lens spreads any real point over several."""
    around = np.ones((5, 5), bool)
    around[2, 2] = False
    mosaic = np.sum(roots * known, axis=-1)
    highest = ndimage_for(mosaic).maximum_filter(
        mosaic, footprint=to_device_of(around, mosaic), mode="mirror"
    )
    return (mosaic - highest)[..., None] > HOT * deviations
