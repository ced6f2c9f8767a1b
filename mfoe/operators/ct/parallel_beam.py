"""Parallel-beam CT."""

from dataclasses import dataclass

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.ct.tomography import Tomography, angular_steps


@dataclass(frozen=True, eq=False)
class ParallelBeam(Tomography):
    """Line integrals along parallel rays. y is a sinogram, of shape (angles, detectors).

    Parameters
    ----------
    shape : tuple of int
        The (height, width) of the image, whose centre is on the rotation axis. With (slices,
        height, width), each slice has a row of detectors, and y is (angles, rows, detectors).
    angles : array
        One for each view, in radians. At 0 the rays are vertical and the detectors count from
        left to right; the detector then turns anticlockwise, as in ASTRA and scikit-image.
    detectors : int, optional
        How many there are. By default, enough to span the image's diagonal.
    spacing : float, optional
        The distance between detectors. By default, `pixel_size`.
    pixel_size : float
        The side of a pixel, in the same unit. x is an attenuation per that unit.
    offset : float
        The rotation axis falls on detector ``(detectors - 1) / 2 + offset``.
    astra : bool
        Project with astra-toolbox's "linear" CPU projector, in single precision.

    Notes
    -----
    The projector is Joseph's [1]_: a ray interpolates linearly in each row or column it crosses.

    References
    ----------
    .. [1] Joseph, IEEE Transactions on Medical Imaging 1, 1982. doi:10.1109/TMI.1982.4307572

    Examples
    --------
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> op = mfoe.operators.ParallelBeam(square.shape, np.arange(60) * np.pi / 60, 48)
    >>> sinogram = op.forward(square)
    >>> print(sinogram.shape, sinogram[0].max().round(), op.fbp(sinogram)[16, 16].round(1))
    (60, 48) 12.0 1.0
    """

    def _perspective(self) -> tuple[float, float]:
        return 1.0, 0.0

    def _shares(self) -> Host:
        return angular_steps(self.angles, np.pi)[0][:, None]

    def _astra_geometry(self) -> tuple[str, str, Host]:
        along, onward = self._directions()
        step = along * self._pitch
        return "linear", "parallel_vec", np.hstack([-onward, -self.offset * step, step])
