"""MRI along any trajectory: radial, spiral, or scattered."""

import copy
import math
import warnings
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import ClassVar, Self

import numpy as np
from array_api_compat import is_cupy_array

from mfoe._util.arrays import Array, Host, like, namespace
from mfoe._util.krylov import white_noise
from mfoe._util.linalg import Linear, largest_eigenvalue
from mfoe.backends.dlpack import adopt
from mfoe.backends.nufft import Nufft
from mfoe.operators.folds import HELD_OUT, held_out_marks
from mfoe.operators.fourier import fast_length, half_spectra, real_images, transform
from mfoe.operators.inputs import host_copy, image_shape, volume_shape
from mfoe.operators.mri.encoding import Encoding
from mfoe.operators.mri.noise import CoilSamples, Rings, noise_along_readouts, noise_level
from mfoe.operators.mri.trajectory import checked_points

DENSITY_STEPS = 8
# With fewer samples a pixel than this, two non-uniform FFTs cost less than two of twice the size.
TOEPLITZ_FROM = 0.15
# For the norm. With a residual of 0.04, that of a spiral is only just a bound.
SHARPENING, SETTLED = 8, 0.03
CACHED = 1 << 17  # padded pixels


@dataclass(frozen=True, eq=False)
class NonCartesianMRI(Encoding):
    r"""Samples of an image's Fourier transform at any frequencies, as each coil sees it.

    The image is complex. y has the shape ``points.shape[:-1]``, after an axis of coils if there
    are `maps`. Needs the ``mri`` extra, and takes NumPy or CuPy arrays.

    Parameters
    ----------
    points : array
        The trajectory, of shape (..., ndim), in cycles a pixel: from -0.5 to 0.5. Its last axis
        is in the order of the image's axes.
    shape : tuple of int
        The (height, width) of the image, or the (slices, height, width) of the volume.
    maps : array, optional
        Coil sensitivities, of shape ``(coils, *shape)``, as from `mfoe.mri.estimate_maps`.

    Notes
    -----
    With N pixels r, counted from index ``side // 2`` along each axis,

    .. math:: y_c(k) = N^{-1/2} \sum_r S_c(r)\, x(r)\, e^{-2 \pi i\, k \cdot r},

    which on the points of the grid is the centred `MRI`. Pass y as it was measured: weighting it
    by the density would colour its noise.

    FINUFFT [1]_ computes the sum. Where the density of the samples is needed, it is found as in
    [2]_.

    References
    ----------
    .. [1] Barnett, Magland and af Klinteberg, SIAM Journal on Scientific Computing 41, 2019.
       doi:10.1137/18M120885X
    .. [2] Pipe and Menon, Magnetic Resonance in Medicine 41, 1999.

    Examples
    --------
    >>> turns, radii = np.arange(12) * np.pi / 12, np.arange(-16, 16) / 32
    >>> spokes = np.stack([np.outer(f(turns), radii) for f in (np.cos, np.sin)], -1)
    >>> op = mfoe.operators.NonCartesianMRI(spokes, (32, 32))
    >>> y = op.forward(np.ones(op.shape, complex))
    >>> print(y.shape, abs(y[0, 16]).round())
    (12, 32) 32.0
    """

    points: Array = field(repr=False)
    shape: tuple[int, ...]
    maps: Array = field(default=None, repr=False)

    #: What each sample is multiplied by, in the operator that `_weighted` returns.
    _weights: ClassVar[Host | None] = None

    _pure = False  # cufinufft plans for each stream

    def __post_init__(self) -> None:
        grid = volume_shape(self.shape) if np.size(self.shape) == 3 else image_shape(self.shape)
        self._set(points=checked_points(self.points, grid), complex_image=True)
        self._take_maps(grid, self.points.shape[:-1], "shape is")

    def forward(self, x: Array) -> Array:
        x, restore = adopt(x)
        x = self._image(x)
        y = self._at_points(self._coil_images(x, self._maps_like(x)))
        return restore(y.reshape(*x.shape[: -len(self.shape)], *self.measurement_shape))

    def adjoint(self, y: Array) -> Array:
        y, restore = adopt(y)
        y = self._measurements(y)
        images = self._back(y)
        images = images.reshape(*y.shape[: -len(self.measurement_shape)], self._coils, *self._grid)
        return restore(self._gather(images, self._maps_like(y, conjugate=True)))

    def start(self, y: Array) -> Array:
        """Return the density-compensated gridding reconstruction."""
        y, restore = adopt(y)
        y = self._measurements(y)
        areas = self._constant("areas", lambda: self._areas() / self._factors() ** 2, y)
        return restore(self._without_shading(self.adjoint(y * areas)))

    def check(self, y: Array) -> None:
        if is_cupy_array(y := self._unweighted(y)) and self._weights is not None:
            self._cached("norm", lambda: self._largest_gain(y))  # which a solve asks for next
        xp, distance = namespace(y), self._distance().ravel()
        if distance.size < 256 or 0 in y.shape:
            return
        size = xp.mean(xp.abs(xp.reshape(y, (-1, distance.size))), axis=0)
        central = like(distance <= np.quantile(distance, 0.02), y, xp.bool)
        if (reach := np.abs(self.points).max()) < 0.1:
            problem = (
                f"points reach only {reach:.3g} cycles a pixel, where 0.5 is the image's "
                "resolution; scale them, or pass a smaller shape"
            )
        elif float(xp.mean(size[central])) < 1.5 * float(xp.mean(size)) < float(xp.max(size)) / 5:
            problem = (
                "y is not strongest where the points are nearest zero; put the two in the same "
                "order, centre the points on zero, and do not weight y by the density"
            )
        else:
            return
        warnings.warn(problem, stacklevel=2)

    def normal_spectrum(self) -> Host:
        # The circulant matrix nearest to F^H F (T. Chan 1988), which is never negative.
        kernel = self._kernel(np.complex64) * _triangle(self._grid, [2 * n for n in self._grid])
        folded = kernel.reshape([m for n in self._grid for m in (2, n)])
        folded = folded.sum(axis=tuple(range(0, folded.ndim, 2)))
        return self._with_coils(np.maximum(transform("fftn", folded, axes=self._axes).real, 0))

    def likely_faults(self) -> str:
        return (
            "the trajectory has its axes swapped, another scale or a gradient delay, the object "
            "is wider than the image, y was weighted by the density, or the coil maps are not "
            "this scan's"
        )

    def estimate_noise(self, y: Array) -> float | None:
        y = self._unweighted(y)
        coils = y.reshape(self._coils, *self.points.shape[:-1])
        # Signal can only raise either.
        levels = noise_level(self._scan(y)), noise_along_readouts(coils, self.points * self._grid)
        return min((level for level in levels if level is not None), default=None)

    def norm(self) -> float:
        return self._cached("norm", lambda: self._largest_gain(np.zeros(0)))

    def _largest_gain(self, reference: Array) -> float:
        """Find the norm in single precision, on the device of `reference`."""
        scale, xp = math.sqrt(self._coil_power().max()), namespace(reference)
        # The start favours the most crowded frequencies, so that a few steps are enough.
        spectrum = self.normal_spectrum()
        peaks = white_noise(self.shape, True) * (spectrum / spectrum.max()) ** SHARPENING
        first = xp.asarray(transform("ifftn", peaks, axes=self._axes), dtype=np.complex64)
        largest = largest_eigenvalue(lambda x: self._normal(x / scale) / scale, first, 24, SETTLED)
        return 1.02 * scale * math.sqrt(largest)

    def _balanced(self) -> tuple[Host, Self] | None:
        return self._cached("balanced", self._weighed_by_areas)

    def _weighed_by_areas(self) -> tuple[Host, Self] | None:
        # The centre is sampled many times over, and its signal is so strong that delays, drift and
        # motion outweigh the noise there. Plain least squares would bend the image to fit them.
        if self._weights is not None:
            return None
        # In simulations with such errors, the areas' roots gain 0.25 to 0.65 dB, and the areas up
        # to 0.6 more. Without errors, they lose 0.05 at most.
        areas = self._areas()
        weights = np.minimum(areas / np.median(areas), 1)
        return None if weights.min() > 0.5 else (weights, self._weighted(weights))

    def _normal_of(self, kept: Array) -> Linear:
        """Return H^H H for the samples at which `kept` is 1, and not 0."""
        each = host_copy(kept.real, "y").reshape(-1, *self.points.shape[:-1])
        if not (each == each[0]).all():
            return lambda x: self.adjoint(self.forward(x) * kept)
        return (self if each.all() else self._weighted(self._factors() * each[0]))._normal

    def _weighted(self, weights: Host) -> Self:
        """Return the operator that multiplies each sample by its weight."""
        weighted = copy.copy(self)
        weighted._set(_weights=weights.astype(np.float64))
        return weighted

    def _held_out(self) -> Host:
        readouts = self.points.shape[:-2]
        return (
            held_out_marks((*readouts, 1))
            if math.prod(readouts) >= HELD_OUT
            else super()._held_out()
        )

    def _factors(self) -> Host:
        """Return the weight of each sample."""
        return np.ones(self.points.shape[:-1]) if self._weights is None else self._weights

    def _unweighted(self, y: Array) -> Array:
        y = self._measurements(adopt(y)[0])
        return y if self._weights is None else y / self._constant("weights", self._factors, y)

    def _normal(self, x: Array) -> Array:
        if self._distance().size < TOEPLITZ_FROM * math.prod(self._grid):
            return self.adjoint(self.forward(x))
        return self._between_coils(x, self._toeplitz)

    def _toeplitz(self, images: Array) -> Array:
        """Apply F^H F, a convolution, to real and imaginary parts. This overwrites `images`."""
        sides = tuple(fast_length(2 * n - 1) for n in self._grid)

        def spectra() -> Host:
            kernel = self._kernel(np.dtype(images.dtype).type)
            for axis, (n, side) in enumerate(zip(self._grid, sides, strict=True)):
                lags = (np.arange(side) + side // 2) % side - side // 2
                kernel = kernel.take(np.clip(lags, 1 - n, n - 1) + n, axis)
            return half_spectra(np.stack([kernel.real, -kernel.imag, kernel.imag]), sides)

        xp, kernel = namespace(images), self._constant("toeplitz", spectra, images)
        flat = images.reshape(-1, *self._grid)
        # One image's spectra stay in a processor's cache.
        step = max(CACHED // math.prod(sides), 1) if xp is np else len(flat)
        for first in range(0, len(flat), step):
            some = flat[first : first + step]
            parts = half_spectra(xp.stack([some.real, some.imag], axis=1), sides)
            crossed = parts[:, ::-1] * kernel[1:]
            parts *= kernel[0]
            parts += crossed
            parts = real_images(parts, sides, self._grid)
            some.real[...], some.imag[...] = parts[:, 0], parts[:, 1]
        return flat.reshape(images.shape)

    def _kernel(self, dtype: type) -> Host:
        """Return the point spread function of F^H F, at the lags from -side to side - 1."""
        flat = self.points.reshape(-1, len(self._grid))
        squares: Host = (self._factors() ** 2).reshape(1, -1).astype(dtype)

        def find() -> Host:
            doubled = Nufft(flat, tuple(2 * n for n in self._grid), 1, squares)
            return doubled.adjoint(squares)[0] / math.prod(self._grid)

        return self._cached(("kernel", dtype), find)

    def _areas(self) -> Host:
        """Return the share of k-space that each sample stands for, in cells of the grid."""
        return _density(self.points.tobytes(), self._grid).reshape(self.points.shape[:-1])

    def _scan(self, y: Array) -> CoilSamples:
        rings = self._cached("rings", lambda: Rings(self._distance().ravel()))
        coils, scale = y.reshape(self._coils, -1), math.prod(self._grid) ** -0.5
        return CoilSamples.of(coils, rings, lambda some: self._nufft(some).adjoint(some * scale))

    @property
    def _coils(self) -> int:
        return 1 if self.maps is None else self.measurement_shape[0]

    def _distance(self) -> Host:
        return self._cached("distance", lambda: np.linalg.norm(self.points, axis=-1))

    def _at_points(self, images: Array) -> Array:
        """Apply F to the images of all coils, and return (images, samples)."""
        y = self._nufft(images).forward(images.reshape(-1, *self._grid))
        y *= self._scales(y)
        return y

    def _back(self, y: Array) -> Array:
        """Apply the adjoint of `_at_points`."""
        return self._nufft(y).adjoint(y.reshape(-1, self._distance().size) * self._scales(y))

    def _scales(self, reference: Array) -> Array:
        def make() -> Host:
            return self._factors().ravel() / math.sqrt(math.prod(self._grid))

        return self._constant("scales", make, reference)

    def _nufft(self, reference: Array) -> Nufft:
        flat = self.points.reshape(-1, len(self._grid))
        key = "nufft", self._coils, *self._place(reference)
        return self._cached(key, lambda: Nufft(flat, self._grid, self._coils, reference))


@lru_cache(maxsize=2)  # the slices of a scan share their trajectory, and its centre
def _density(points: bytes, grid: tuple[int, ...]) -> Host:
    """Divide the samples' areas by their own blur until that is flat (Pipe and Menon 1999)."""
    flat, sides = np.frombuffer(points).reshape(-1, len(grid)), [2 * n for n in grid]
    areas = np.ones((1, len(flat)), np.complex64)
    doubled, taper = Nufft(flat, tuple(sides), 1, areas), _triangle(grid, sides) / math.prod(grid)
    for _ in range(DENSITY_STEPS):
        areas /= np.abs(doubled.forward(doubled.adjoint(areas) * taper))
    return host_copy(areas.real, "points")


def _triangle(reach: tuple[int, ...], sides: list[int]) -> Host:
    """Return a window that falls from 1 at the centre of `sides` to 0 at `reach` from it."""
    ramps = [1 - np.abs(np.arange(m) - m // 2) / n for n, m in zip(reach, sides, strict=True)]
    return reduce(np.multiply.outer, ramps).astype(np.float32)
