"""Cartesian MRI, with one coil or many."""

import math
import warnings
from dataclasses import KW_ONLY, dataclass, field
from functools import partial, reduce

import numpy as np

from mfoe._util.arrays import Array, Host, namespace, to_host
from mfoe.operators.base import Kind
from mfoe.operators.folds import held_out_marks
from mfoe.operators.fourier import in_place, radii, transform
from mfoe.operators.inputs import binary_mask, floating, image_shape
from mfoe.operators.mri.encoding import Encoding
from mfoe.operators.mri.lines import Lines
from mfoe.operators.mri.noise import CoilSamples, Rings, noise_level
from mfoe.operators.mri.shifts import detect_fftshift

CENTRAL = 0.06  # in cycles a pixel


@dataclass(frozen=True, eq=False)
class MRI(Encoding):
    """Samples of the orthonormal Fourier transform of an image, as each coil sees it.

    y is complex and lies on the whole grid: it has the shape of `mask`, after an axis of coils if
    there are `maps`. Its values where `mask` is False are ignored.

    Parameters
    ----------
    mask : array of bool
        True where k-space is sampled. It has the shape of the image, (height, width), or of the
        volume, (slices, height, width), and the centring of y.
    maps : array, optional
        Coil sensitivities, of shape ``(coils, *mask.shape)``. For an object that folds over they
        are ``(sets, coils, *mask.shape)``, and x holds one image for each set, joined along its
        first axis.
    real : bool
        False for complex images, as scanners give. True for real ones, as in the paper.
    centered : bool
        True for ``fftshift(fft2(ifftshift(x)))``, with the zero frequency at index
        ``(height // 2, width // 2)``, as in BART, SigPy and fastMRI. False for plain ``fft2(x)``.

    Notes
    -----
    With `maps`, this is the model of SENSE [1]_.

    References
    ----------
    .. [1] Pruessmann et al., Magnetic Resonance in Medicine 42, 1999.

    Examples
    --------
    >>> mask = mfoe.operators.column_mask((32, 32), 2, 0.25)
    >>> kspace = mfoe.operators.MRI(mask).forward(np.ones((32, 32), complex))
    >>> print(abs(kspace[16, 16]).round())
    32.0
    """

    mask: Array = field(repr=False)
    maps: Array = field(default=None, repr=False)
    _: KW_ONLY
    real: bool = False
    centered: bool = True
    shape: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        mask = binary_mask(self.mask)
        self._set(mask=mask, complex_image=not self.real, _centred_k_space=self.centered)
        self._take_maps(mask.shape, mask.shape, "mask has shape")

    def forward(self, x: Array) -> Array:
        x = floating(self._image(x), True)
        y = self._coil_images(x, self._constant("coils", self._coils, x))
        if isinstance(y, np.ndarray) and (lines := self._lines()):
            some = lines.pack(in_place("fftn", y, lines.across, norm="ortho"))
            some = in_place("fftn", some, lines.along, norm="ortho")
            some *= self._constant("lines", lambda: lines.pack(self._samples()), x)
            y = lines.unpack(some)
        else:
            y = in_place("fftn", y, self._axes, norm="ortho")
            y *= self._constant("samples", self._samples, x)
        return y if self.maps is not None else namespace(y).squeeze(y, axis=self._axes[0] - 1)

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        y = y if self.maps is not None else namespace(y).expand_dims(y, axis=self._axes[0] - 1)
        if isinstance(y, np.ndarray) and (lines := self._lines()):
            some = lines.pack(y)
            some *= self._constant("lines*", lambda: lines.pack(self._samples()).conj(), y)
            x = lines.unpack(in_place("ifftn", some, lines.along, norm="ortho"))
            x = in_place("ifftn", x, lines.across, norm="ortho")
        else:
            x = y * self._constant("samples*", lambda: self._samples().conj(), y)
            x = in_place("ifftn", x, self._axes, norm="ortho")
        x = self._gather(x, self._constant("coils*", lambda: self._coils().conj(), y))
        return floating(x, self.complex_image)

    def start(self, y: Array) -> Array:
        x = self.adjoint(y)
        if self.maps is not None:
            return self._without_shading(x)
        if self.real:  # a sample stands for its mirror image too
            spectrum = transform("rfftn", x, axes=self._axes)
            half = (..., slice(spectrum.shape[-1]))
            spectrum /= self._constant(
                "mirrored", lambda: np.maximum(self.normal_spectrum()[half], 0.5), x
            )
            return transform("irfftn", spectrum, s=self.shape, axes=self._axes)
        return x

    def check(self, y: Array) -> None:
        y = self._measurements(y)
        if problem := detect_fftshift(
            y, self.mask, self._constant("mask", self.mask.copy, y), self.centered
        ):
            warnings.warn(problem, stacklevel=2)

    def normal_spectrum(self) -> Host:
        spectrum = self._unshifted(self.mask).astype(np.float64)
        return self._with_coils((spectrum + _reflect(spectrum)) / 2 if self.real else spectrum)

    def measurement_kind(self) -> Kind:
        return "k-space"

    def measured_entries(self) -> Host:
        return self.mask

    def likely_faults(self) -> str:
        return (
            "the coil maps are not those of this scan, the object folds over and needs two sets of "
            "maps, the mask marks samples that were not taken, or the subject moved"
        )

    def estimate_noise(self, y: Array) -> float | None:
        y = self._measurements(y)
        xp, mask = namespace(y), self._unshifted(self.mask)
        paired = mask & _reflect(mask)
        levels = []
        if self.maps is None and paired.sum() >= 128:
            # A real image's spectrum is Hermitian, so the rest is noise alone.
            k = self._unshifted(xp.astype(y, xp.complex128))
            rest = xp.abs(k - xp.conj(_reflect(k)))
            rest = xp.where(self._constant("paired", paired.copy, y), rest, 0.0)
            levels.append(math.sqrt(float(xp.sum(rest**2)) / paired.sum() / 4))
            if self.real:
                return levels[0]
        if (level := noise_level(self._scan(y))) is not None:
            levels.append(level)
        return min(levels, default=None)

    def norm(self) -> float:
        return self._norm_ceiling() if self.maps is None else super().norm()

    def _norm_ceiling(self) -> float:
        if self.maps is None:
            return math.sqrt(self.normal_spectrum().max())
        # Gershgorin's bound on each pixel's matrix of the sets' inner products.
        sets = self._sets.astype(np.complex128)
        products = np.einsum("ac...,bc...->ab...", sets.conj(), sets)
        return math.sqrt(np.abs(products).sum(axis=1).max())

    def _normal(self, x: Array) -> Array:
        # F^H F is a convolution, so the shifts cancel, as do the transforms along whole lines.
        across = self._across()

        def kept() -> Host:
            lines = tuple(slice(None if axis in across else 1) for axis in self._axes)
            return self._unshifted(self.mask)[lines].astype(np.complex64)

        def half() -> Host:
            spectrum = self.normal_spectrum()[tuple(map(slice, kept().shape))]
            return spectrum.take(range(self.shape[across[-1]] // 2 + 1), across[-1])

        def convolve(images: Array) -> Array:
            spectra = in_place("fftn", images, across)
            spectra *= self._constant("kept", kept, spectra)
            return in_place("ifftn", spectra, across)

        if self.maps is not None or not across:
            return self._between_coils(x, convolve)
        x = self._image(x)
        spectrum = transform("rfftn" if self.real else "fftn", x, axes=across)
        spectrum *= self._constant("kept", half if self.real else kept, spectrum)
        sides = tuple(self.shape[axis] for axis in across)
        return in_place("irfftn" if self.real else "ifftn", spectrum, across, s=sides)

    def _scan(self, y: Array) -> CoilSamples:
        def rings() -> Rings:
            distance = np.fft.fftshift(radii(self._grid)) if self.centered else radii(self._grid)
            return Rings(np.where(self.mask, distance, -1))

        back = partial(in_place, "ifftn", axes=self._axes, norm="ortho")
        coils = namespace(y).reshape(y, (-1, *self._grid))
        return CoilSamples.of(coils, self._cached("rings", rings), back)

    def _held_out(self) -> Host:
        # Whole lines, but not the central ones: nothing predicts those, and they outweigh the rest.
        across = self._across() or self._axes[-1:]
        lines = self.mask[tuple(slice(None if axis in across else 1) for axis in self._axes)]
        distance = np.fft.fftshift(radii(lines.shape)) if self.centered else radii(lines.shape)
        outer, held = lines & (distance > CENTRAL), np.zeros(lines.shape, bool)
        held[outer] = held_out_marks((int(outer.sum()),))
        return held

    def _frames(self, y: Array) -> tuple["MRI", ...]:
        # A volume's k-space falls off along z too. Each frame has a whole peak of its own.
        if len(self._grid) < 3 or self._grid[0] < 3 or tuple(y.shape[-3:]) != self._grid:
            return ()
        xp, middle = namespace(y), tuple(n // 2 * self.centered for n in self._grid[1:])
        sizes = xp.reshape(xp.abs(y), (-1, *self._grid))
        peaks = to_host(xp.mean(sizes[(..., *middle)], axis=0))
        if not np.quantile(peaks, 0.25) > max(peaks.max() / 2, 5 * float(xp.mean(sizes))):
            return ()
        maps = [None] * len(peaks) if self.maps is None else np.moveaxis(self.maps, -3, 0)
        pairs = zip(self.mask, maps, strict=True)
        return tuple(MRI(*pair, real=self.real, centered=self.centered) for pair in pairs)

    def _across(self) -> tuple[int, ...]:
        """Return the axes along which the mask changes."""

        def find() -> tuple[int, ...]:
            return tuple(axis for axis in self._axes if np.diff(self.mask, axis=axis).any())

        return self._cached("across", find)

    def _lines(self) -> Lines | None:
        return self._cached("taken", lambda: Lines.of(self.mask, self._across()))

    def _ramp(self, origin: list[int]) -> Host:
        """Return the phase that shifts the other domain by half its size, and is 1 at `origin`."""
        turns = [
            (np.arange(n) - o) * (n // 2 * self.centered) % n / n
            for n, o in zip(self._grid, origin, strict=True)
        ]
        return reduce(np.multiply.outer, [np.exp(2j * np.pi * turn) for turn in turns])

    # Folding the two shifts into these factors saves two copies of every coil's image.
    def _coils(self) -> Host:
        return self._ramp([0] * len(self._grid)) * self._sets

    def _samples(self) -> Host:
        return self._ramp([n // 2 for n in self._grid]) * self.mask

    def _unshifted(self, k: Array) -> Array:
        return namespace(k).fft.ifftshift(k, axes=self._axes) if self.centered else k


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

    Examples
    --------
    >>> mask = mfoe.operators.column_mask((64, 100), 4, 0.08)
    >>> print(mask[0].sum(), mask[:, 46:54].all())
    25 True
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
    return xp.roll(xp.flip(k), (1,) * k.ndim, axis=tuple(range(k.ndim)))
