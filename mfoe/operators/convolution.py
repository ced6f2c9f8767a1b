"""The two convolutions that `Blur` is made of: periodic, and valid."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mfoe._util.arrays import Array, Host, like, mirror, namespace, to_host
from mfoe.noise.blocks import estimate_noise
from mfoe.operators.base import Operator
from mfoe.operators.fourier import fast_length, half_spectra, radii, real_images, transform
from mfoe.operators.slices import along

# In NumPy, on 256x256 images, a pair of FFTs takes as long as this many shifted sums.
_MAX_DIRECT_TAPS = 12


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    """Convolution with `taps`, whose entry `centre` stays in place.

    Unless it is periodic, x has a margin that holds all the pixels which reach y.
    """

    taps: Host
    centre: tuple[int, int]
    measurement_shape: tuple[int, int]
    periodic: bool
    shape: tuple[int, int] = field(init=False)

    def __post_init__(self) -> None:
        sides = zip(self.measurement_shape, self.margins, strict=True)
        self._set(shape=tuple(side + sum(margin) for side, margin in sides))

    @property
    def margins(self) -> list[tuple[int, int]]:
        """The pixels that x has before and after y, along each axis."""
        if self.periodic:
            return [(0, 0), (0, 0)]
        return [(n - 1 - c, c) for n, c in zip(self.taps.shape, self.centre, strict=True)]

    @property
    def interior(self) -> tuple[slice, slice]:
        """The part of x that lies under y."""
        (top, _), (left, _) = self.margins
        height, width = self.measurement_shape
        return slice(top, top + height), slice(left, left + width)

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        height, width = self.measurement_shape
        if np.count_nonzero(self.taps) > _MAX_DIRECT_TAPS:
            return self._filter(x, adjoint=False)
        xp = namespace(x)
        y = xp.zeros_like(x[..., :height, :width])
        for weight, i, j in self._shifts():
            if self.periodic:
                y += weight * xp.roll(x, (-i, -j), axis=(-2, -1))
            else:
                y += weight * x[..., i : i + height, j : j + width]
        return y

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        if np.count_nonzero(self.taps) > _MAX_DIRECT_TAPS:
            return self._filter(y, adjoint=True)
        xp = namespace(y)
        height, width = self.measurement_shape
        x = xp.zeros((*y.shape[:-2], *self.shape), dtype=y.dtype, device=y.device)
        for weight, i, j in self._shifts():
            if self.periodic:
                x += weight * xp.roll(y, (i, j), axis=(-2, -1))
            else:
                x[..., i : i + height, j : j + width] += weight * y
        return x

    def norm(self) -> float:
        if self.taps.min() < 0:
            return super().norm()
        # On half a sine wave across y, the gain falls short of the taps' sum by about this share.
        shortfall = 0.0
        for axis, side in enumerate(self.measurement_shape):
            profile, places = self.taps.sum(axis=1 - axis), np.arange(self.taps.shape[axis])
            offsets = places - np.average(places, weights=profile)
            shortfall += np.average((np.pi * offsets / side) ** 2, weights=profile) / 2
        return self._norm_ceiling() if self.periodic or shortfall < 0.01 else super().norm()

    def start(self, y: Array) -> Array:
        y = self._measurements(y)
        total, sizes = float(self.taps.sum()), np.abs(self.taps)
        if abs(total) < 0.05 * sizes.sum():  # a derivative, say: y looks nothing like x
            return super().start(y)
        x = y / total
        for axis, (before, after) in enumerate(self.margins):
            # An off-centre PSF moves the image, by its centre of mass.
            mass = np.average(np.arange(sizes.shape[axis]), weights=sizes.sum(axis=1 - axis))
            shift = int(np.trunc(np.round(mass - self.centre[axis], 6)))
            if self.periodic:
                x = namespace(x).roll(x, -shift, axis=axis - 2)
            else:
                x = mirror(x, axis - 2, before - shift, after + shift)
        return x

    def normal_spectrum(self) -> Host:
        return self.power(self.shape)

    def power(self, grid: tuple[int, int]) -> Host:
        """Return |OTF|^2 on the unshifted FFT grid of the given shape."""
        half = np.abs(half_spectra(self._wrapped(grid), grid)) ** 2
        rest = np.roll(half[::-1, (grid[1] - 1) // 2 : 0 : -1], 1, axis=0)
        return np.concatenate([half, rest], axis=1)

    def estimate_noise(self, y: Array) -> float:
        y = self._measurements(y)
        # What is left of the image can only raise either estimate.
        return min(estimate_noise(y), self._noise_in_stop_band(y))

    def _noise_in_stop_band(self, y: Array) -> float:
        """Fit noise + factor * |OTF / frequency|^2 to the power where that term is least."""
        xp, shape, bands = namespace(y), self.measurement_shape, 8
        per_band = math.prod(shape) // (4 * bands)
        if per_band < 16:
            return math.inf
        signal = (self.power(shape) / np.maximum(radii(shape), 1e-9) ** 2).ravel()
        # Rounding keeps the order of equal values from depending on the PSF's scale.
        ranks = np.round(signal / self._norm_ceiling() ** 2, 12)
        order = np.argsort(ranks, kind="stable")[: bands * per_band]
        y = xp.astype(y, xp.float64)
        y = y - xp.mean(y)
        if not self.periodic:  # the jump at the frame would leak into every band
            window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape))
            y = y * like(window / np.sqrt(np.mean(window**2)), y)
        spectrum = xp.reshape(transform("fftn", xp.astype(y, xp.complex128), norm="ortho"), (-1,))
        chosen = xp.abs(xp.take(spectrum, like(order, y, xp.int64))) ** 2
        powers = to_host(xp.mean(xp.reshape(chosen, (bands, -1)), axis=1))
        expected = ranks[order].reshape(bands, -1).mean(axis=1)
        # Without a deep stop band the fit would reach too far beyond its points.
        if powers.min() == 0 or expected[0] >= 0.25 * expected[-1]:
            return float(powers[:2].mean()) ** 0.5
        weights = powers.min() / powers
        slope, floor = np.polyfit(expected / expected[-1], powers, 1, w=weights)
        return float(max(floor, 0) if slope > 0 else powers.mean()) ** 0.5

    @property
    def _name(self) -> str:
        return "Blur"

    @property
    def _grid(self) -> tuple[int, int]:
        height, width = self.shape
        return self.shape if self.periodic else (fast_length(height), fast_length(width))

    def _keeps_grid(self) -> bool:
        return True

    def _norm_ceiling(self) -> float:
        if self.taps.min() >= 0:
            return float(self.taps.sum())
        return float(self.power(self._grid).max()) ** 0.5

    def _offsets(self) -> list[Host]:
        """Return how far from y's index each tap reads x, along each axis."""
        axes = zip(self.taps.shape, self.centre, self.margins, strict=True)
        return [before + centre - np.arange(size) for size, centre, (before, _) in axes]

    def _shifts(self) -> list[tuple[float, int, int]]:
        rows, columns = self._offsets()
        used = np.argwhere(self.taps)
        return [(float(self.taps[i, j]), int(rows[i]), int(columns[j])) for i, j in used]

    def _wrapped(self, grid: tuple[int, int]) -> Host:
        rows, columns = self._offsets()
        kernel = np.zeros(grid)
        np.add.at(kernel, (-rows[:, None] % grid[0], -columns % grid[1]), self.taps)
        return kernel

    def _transfer(self, reference: Array, adjoint: bool = False) -> Array:
        """Return the half spectrum of the taps on `_grid`, on the device of `reference`."""
        if adjoint:
            key = "adjoint transfer", *self._place(reference)
            return self._cached(key, lambda: namespace(reference).conj(self._transfer(reference)))
        return self._constant(
            "transfer", lambda: half_spectra(self._wrapped(self._grid), self._grid), reference
        )

    def _filter(self, planes: Array, adjoint: bool) -> Array:
        if (valid := self._cached("valid", self._as_valid)) is not None:
            if adjoint:
                return _unwrap(valid._filter(planes, True), valid.margins)
            return valid._filter(_wrap(planes, valid.margins), False)
        spectra = half_spectra(planes, self._grid)
        spectra *= self._transfer(planes, adjoint)
        return real_images(spectra, self._grid, self.shape if adjoint else self.measurement_shape)

    def _as_valid(self) -> "Convolution | None":
        """Return the convolution of a wrapped image, if this one's own grid is slow."""
        slow = any(fast_length(side) != side for side in self._grid)
        fits = all(taps <= side for taps, side in zip(self.taps.shape, self.shape, strict=True))
        return replace(self, periodic=False) if slow and fits else None


def _wrap(x: Array, margins: list[tuple[int, int]]) -> Array:
    """Continue planes periodically, by less than their sides."""
    xp = namespace(x)
    for axis, (before, after) in enumerate(margins, start=-2):
        side = x.shape[axis]
        x = xp.concat([x[along(axis, side - before, side)], x, x[along(axis, 0, after)]], axis=axis)
    return x


def _unwrap(x: Array, margins: list[tuple[int, int]]) -> Array:
    """Apply the adjoint of `_wrap`, in place."""
    for axis, (before, after) in enumerate(margins, start=-2):
        end = x.shape[axis] - after
        x[along(axis, end - before, end)] += x[along(axis, 0, before)]
        x[along(axis, before, before + after)] += x[along(axis, end, end + after)]
        x = x[along(axis, before, end)]
    return x
