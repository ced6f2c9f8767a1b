"""Cartesian MRI, with one coil or many."""

import math
import warnings
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_host
from mfoe.noise.floor import noise_floor
from mfoe.operators.base import Operator
from mfoe.operators.fourier import radii, transform
from mfoe.operators.inputs import binary_mask, floating, host_copy, image_shape


@dataclass(frozen=True, eq=False)
class MRI(Operator):
    """Samples of the orthonormal Fourier transform of an image, as each coil sees it.

    y is complex and lies on the whole grid: (height, width), or (coils, height, width) with
    `maps`. Its values where `mask` is False are ignored.

    Parameters
    ----------
    mask : array of bool
        True where k-space is sampled. It has the image's shape, and the centring of y.
    maps : array, optional
        Coil sensitivities, of shape (coils, height, width).
    real : bool
        False for complex images, as scanners give. True for real ones, as in the paper.
    centered : bool
        True for ``fftshift(fft2(ifftshift(x)))``, with the zero frequency at index
        ``(height // 2, width // 2)``, as in BART, SigPy and fastMRI. False for plain ``fft2(x)``.
    """

    mask: Array = field(repr=False)
    maps: Array = field(default=None, repr=False)
    _: KW_ONLY
    real: bool = False
    centered: bool = True
    shape: tuple[int, int] = field(init=False)

    def __post_init__(self) -> None:
        mask = binary_mask(self.mask)
        maps = None if self.maps is None else host_copy(self.maps, "maps", real=False)
        if maps is not None and maps.shape[1:] != mask.shape:
            raise ValueError(
                f"maps has shape {maps.shape} but mask has shape {mask.shape}; "
                "pass maps as (coils, height, width)"
            )
        if maps is not None and not maps.any():
            raise ValueError("maps is all zero, so nothing is measured; pass coil sensitivities")
        self._set(
            mask=mask,
            maps=maps,
            shape=mask.shape,
            measurement_shape=mask.shape if maps is None else maps.shape,
            complex_image=not self.real,
            complex_measurements=True,
        )

    def forward(self, x: Array) -> Array:
        x = floating(self._image(x), True)
        x = x if self.maps is None else x[..., None, :, :]
        y = transform("fftn", x * self._constant("coils", self._coils, x), norm="ortho")
        y *= self._constant("samples", self._samples, x)
        return y

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        y = y * self._constant("samples*", lambda: self._samples().conj(), y)
        x = transform("ifftn", y, norm="ortho")
        x *= self._constant("coils*", lambda: self._coils().conj(), y)
        x = x if self.maps is None else namespace(x).sum(x, axis=-3)
        return floating(x, self.complex_image)

    def start(self, y: Array) -> Array:
        x = self.adjoint(y)
        if self.maps is not None:
            power = self._coil_power()
            return x * like(1 / np.maximum(power, 0.01 * power.max()), x)
        if self.real:  # a sample stands for its mirror image too
            weights = 1 / np.maximum(self.normal_spectrum(), 0.5)
            spectrum = transform("rfftn", x)
            spectrum *= like(weights[:, : spectrum.shape[-1]], spectrum)
            return transform("irfftn", spectrum, s=self.shape)
        return x

    def check(self, y: Array) -> None:
        y = self._measurements(y)
        xp = namespace(y)
        planes = xp.reshape(y, (-1, *self.shape))
        if min(self.shape) < 16 or planes.shape[0] == 0:
            return
        here, there = (
            self._around(planes, centered) for centered in (self.centered, not self.centered)
        )
        powers = [float(xp.sum(xp.abs(block) ** 2)) for block in (here, there)]
        sampled = [
            self._around(self.mask, centered).real
            for centered in (self.centered, not self.centered)
        ]
        expected, found = ("centre", "corners") if self.centered else ("corners", "centre")
        if powers[1] > 10 * powers[0]:
            problem = (
                f"k-space looks shifted the other way: its energy is in the {found}, not the "
                f"{expected}; pass centered={not self.centered} to MRI, with a mask to match"
            )
        elif sampled[1][1:4, 1:4].all() and not sampled[0][1:4, 1:4].any():
            shift = "fftshift" if self.centered else "ifftshift"
            problem = (
                f"mask looks shifted the other way from k-space: it samples the {found} and "
                f"misses the {expected}; pass np.fft.{shift}(mask)"
            )
        elif powers[0] > 10 * powers[1] and self._lies_in_corners(here, powers[0]):
            problem = (
                "k-space looks shifted the other way in the image domain: the object will come "
                "out split among the corners; with centered=True, y is "
                "fftshift(fft2(ifftshift(x))), and with centered=False it is fft2(x)"
            )
        else:
            return
        warnings.warn(problem, stacklevel=2)

    def normal_spectrum(self) -> Host:
        spectrum = self._unshifted(self.mask).astype(np.float64)
        if self.real:
            spectrum = (spectrum + _reflect(spectrum)) / 2
        power = self._coil_power()
        return spectrum * np.average(power, weights=power > 0.01 * power.max())

    def estimate_noise(self, y: Array) -> float | None:
        y = self._measurements(y)
        xp = namespace(y)
        y = self._unshifted(xp.astype(y, xp.complex128))
        mask = self._unshifted(self.mask)
        paired = mask & _reflect(mask)
        levels = []
        if self.maps is None and paired.sum() >= 128:
            # A real image's spectrum is Hermitian, so the rest is noise alone.
            rest = xp.abs(y - xp.conj(_reflect(y)))[like(paired, y, xp.bool)]
            levels.append(math.sqrt(float(xp.mean(rest**2)) / 4))
            if self.real:
                return levels[0]
        coils = xp.reshape(y, (-1, *self.shape))
        # Zeros are padding, not quiet samples.
        taken = like(mask, y, xp.bool) & xp.any(coils != 0, axis=0)
        distance = like(radii(self.shape), y, xp.float64)
        ordered = xp.sort(distance[taken])
        if ordered.shape[0] >= 64 and ordered[-1] > ordered[ordered.shape[0] * 2 // 3]:
            # A sharp cut would make edges ring across the background.
            beyond = xp.clip(distance - ordered[ordered.shape[0] * 2 // 3], min=0.0)
            levels.append(_noise_between_edges(coils, beyond * xp.astype(taken, xp.float64)))
        return min(levels, default=None)

    def _norm_ceiling(self) -> float:
        peak = self.normal_spectrum().max() if self.maps is None else self._coil_power().max()
        return math.sqrt(peak)

    def norm(self) -> float:
        return self._norm_ceiling() if self.maps is None else super().norm()

    def _coil_power(self) -> Host:
        if self.maps is None:
            return np.ones(self.shape)
        return np.sum(np.abs(self.maps).astype(np.float64) ** 2, axis=0)

    def _ramp(self, origin: list[int]) -> Host:
        """Return the phase that shifts the other domain by half its size, and is 1 at `origin`."""
        turns = [
            (np.arange(n) - o) * (n // 2 * self.centered) % n / n
            for n, o in zip(self.shape, origin, strict=True)
        ]
        return np.outer(*(np.exp(2j * np.pi * turn) for turn in turns))

    # Folding the two shifts into these factors saves two copies of every coil's image.
    def _coils(self) -> Host:
        return self._ramp([0, 0]) * (1 if self.maps is None else self.maps)

    def _samples(self) -> Host:
        return self._ramp([n // 2 for n in self.shape]) * self.mask

    def _unshifted(self, k: Array) -> Array:
        return namespace(k).fft.ifftshift(k, axes=(-2, -1)) if self.centered else k

    def _around(self, k: Array, centered: bool) -> Array:
        """Return the 5x5 samples around the centre of k-space, or around its corners."""
        xp = namespace(k)
        for axis, n in enumerate(self.shape, start=k.ndim - 2):
            k = xp.take(k, like((np.arange(-2, 3) + n // 2 * centered) % n, k, xp.int64), axis=axis)
        return xp.astype(k, xp.complex128)

    def _lies_in_corners(self, block: Array, power: float) -> bool:
        """Tell where |x|^2 lies from its first harmonics, which are k-space's correlations."""
        xp, sign = namespace(block), -1 if self.centered else 1
        pairs = (block[:, 1:, :], block[:, :-1, :]), (block[..., 1:], block[..., :-1])
        # Heads give 0.4 to 0.7, and images that fill their frame seldom pass 0.2.
        return all(sign * float(xp.sum(xp.real(a * xp.conj(b)))) > 0.3 * power for a, b in pairs)


def column_mask(
    shape: tuple[int, int], acceleration: float, center_fraction: float, *, seed: int = 0
) -> Host:
    """Return the paper's sampling pattern, centred: whole columns of k-space, drawn at random.

    Parameters
    ----------
    shape : tuple of int
        The (height, width) of the image.
    acceleration : float
        ``floor(width / acceleration)`` columns are sampled in all. The paper has 4 and 8.
    center_fraction : float
        ``floor(width * center_fraction)`` of them are central. The paper has 0.08 and 0.04.
    seed : int
        Chooses the others.
    """
    height, width = image_shape(shape)
    if not (1 <= acceleration <= width and 0 <= center_fraction <= 1 / acceleration):
        raise ValueError(
            f"acceleration is {acceleration} and center_fraction is {center_fraction}; pass an "
            f"acceleration from 1 to {width}, and a fraction from 0 to 1 / acceleration"
        )
    total = int(width / acceleration)
    central = min(int(width * center_fraction), total)
    columns = np.zeros(width, bool)
    columns[width // 2 - central // 2 :][:central] = True
    rng = np.random.default_rng(seed)
    columns[rng.choice(np.flatnonzero(~columns), total - central, replace=False)] = True
    return np.tile(columns, (height, 1))


def _reflect(k: Array) -> Array:
    """Return k(-frequency), on the unshifted grid."""
    xp = namespace(k)
    return xp.roll(xp.flip(k, axis=(-2, -1)), (1, 1), axis=(-2, -1))


def _noise_between_edges(coils: Array, window: Array) -> float:
    """Return the noise in k-space under `window`, from where the image of that part is quiet."""
    xp, (count, height, width) = namespace(coils), coils.shape
    gain = float(xp.mean(window**2))
    share = gain**2 / float(xp.mean(window**4))  # of the pixels, as if these were independent
    images = transform("ifftn", coils * window, norm="ortho")
    power = xp.mean(xp.abs(images) ** 2, axis=0) / (2 * gain)
    # Aliases spread along whole rows or columns, so thin strips each way find what they spare.
    levels = []
    for plane in (power, power.T):
        thickness = min(max(4, math.ceil(16 / (share * count * plane.shape[1]))), plane.shape[0])
        strips = plane.shape[0] // thickness
        variances = xp.mean(xp.reshape(plane[: strips * thickness, :], (strips, -1)), axis=1)
        levels.append(noise_floor(to_host(variances), 2 * share * count * height * width / strips))
    return min(levels)
