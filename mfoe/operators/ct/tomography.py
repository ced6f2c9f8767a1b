"""What parallel-beam and fan-beam CT share: geometry, projection and FBP."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from array_api_compat import is_cupy_array

from mfoe import backends
from mfoe._util.arrays import Array, Host, fetch, namespace
from mfoe._util.constants import constant
from mfoe.backends.projector import Projector, select_projector
from mfoe.backends.rays import Rays
from mfoe.noise.floor import among_slices
from mfoe.operators.base import Kind, Operator
from mfoe.operators.ct.astra import AstraProjector
from mfoe.operators.ct.sinogram_noise import sinogram_noise
from mfoe.operators.folds import most_detailed_slab
from mfoe.operators.fourier import fast_length, transform
from mfoe.operators.inputs import count, grid_shape, host_copy, length

RIM = 1.05  # an image is about this much wider than an object that fills it
SUSPECTS = (
    "the angles are in the wrong order or turn the other way, the rotation axis (offset) is "
    "misplaced, the object reaches beyond the image, or y is not line integrals"
)


@dataclass(frozen=True, eq=False)
class Tomography(Operator):
    """Line integrals onto a flat detector that turns about the centre of the image."""

    shape: tuple[int, ...]
    angles: Array = field(repr=False)
    detectors: int | None = None
    _: KW_ONLY
    spacing: float | None = None
    pixel_size: float = 1.0
    offset: float = 0.0
    astra: bool = False

    def __post_init__(self) -> None:
        self._set(
            shape=grid_shape(self.shape),
            angles=radians(self.angles),
            pixel_size=length(self.pixel_size, "pixel_size"),
            offset=float(host_copy(self.offset, "offset")),
        )
        magnification, _ = self._perspective()
        spacing = self.pixel_size * magnification if self.spacing is None else self.spacing
        self._set(spacing=length(spacing, "spacing"))
        radius = math.hypot(*self._grid) / 2
        shadow = radius / math.sqrt(1 - (radius * self._perspective()[1]) ** 2) / self._pitch
        detectors = math.ceil(2 * shadow) if self.detectors is None else self.detectors
        detectors = count(detectors, "detectors")
        self._set(
            detectors=detectors, measurement_shape=(len(self.angles), *self.shape[:-2], detectors)
        )
        if abs(self.offset) >= detectors / 2 + shadow:
            raise ValueError(
                f"offset is {self.offset}, so no ray meets the image; pass the number of "
                "detectors from the middle of the row to the rotation axis"
            )

    @abstractmethod
    def _perspective(self) -> tuple[float, float]:
        """Return the magnification at the axis, and 1 / (the source's distance in pixels)."""

    @abstractmethod
    def _shares(self) -> Host:
        """Return the angle that each ray stands for, halved where its line is measured twice."""

    @abstractmethod
    def _astra_geometry(self) -> tuple[str, str, Host]:
        """Return ASTRA's projector type, its geometry type, and its vectors in pixels."""

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        xp = namespace(x)
        y = self._projector(x).forward(xp.reshape(x, (-1, *self._grid)))
        y = xp.reshape(y, (*x.shape[:-2], *y.shape[-2:]))
        return y if len(self.shape) == 2 else xp.moveaxis(y, -3, -2)

    def adjoint(self, y: Array) -> Array:
        y = self._sinograms(y)
        xp = namespace(y)
        x = self._projector(y).adjoint(xp.reshape(y, (-1, *y.shape[-2:])))
        return xp.reshape(x, (*y.shape[:-2], *self._grid))

    def fbp(self, y: Array, window: Literal["ramp", "hann"] = "ramp") -> Array:
        """Return the filtered back projection of sinograms.

        Parameters
        ----------
        y : array
            Line integrals, of shape (..., angles, detectors) or (..., angles, rows, detectors).
        window : {"ramp", "hann"}
            The plain ramp filter, or one that a Hann window tapers to lessen the noise.
        """
        return self._fbp(self._sinograms(y), window)

    def start(self, y: Array) -> Array:
        return self._fbp(self._sinograms(y), "hann", self._rim)

    def check(self, y: Array) -> None:
        if is_cupy_array(y := self._measurements(y)) and not self.astra:
            self._norm_beside(y)  # which a solve asks for next, and its GPU finds sooner

    def norm(self) -> float:
        return self._norm_beside(None)

    def _norm_beside(self, y: Array | None) -> float:
        if len(self.shape) == 3:
            return self._cached("norm", lambda: replace(self, shape=self._grid)._norm_beside(y))
        return self._cached("norm", lambda: positive_norm(self, self.pixel_size, y))

    def normal_spectrum(self) -> Host:
        quadrant = np.hypot(*np.ix_(*map(np.fft.rfftfreq, self._grid)))
        frequency = np.maximum(quadrant, 1 / (np.pi * math.sqrt(math.prod(self._grid))))
        density = len(self.angles) / np.pi / self._pitch
        # The sinc stands for the interpolation between pixels.
        spectrum = self.pixel_size**2 * density * np.sinc(frequency) ** 2 / frequency
        down, across = (np.minimum(np.arange(side), side - np.arange(side)) for side in self._grid)
        return np.tile(spectrum[down][:, across], (*self.shape[:-2], 1, 1))

    def measurement_kind(self) -> Kind:
        return "projections"

    def likely_faults(self) -> str:
        return SUSPECTS

    def estimate_noise(self, y: Array) -> float | None:
        y = self._sinograms(y)
        if len(self.shape) == 2:
            return sinogram_noise(y)
        return among_slices(lambda row: sinogram_noise(y[row, ...]), self.shape[0])

    def _sample(self, y: Array) -> tuple[tuple[slice, ...], Operator] | None:
        if len(self.shape) == 2:
            return None
        rows = most_detailed_slab(y, 1)
        return (slice(None), rows), replace(self, shape=(rows.stop - rows.start, *self._grid))

    def _sinograms(self, y: Array) -> Array:
        """Return checked measurements as (..., angles, detectors)."""
        y = self._measurements(y)
        return y if len(self.shape) == 2 else namespace(y).moveaxis(y, -2, -3)

    @property
    def _grid(self) -> tuple[int, int]:
        """The sides of one slice."""
        return self.shape[-2], self.shape[-1]

    @property
    def _pitch(self) -> float:
        """The distance between rays at the axis, in pixels."""
        assert self.spacing is not None
        return self.spacing / self.pixel_size / self._perspective()[0]

    @property
    def _axis(self) -> float:
        """The detector on which the rotation axis falls."""
        return (self.measurement_shape[-1] - 1) / 2 + self.offset

    @property
    def _rim(self) -> float:
        """The shadow of an object that fills the image, in detectors from the axis."""
        radius = min(self._grid) / 2 / RIM
        return radius / math.sqrt(1 - (radius * self._perspective()[1]) ** 2) / self._pitch

    def _directions(self) -> tuple[Host, Host]:
        """Return unit (right, up) vectors along the detector, and from the source towards it."""
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        return np.stack([cos, sin], axis=-1), np.stack([-sin, cos], axis=-1)

    def _fan_angles(self) -> Host:
        positions = (np.arange(self.measurement_shape[-1]) - self._axis) * self._pitch
        return np.arctan(positions * self._perspective()[1])

    def _rays(self) -> Rays:
        def trace() -> Rays:
            height, width = self._grid
            from_indices = np.array([[0, 1, (1 - width) / 2], [-1, 0, (height - 1) / 2]])
            along, onward = (vector @ from_indices for vector in self._directions())
            depth = onward * self._perspective()[1] + [0, 0, 1]
            cameras = np.stack([along / self._pitch + self._axis * depth, depth], axis=1)
            return Rays.seen_by(cameras, self.measurement_shape[-1], self._grid, self.pixel_size)

        return self._cached("rays", trace)

    def _projector(self, reference: Array) -> Projector | AstraProjector:
        if not self.astra:
            return self._own_projector(reference)
        sizes = self._grid, self.measurement_shape[-1], self.pixel_size
        return self._cached("astra", lambda: AstraProjector(*self._astra_geometry(), *sizes))

    def _own_projector(self, reference: Array) -> Projector:
        key = "projector", backends.select(reference).name, *self._place(reference)
        return self._cached(key, lambda: select_projector(self._rays(), reference))

    def _fbp(self, y: Array, window: str, rim: float = 0.0) -> Array:
        xp, (views, first) = namespace(y), self._filtered(y, window, rim)
        # ASTRA has no such back projection.
        x = self._own_projector(y).smear(xp.reshape(views, (-1, *views.shape[-2:])), first)
        return xp.reshape(x, (*y.shape[:-2], *self._grid))

    def _filtered(self, y: Array, window: str, rim: float) -> tuple[Array, int]:
        """Return the weighted and filtered views, and the detector at which they begin.

        Where the detector ends short of `rim`, in detectors from the axis, each view goes on like
        the shadow of a disc that ends there. A view that broke off would leave a bright ring.
        """
        if window not in ("ramp", "hann"):
            raise ValueError(f"window is {window!r}; pass 'ramp' or 'hann'")
        xp, detectors = namespace(y), y.shape[-1]

        def weights() -> Host:
            return self._shares() * np.cos(self._fan_angles()) / (self.pixel_size * self._pitch)

        y = y * self._constant("shares", weights, y)
        before, after = (_falling(edge, rim) for edge in (self._axis, detectors - 1 - self._axis))
        if before.size or after.size:
            left = y[..., :1] * self._constant(("before", rim), before[::-1].copy, y)
            y = xp.concat(
                [left, y, y[..., -1:] * self._constant(("after", rim), after.copy, y)], axis=-1
            )
        # The filtered views do not vanish beyond the detector, where the image's corners may fall.
        seen = self._rays().corners()[0] + before.size
        first, last = min(math.floor(seen.min()), 0), max(math.ceil(seen.max()), y.shape[-1])
        size = fast_length(2 * (last - first + 1))
        spectra = transform("rfftn", y, s=(size,), axes=(-1,))
        spectra *= constant(spectra, _ramp, size, window, min(self._pitch, 1))
        views = transform("irfftn", spectra, s=(size,), axes=(-1,))
        parts = [views[..., size + first :]] * (first < 0) + [views[..., : last + 1]]
        return xp.concat(parts, axis=-1), first - before.size


def positive_norm(op: Operator, unit: float, y: Array | None) -> float:
    """Bracket the norm by power iteration, as Collatz and Wielandt do for positive matrices.

    `unit` is about the size of an entry. It works on the device of any `y`.
    """
    xp = np if y is None else namespace(y)
    v = xp.ones(op.shape, dtype=np.float32)
    for _ in range(30):
        w = op.adjoint(op.forward(v) / unit) / unit
        upper, mixed, square = fetch(
            xp.max(w / xp.where(v > 0, v, np.inf)), xp.sum(w * v), xp.sum(v * v)
        )
        if upper == 0:
            raise ValueError(f"no ray of {op._name} meets the image; check its lengths")
        if upper <= 1.05 * mixed / square:
            break
        v = w / upper
    return unit * math.sqrt(upper) * (1 + 1e-5)


def angular_steps(angles: Host, period: float) -> tuple[Host, Host | None]:
    """Return the angle that each view stands for, on a circle of length `period`.

    If the views cover only an arc, also return how far along it each one is.
    """
    order = np.argsort(angles % period)
    ordered = angles[order] % period
    gaps = np.diff(ordered, append=ordered[0] + period)
    widest, positions = int(gaps.argmax()), None
    usual = np.delete(gaps, widest).max(initial=0)
    if 1e-9 < usual < gaps[widest] / 2.5:
        gaps[widest] = usual
        positions = (angles - ordered[(widest + 1) % len(gaps)] + usual / 2) % period
    steps = np.empty(len(angles))
    steps[order] = (gaps + np.roll(gaps, 1)) / 2
    return steps, positions


def radians(values: Any) -> Host:
    """Check a user's angles, and return them."""
    angles = host_copy(values, "angles").astype(np.float64)
    if angles.ndim != 1 or angles.size == 0:
        raise ValueError(
            f"angles has shape {angles.shape}; pass a 1-D array, with one for each view"
        )
    largest = np.abs(angles).max()
    whole = (angles == np.round(angles)).all()
    if largest > (2 if whole else 4) * np.pi * (1 + 1e-6):
        raise ValueError(
            f"angles reach {largest:g}, which looks like degrees; pass radians, as in "
            "np.deg2rad(angles). If they are radians, pass angles % (2 * np.pi)"
        )
    return host_copy(angles, "angles")


def _falling(edge: float, rim: float) -> Host:
    """Return a disc's chords on the detectors beyond `edge`, over that at `edge`."""
    if not 0 <= edge < rim:
        return np.zeros(0)
    return np.sqrt(np.maximum(rim**2 - np.arange(edge + 1, rim) ** 2, 0) / (rim**2 - edge**2))


def _ramp(size: int, window: str, band: float) -> Host:
    """Return the ramp filter, from its samples in space so that the mean comes out right."""
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 1 / 4
    response = np.fft.rfft(kernel).real
    if window == "hann":
        response *= np.cos(np.pi * np.minimum(np.fft.rfftfreq(size) / band, 0.5)) ** 2
    return response
