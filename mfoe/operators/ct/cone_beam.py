"""Cone-beam CT, on a circular orbit with a flat detector."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from array_api_compat import is_cupy_array

from mfoe import backends
from mfoe._util.arrays import Array, Host, namespace
from mfoe.backends.cone import Cone
from mfoe.backends.projector import Projector, select_projector
from mfoe.operators.base import Kind, Operator
from mfoe.operators.ct.fan_beam import FanBeam
from mfoe.operators.ct.sinogram_noise import sinogram_noise
from mfoe.operators.ct.tomography import SUSPECTS, positive_norm
from mfoe.operators.folds import most_detailed_slab
from mfoe.operators.inputs import count, host_copy, length, volume_shape

NOISE_ROWS = 8  # spread over the detector


@dataclass(frozen=True, eq=False)
class ConeBeam(Operator):
    """Line integrals from a circling source to a flat panel. y has shape (angles, rows, columns).

    Parameters
    ----------
    shape : tuple of int
        The (slices, height, width) of the volume. The rotation axis runs through the centre of
        every slice, and the slices count the same way as the detector's rows.
    angles : array
        One for each view, in radians, as for `FanBeam`.
    detectors : (int, int), optional
        The detector's rows and columns. By default, enough to see the whole volume.
    source_to_axis, source_to_detector : float
        Distances from the source. Lengths share one unit, and x is an attenuation per that unit.
    spacing : float or (float, float), optional
        The distance between the detector's rows, and its columns. By default, a voxel's shadow.
    pixel_size : float
        The side of a voxel, which is a cube.
    offset : (float, float)
        The ray that meets the rotation axis at a right angle falls on row and column
        ``(detectors - 1) / 2 + offset``.
    slice_offset : float
        That ray lies in slice ``(slices - 1) / 2 + slice_offset``.

    Notes
    -----
    The plane of the source's orbit is a `FanBeam`. The projector is Joseph's: a ray interpolates
    bilinearly in each plane of rows, or of columns, that it crosses.

    The volume must hold all that the rays pass through. For an object that is longer than the
    detector is tall, give it more slices than you want to keep.

    `fbp` is the method of Feldkamp, Davis and Kress [1]_.

    References
    ----------
    .. [1] Feldkamp, Davis and Kress, Journal of the Optical Society of America A 1, 1984.
       doi:10.1364/JOSAA.1.000612

    Examples
    --------
    >>> angles = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    >>> op = mfoe.operators.ConeBeam(
    ...     (20, 32, 32), angles, (24, 40), source_to_axis=200, source_to_detector=500
    ... )
    >>> views = op.forward(np.ones(op.shape))
    >>> views.shape, op.fbp(views).shape
    ((30, 24, 40), (20, 32, 32))
    """

    shape: tuple[int, int, int]
    angles: Array = field(repr=False)
    detectors: tuple[int, int] | None = None
    _: KW_ONLY
    source_to_axis: float
    source_to_detector: float
    spacing: float | tuple[float, float] | None = None
    pixel_size: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)
    slice_offset: float = 0.0

    _isotropic = True

    def __post_init__(self) -> None:
        shape = volume_shape(self.shape)
        spacing: Any = self.spacing
        row_spacing, column_spacing = _pair(
            spacing if np.ndim(spacing) else [spacing] * 2, "spacing"
        )
        rows, columns = _pair((None, None) if self.detectors is None else self.detectors)
        offset = tuple(host_copy(_pair(self.offset, "offset"), "offset").astype(float).tolist())
        fan = FanBeam(
            shape[1:],
            self.angles,
            columns,
            source_to_axis=self.source_to_axis,
            source_to_detector=self.source_to_detector,
            spacing=column_spacing,
            pixel_size=self.pixel_size,
            offset=offset[1],
        )
        assert fan.spacing is not None
        row_spacing = fan.spacing if row_spacing is None else length(row_spacing, "spacing")
        slice_offset = float(host_copy(self.slice_offset, "slice_offset"))
        # The rows, from the orbit's plane, that the volume's top and bottom can fall on.
        depths = 1 + np.array([-0.5, 0.5]) * math.hypot(*shape[1:]) * fan._perspective()[1]
        ends = np.array([[-0.5], [0.5]]) * shape[0] - slice_offset
        shadow = ends / (depths * fan._pitch * row_spacing / fan.spacing)
        rows = math.ceil(2 * np.abs(shadow).max()) if rows is None else count(rows, "detectors")
        if offset[0] + shadow.min() >= rows / 2 or offset[0] + shadow.max() <= -rows / 2:
            raise ValueError(
                f"offset is {offset} and slice_offset {slice_offset}, so no ray meets the volume; "
                "count them from the middle of the detector, and of the volume"
            )
        self._set(
            shape=shape,
            angles=fan.angles,
            detectors=(rows, fan.detectors),
            spacing=(row_spacing, fan.spacing),
            pixel_size=fan.pixel_size,
            offset=offset,
            slice_offset=slice_offset,
            measurement_shape=(len(fan.angles), rows, fan.detectors),
            _fan=fan,
        )

    def forward(self, x: Array) -> Array:
        x = self._image(x)
        xp = namespace(x)
        y = self._projector(x).forward(xp.reshape(x, (-1, *self.shape)))
        return xp.reshape(y, (*x.shape[:-3], *self.measurement_shape))

    def adjoint(self, y: Array) -> Array:
        y = self._measurements(y)
        xp = namespace(y)
        x = self._projector(y).adjoint(xp.reshape(y, (-1, *self.measurement_shape)))
        return xp.reshape(x, (*y.shape[:-3], *self.shape))

    def fbp(self, y: Array, window: Literal["ramp", "hann"] = "ramp") -> Array:
        """Return the filtered back projection of Feldkamp, Davis and Kress (FDK).

        It is exact in the plane of the orbit, and for objects that do not change along the axis.

        Parameters
        ----------
        y : array
            Line integrals, of shape (..., angles, rows, columns).
        window : {"ramp", "hann"}
            The plain ramp filter, or one that a Hann window tapers to lessen the noise.
        """
        return self._fdk(y, window, 0.0)

    def start(self, y: Array) -> Array:
        return self._fdk(y, "hann", self._plane._rim)

    def check(self, y: Array) -> None:
        if is_cupy_array(y := self._measurements(y)):  # a solve asks for the norm next
            self._cached("norm", lambda: positive_norm(self, self.pixel_size, y))

    def norm(self) -> float:
        return self._cached("norm", lambda: positive_norm(self, self.pixel_size, None))

    def normal_spectrum(self) -> Host:
        # The mean response of linear interpolation between slices.
        down = (2 + np.cos(2 * np.pi * np.fft.fftfreq(self.shape[0]))) / 3 / self._cone().pitch
        return down[:, None, None] * self._plane.normal_spectrum()

    def measurement_kind(self) -> Kind:
        return "projections"

    def likely_faults(self) -> str:
        return f"the distances from the source are wrong, {SUSPECTS}"

    def estimate_noise(self, y: Array) -> float | None:
        y = self._measurements(y)
        xp, step = namespace(y), math.ceil(y.shape[1] / NOISE_ROWS)
        return sinogram_noise(xp.reshape(y[:, step // 2 :: step, :], (-1, y.shape[2])))

    def _sample(self, y: Array) -> tuple[tuple[slice, ...], Operator] | None:
        rows, cone = most_detailed_slab(y, 1), self._cone()
        # The slices that the rays of those rows cross, within the circle that all views see.
        depths = 1 + np.array([[-0.5], [0.5]]) * max(self.shape[1:]) * self._plane._perspective()[1]
        heights = (np.array([rows.start, rows.stop - 1]) - cone.middle_row) * cone.pitch * depths
        middle = (self.shape[0] - 1) / 2 + self.slice_offset
        first = max(math.floor(middle + heights.min()), 0)
        last = min(math.ceil(middle + heights.max()), self.shape[0] - 1)
        if not 2 <= last - first < self.shape[0] / 2:
            return None
        return (slice(None), rows), replace(
            self,
            shape=(last - first + 1, *self.shape[1:]),
            detectors=(rows.stop - rows.start, self.measurement_shape[2]),
            offset=(cone.middle_row - (rows.start + rows.stop - 1) / 2, self.offset[1]),
            slice_offset=middle - (first + last) / 2,
        )

    def _halved(self) -> Operator | None:
        rows, columns = self.measurement_shape[1:]
        if min(rows, columns) < 2:
            return None
        slices, height, width = ((side + 1) // 2 for side in self.shape)
        down, across = _pair(self.spacing, "spacing")
        # An odd detector loses its last line, and an odd volume gains one.
        return replace(
            self,
            shape=(slices, height, width),
            detectors=(rows // 2, columns // 2),
            spacing=(2 * down, 2 * across),
            pixel_size=2 * self.pixel_size,
            offset=(self.offset[0] / 2 + rows % 2 / 4, self.offset[1] / 2 + columns % 2 / 4),
            slice_offset=self.slice_offset / 2 - self.shape[0] % 2 / 4,
        )

    @property
    def _plane(self) -> FanBeam:
        """The plane of the orbit."""
        return vars(self)["_fan"]

    def _fdk(self, y: Array, window: str, rim: float) -> Array:
        y, fan, cone = self._measurements(y), self._plane, self._cone()
        xp = namespace(y)
        rises = (np.arange(cone.rows)[:, None] - cone.middle_row) * cone.pitch
        slopes = rises * fan._perspective()[1]
        tilted = y / self._constant(
            "slants", lambda: np.hypot(1, slopes * np.cos(fan._fan_angles())), y
        )
        sinograms = xp.moveaxis(xp.reshape(tilted, (-1, *self.measurement_shape)), 1, 2)
        views, first = fan._filtered(sinograms, window, rim)
        x = self._projector(y).smear(xp.moveaxis(views, 2, 1), first)
        return xp.reshape(x, (*y.shape[:-3], *self.shape))

    def _cone(self) -> Cone:
        fan, slices, rows = self._plane, self.shape[0], self.measurement_shape[1]
        middles = (slices - 1) / 2 + self.slice_offset, (rows - 1) / 2 + self.offset[0]
        down, across = _pair(self.spacing, "spacing")
        return Cone(fan._rays(), slices, rows, *middles, fan._pitch * down / across)

    def _projector(self, reference: Array) -> Projector:
        key = "projector", backends.select(reference).name, *self._place(reference)
        return self._cached(key, lambda: select_projector(self._cone(), reference))


def _pair(value: Any, name: str = "detectors") -> tuple[Any, Any]:
    if np.shape(value) != (2,):
        raise ValueError(f"{name} is {value!r}; pass two numbers, for rows and for columns")
    return value[0], value[1]
