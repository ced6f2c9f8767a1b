"""What the MRI operators share: coils that each see the image, before a Fourier transform."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mfoe._util.arrays import Array, Host, namespace
from mfoe.backends.threads import get_num_threads
from mfoe.operators.base import Operator
from mfoe.operators.inputs import floating, host_copy
from mfoe.operators.mri.noise import CoilSamples
from mfoe.operators.mri.whitening import whitening

# Coils are filtered in groups of about this many pixels for each thread, which bounds the memory.
GROUP = 1 << 18
# ESPIRiT's sets are orthogonal at each pixel. The maps of two slices are nearly parallel.
MOST_COHERENCE = 0.7
OF_SAMPLING = {"rings", "samples", "samples*", "kept", "nufft", "scales", "kernel", "toeplitz"}


class Encoding(Operator):
    """y = F S x, with S the coil maps and F a sampled Fourier transform on `_grid`.

    With several sets of maps, x holds an image for each, one below the other, and S sums them.
    """

    maps: Array
    _grid: tuple[int, ...]
    #: (sets, *grid): how one fixed mix of the coils sees x, where the maps hold some of its phase.
    _view: Host | None = None
    _whitened = False  #: whether the coils were already mixed as their data ask

    @abstractmethod
    def _scan(self, y: Array) -> CoilSamples:
        """Return one measurement in the form that its noise is estimated from."""

    def _take_maps(self, grid: tuple[int, ...], samples: tuple[int, ...], source: str) -> None:
        """Check `maps`, and set the shapes. `source` says where `grid` came from."""
        self._set(_grid=grid, shape=grid, measurement_shape=samples, complex_measurements=True)
        if self.maps is None:
            return
        maps = host_copy(self.maps, "maps", real=False)
        if maps.shape[-len(grid) :] != grid or maps.ndim - len(grid) not in (1, 2):
            sides = "slices, height, width" if len(grid) == 3 else "height, width"
            raise ValueError(
                f"maps has shape {maps.shape} but {source} {grid}; pass maps as (coils, {sides})"
            )
        if not maps.any():
            raise ValueError("maps is all zero, so nothing is measured; pass coil sensitivities")
        self._set(maps=maps)
        sets = self._sets
        if len(sets) > 1:
            overlap = np.abs(np.sum(sets[0].conj() * sets[1], axis=0)).sum()
            if overlap > MOST_COHERENCE * np.prod(np.linalg.norm(sets[:2], axis=1), axis=0).sum():
                raise ValueError(
                    f"maps has shape {maps.shape}, which is read as {len(sets)} sets for one "
                    "image, but they are alike; if they belong to slices, build an operator for "
                    "each slice"
                )
        self._set(
            shape=(len(sets) * grid[0], *grid[1:]), measurement_shape=(sets.shape[1], *samples)
        )

    @property
    def _sets(self) -> Host:
        """The maps as (sets, coils, *grid). Without any, one coil sees all pixels alike."""
        if self.maps is None:
            return np.ones((1, 1, *self._grid), np.float32)
        return self.maps.reshape(-1, *self.maps.shape[-len(self._grid) - 1 :])

    def _whitening(self, y: Array) -> Host | None:
        if self.maps is None or self.measurement_shape[0] == 1 or self._whitened:
            return None
        scan = self._scan(self._measurements(y))
        return whitening(self, scan, math.sqrt(self._coil_power().max()))

    def _balanced(self) -> tuple[Host, Self] | None:
        """Return weights that a solve should give the samples, and the operator with them."""
        return None

    def _mixed(self, matrix: Host) -> Self:
        axis = -len(self._grid) - 1
        maps = np.moveaxis(np.tensordot(matrix, self.maps, (1, axis)), 0, axis)
        maps = np.ascontiguousarray(maps, np.result_type(self.maps.dtype, np.complex64))
        maps.flags.writeable = False
        mixed = copy.copy(self)
        mixed._set(maps=maps, measurement_shape=(len(matrix), *self.measurement_shape[1:]))
        mixed._set(_cache=self._without_maps())
        return mixed

    def _without_maps(self) -> dict[Any, Any]:
        """Return what is cached of the sampling alone, and so holds for other maps too."""
        cached = vars(self).get("_cache", {}).items()
        return {k: v for k, v in cached if (k[0] if isinstance(k, tuple) else k) in OF_SAMPLING}

    def _coil_power(self) -> Host:
        """Return the diagonal of S^H S, in the shape of x."""
        return self._cached(
            "power",
            lambda: np.sum(np.abs(self._sets).astype(np.float64) ** 2, axis=1).reshape(self.shape),
        )

    def _has_coils(self) -> bool:
        return self._sets.shape[1] > 1

    def _without_shading(self, x: Array) -> Array:
        """Divide by the coils' power, where they have some."""
        power = self._coil_power()
        return x * self._constant("shading", lambda: 1 / np.maximum(power, 0.01 * power.max()), x)

    def _with_coils(self, spectrum: Host) -> Host:
        """Turn the spectrum of F^H F into a guess at that of H^H H."""
        power = self._coil_power()
        spectrum = np.repeat(spectrum, self.shape[0] // self._grid[0], axis=0)
        return spectrum * np.average(power, weights=power > 0.01 * power.max())

    def _coil_images(self, x: Array, maps: Array) -> Array:
        """Return S x as a new (..., coils, *grid), for `maps` shaped like `_sets`."""
        side, rest = self._grid[0], (slice(None),) * (len(self._grid) - 1)
        images = x[(..., None, slice(side), *rest)] * maps[0, ...]
        for i in range(1, maps.shape[0]):
            images += x[(..., None, slice(i * side, (i + 1) * side), *rest)] * maps[i, ...]
        return images

    def _gather(self, images: Array, conjugates: Array) -> Array:
        """Apply the adjoint of `_coil_images`. This overwrites `images`."""
        xp, rank = namespace(images), len(self._grid)
        others = [images * conjugates[i, ...] for i in range(1, conjugates.shape[0])]
        images *= conjugates[0, ...]
        parts = [xp.sum(part, axis=-rank - 1) for part in (images, *others)]
        return xp.concat(parts, axis=-rank) if others else parts[0]

    def _maps_like(self, reference: Array, conjugate: bool = False) -> Array:
        def make() -> Host:
            return self._sets.conj() if conjugate else self._sets

        return self._constant(("maps", conjugate), make, reference)

    def _between_coils(self, x: Array, convolve: Callable[[Array], Array]) -> Array:
        """Return S^H convolve(S x). `convolve` may overwrite what it is given."""
        x = floating(self._image(x), True)
        maps, conjugates = self._maps_like(x), self._maps_like(x, conjugate=True)
        coils = maps.shape[1]
        group = GROUP * get_num_threads() if isinstance(x, np.ndarray) else 64 * GROUP
        step = math.ceil(group / math.prod(self._grid))
        total = None
        for first in range(0, coils, step):
            some = (slice(None), slice(first, min(first + step, coils)), ...)
            part = self._gather(convolve(self._coil_images(x, maps[some])), conjugates[some])
            total = part if total is None else total + part
        return floating(total, self.complex_image)
