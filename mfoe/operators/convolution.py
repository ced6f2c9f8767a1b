"""The two convolutions that `Blur` is made of: periodic, and valid."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mfoe._util.arrays import Array, Host, mirror, namespace
from mfoe.operators.base import Operator
from mfoe.operators.filtering import noise_under_blur, power_spectrum
from mfoe.operators.fourier import fast_length, half_spectra, real_images
from mfoe.operators.psf import profile
from mfoe.operators.slices import along

# In NumPy, on 256x256 images, a pair of FFTs takes as long as this many shifted sums.
_MAX_DIRECT_TAPS = 12
# Of the peak. Fainter taps spread a haze, which tells little of where it comes from.
_HAZE = 0.01


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    """Convolution with `taps`, whose entry `centre` stays in place.

    Unless it is periodic, x has a margin that holds all the pixels which reach y.
    With a narrower `room`, x goes on periodically, so that its margin serves both sides.
    """

    taps: Host
    centre: tuple[int, ...]
    measurement_shape: tuple[int, ...]
    periodic: bool
    room: tuple[tuple[int, int], ...] | None = None
    shape: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        sides = zip(self.measurement_shape, self.margins, strict=True)
        self._set(shape=tuple(side + sum(margin) for side, margin in sides))

    @property
    def margins(self) -> list[tuple[int, int]]:
        """The pixels that x has before and after y, along each axis."""
        if self.periodic:
            return [(0, 0)] * self.taps.ndim
        reach = [(n - 1 - c, c) for n, c in zip(self.taps.shape, self.centre, strict=True)]
        return list(self.room or reach)

    @property
    def interior(self) -> tuple[slice, ...]:
        """The part of x that lies under y."""
        sides = zip(self.margins, self.measurement_shape, strict=True)
        return tuple(slice(before, before + side) for (before, _), side in sides)

    def narrowed(self) -> "Convolution":
        """Return the convolution whose two margins overlap where only haze comes from them.

        Light from within the frame still falls exactly where it should. Full margins for a
        widefield PSF would make a volume up to 27 times as large, and these make it 8 at most.
        """
        sizes, room = np.abs(self.taps), []
        for axis, (before, after) in enumerate(self.margins):
            side, bright = self.measurement_shape[axis], profile(sizes, axis, np.max)
            core = np.abs(np.flatnonzero(bright >= _HAZE * sizes.max()) - self.centre[axis]).max()
            total = fast_length(side + max(before, after, 2 * int(core) + 2)) - side
            ahead = round(total * before / max(before + after, 1))
            room.append((ahead, total - ahead) if total < before + after else (before, after))
        return self if room == self.margins or self._direct else replace(self, room=tuple(room))

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        if not self._direct:
            return self._filter(x, adjoint=False)
        xp = namespace(x)
        y = xp.zeros_like(x[..., *map(slice, self.measurement_shape)])
        for weight, shift, window in self._shifts():
            if self.periodic:
                y += weight * xp.roll(x, tuple(-n for n in shift), axis=self._axes)
            else:
                y += weight * x[..., *window]
        return y

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        if not self._direct:
            return self._filter(y, adjoint=True)
        xp = namespace(y)
        x = xp.zeros((*y.shape[: -len(self.shape)], *self.shape), dtype=y.dtype, device=y.device)
        for weight, shift, window in self._shifts():
            if self.periodic:
                x += weight * xp.roll(y, shift, axis=self._axes)
            else:
                x[..., *window] += weight * y
        return x

    def norm(self) -> float:
        if self.taps.min() < 0:
            return super().norm()
        # On half a sine wave across y, the gain falls short of the taps' sum by about this share.
        shortfall = 0.0
        for axis, side in enumerate(self.measurement_shape):
            light, places = profile(self.taps, axis), np.arange(self.taps.shape[axis])
            offsets = places - np.average(places, weights=light)
            shortfall += np.average((np.pi * offsets / side) ** 2, weights=light) / 2
        return self._norm_ceiling() if self.periodic or shortfall < 0.01 else super().norm()

    def start(self, y: Array) -> Array:
        y = self._measurements(y)
        total, sizes = float(self.taps.sum()), np.abs(self.taps)
        if abs(total) < 0.05 * sizes.sum():  # a derivative, say: y looks nothing like x
            return super().start(y)
        x = y / total
        for axis, (before, after) in enumerate(self.margins):
            # An off-centre PSF moves the image, by its centre of mass.
            mass = np.average(np.arange(sizes.shape[axis]), weights=profile(sizes, axis))
            shift = int(np.trunc(np.round(mass - self.centre[axis], 6)))
            if self.periodic:
                x = namespace(x).roll(x, -shift, axis=self._axes[axis])
            else:
                shift = min(max(shift, -after), before)
                x = mirror(x, self._axes[axis], before - shift, after + shift)
        return x

    def normal_spectrum(self) -> Host:
        return self.power(self.shape)

    def power(self, grid: tuple[int, ...]) -> Host:
        """Return |OTF|^2 on the unshifted FFT grid of the given shape."""
        return power_spectrum(self.taps, grid)

    def estimate_noise(self, y: Array) -> float:
        return noise_under_blur(self._measurements(y), self.taps, self.periodic)

    def impulse_response(self) -> Host:
        centre = np.array(self.centre)
        after = self.taps.shape - centre - 1
        return np.pad(self.taps, np.column_stack([after - centre, centre - after]).clip(0))

    @property
    def _name(self) -> str:
        return "Blur"

    @property
    def _grid(self) -> tuple[int, ...]:
        return self.shape if self.periodic else tuple(map(fast_length, self.shape))

    @property
    def _direct(self) -> bool:
        return self._cached("direct", lambda: bool(np.count_nonzero(self.taps) <= _MAX_DIRECT_TAPS))

    def _keeps_grid(self) -> bool:
        return True

    def _halved(self) -> Operator | None:
        if self.periodic or min(self.measurement_shape) < 2:
            return None
        taps, centre = self.taps, list(self.centre)
        sides, room = list(self.measurement_shape), self.margins
        for axis in range(taps.ndim):
            # A tap serves both measurements of a pair, which may read different wide voxels.
            reads = (self._offsets()[axis] + np.array([[0], [1]])) // 2
            places = np.arange(reads.max(), reads.min() - 1, -1)
            shares = np.mean(reads == places[:, None, None], axis=1)
            taps = np.moveaxis(np.tensordot(shares, taps, (1, axis)), 0, axis)
            before, sides[axis] = room[axis][0] // 2, sides[axis] // 2
            centre[axis] = int(places[0]) - before
            room[axis] = before, (self.shape[axis] + 1) // 2 - sides[axis] - before
        halved = Convolution(taps, tuple(centre), tuple(sides), False, tuple(room))
        return None if self.room and halved._direct else halved  # shifted sums do not wrap around

    def _circulant(self, reference: Array) -> tuple[tuple[int, ...], Array] | None:
        return None if self.periodic else (self._grid, self._transfer(reference))

    def _norm_ceiling(self) -> float:
        if self.taps.min() >= 0:
            return float(self.taps.sum())
        return float(self.power(self._grid).max()) ** 0.5

    def _offsets(self) -> list[Host]:
        """Return how far from y's index each tap reads x, along each axis."""
        axes = zip(self.taps.shape, self.centre, self.margins, strict=True)
        return [before + centre - np.arange(size) for size, centre, (before, _) in axes]

    def _shifts(self) -> Iterator[tuple[float, tuple[int, ...], tuple[slice, ...]]]:
        """Yield each tap that counts, its offsets, and the window of x that it reads."""
        offsets = self._offsets()
        for index in np.argwhere(self.taps):
            shift = tuple(int(offsets[axis][i]) for axis, i in enumerate(index))
            sides = zip(shift, self.measurement_shape, strict=True)
            yield float(self.taps[*index]), shift, tuple(slice(n, n + side) for n, side in sides)

    def _wrapped(self, grid: tuple[int, ...]) -> Host:
        places = (-offsets % side for offsets, side in zip(self._offsets(), grid, strict=True))
        kernel = np.zeros(grid)
        np.add.at(kernel, np.ix_(*places), self.taps)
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
    for axis, (before, after) in enumerate(margins, start=-len(margins)):
        side = x.shape[axis]
        x = xp.concat([x[along(axis, side - before, side)], x, x[along(axis, 0, after)]], axis=axis)
    return x


def _unwrap(x: Array, margins: list[tuple[int, int]]) -> Array:
    """Apply the adjoint of `_wrap`, in place."""
    for axis, (before, after) in enumerate(margins, start=-len(margins)):
        end = x.shape[axis] - after
        x[along(axis, end - before, end)] += x[along(axis, 0, before)]
        x[along(axis, before, before + after)] += x[along(axis, end, end + after)]
        x = x[along(axis, before, end)]
    return x
