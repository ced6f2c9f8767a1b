"""Fan-beam CT with a flat detector."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.ct.tomography import Tomography, angular_steps
from mfoe.operators.inputs import length


@dataclass(frozen=True, eq=False)
class FanBeam(Tomography):
    """Line integrals from a point source to a flat detector. y has shape (angles, detectors).

    Parameters
    ----------
    shape : tuple of int
        The (height, width) of the image, whose centre is on the rotation axis.
    angles : array
        One for each view, in radians. At 0 the source is below the image and the detectors count
        from left to right; both then turn anticlockwise, as in ASTRA's "fanflat".
    detectors : int, optional
        How many there are. By default, enough to see the whole image.
    source_to_axis, source_to_detector : float
        Distances from the source. Lengths share one unit, and x is an attenuation per that unit.
    spacing : float, optional
        The distance between detectors. By default, the width of a pixel's shadow.
    pixel_size : float
        The side of a pixel.
    offset : float
        The rotation axis falls on detector ``(detectors - 1) / 2 + offset``.
    astra : bool
        Project with astra-toolbox's "line_fanflat" CPU projector, in single precision.

    Notes
    -----
    The projector is Joseph's [1]_. `fbp` takes full turns, and short scans of half a turn plus
    the fan.

    References
    ----------
    .. [1] Joseph, IEEE Transactions on Medical Imaging 1, 1982. doi:10.1109/TMI.1982.4307572

    Examples
    --------
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> angles = np.arange(90) * np.pi / 45
    >>> op = mfoe.operators.FanBeam((32, 32), angles, source_to_axis=200, source_to_detector=500)
    >>> print(op.fbp(op.forward(square))[16, 16].round(1))
    1.0
    """

    _: KW_ONLY
    source_to_axis: float
    source_to_detector: float

    def _perspective(self) -> tuple[float, float]:
        near = length(self.source_to_axis, "source_to_axis")
        far = length(self.source_to_detector, "source_to_detector")
        radius = self.pixel_size * (math.hypot(*self._grid) / 2 + 1)
        if near <= radius:
            raise ValueError(
                f"source_to_axis is {near:g}, which is inside the image's radius of {radius:g}; "
                "give pixel_size in the same unit as the distances"
            )
        if far < near:
            raise ValueError(
                f"source_to_detector is {far:g}, less than source_to_axis, {near:g}; "
                "measure both from the source"
            )
        return far / near, self.pixel_size / near

    def _shares(self) -> Host:
        steps, positions = angular_steps(self.angles, 2 * np.pi)
        if positions is None:
            return steps[:, None] / 2
        arc = steps.sum()

        def trust(position: Host) -> Host:
            """Fall smoothly to zero at the ends of the arc, as a jump would leave streaks."""
            inside = np.minimum(position, arc - position) / np.deg2rad(20)
            return np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2

        own = trust(positions[:, None])
        opposite = trust((positions[:, None] + np.pi - 2 * self._fan_angles()) % (2 * np.pi))
        return steps[:, None] * own / (own + opposite)

    def _astra_geometry(self) -> tuple[str, str, Host]:
        along, onward = self._directions()
        magnification, nearness = self._perspective()
        source, step = -onward / nearness, along * self._pitch * magnification
        middle = source * (1 - magnification) - self.offset * step
        return "line_fanflat", "fanflat_vec", np.hstack([source, middle, step])
