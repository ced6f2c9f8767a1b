"""The point spread function of a fluorescence microscope, from its optics."""

import math
from collections.abc import Sequence

import numpy as np

from mfoe._util.arrays import Host
from mfoe.operators.inputs import count, length

# How far from the focus the PSF is followed, in Airy radii across and in depths of field along z.
# A widefield PSF must not end while its planes are still bright: cut at 12 depths, it squeezed a
# simulated nucleus into a plate, and lost 4 dB.
ACROSS, ALONG = 56, 30
# From this share of its reach across, it fades out. Cut off at 24 radii, it left haze unexplained,
# which came out as bright patches in the first and last slices of that nucleus. Not faded, it
# gives rings above and below where the true aperture is a tenth smaller.
FADING = 0.3
ACROSS_IF_CONFOCAL, ALONG_IF_CONFOCAL = 4, 3
STEPS = 8  # of the radial table, in an Airy radius


def microscope_psf(
    spacing: Sequence[float],
    *,
    na: float,
    wavelength: float,
    index: float,
    pinhole: float | None = None,
    excitation: float | None = None,
    slices: int | None = None,
) -> Host:
    """Compute the 3-D point spread function of a widefield or a confocal microscope, for `Blur`.

    Parameters
    ----------
    spacing : (float, float, float)
        The distances between slices, rows and columns, in the unit of `wavelength`.
    na : float
        The objective's numerical aperture.
    wavelength : float
        That of the emitted light, in a vacuum.
    index : float
        The refractive index of the immersion medium, which the sample is taken to share.
    pinhole : float, optional
        A confocal pinhole's diameter, in Airy units. By default the microscope is widefield.
    excitation : float, optional
        The wavelength of a confocal microscope's laser. By default, 0.9 of `wavelength`.
    slices : int, optional
        How many the stack has. The PSF then reaches no further than across it, which saves time.

    Returns
    -------
    ndarray
        With odd sides and a sum of 1.

    Notes
    -----
    The focus is that of Richards and Wolf [1]_ for unpolarised light, without aberrations. A
    camera's pixel gathers the light over its area. A scan's pixel is a point.

    References
    ----------
    .. [1] Richards and Wolf, Proceedings of the Royal Society A 253, 1959.
       doi:10.1098/rspa.1959.0200

    Examples
    --------
    >>> oil = {"na": 1.4, "wavelength": 520, "index": 1.515}
    >>> mfoe.operators.microscope_psf((300, 100, 100), **oil, slices=20).shape
    (39, 253, 253)
    """
    if np.shape(spacing) != (3,):
        raise ValueError(f"spacing is {spacing!r}; pass three lengths, along z, y and x")
    dz, dy, dx = (length(side, "spacing") for side in spacing)
    wavelength = length(wavelength, "wavelength")
    if not 0 < na < index < 4:
        raise ValueError(
            f"na is {na} and index is {index}; the aperture must be below the medium's index, "
            "which is 1 for air, 1.33 for water and 1.515 for oil"
        )
    airy = 0.61 * wavelength / na
    depth = wavelength / (index - math.sqrt(index**2 - na**2))
    if not (airy / 20 < min(dy, dx) <= max(dy, dx) < 20 * airy and dz > depth / 50):
        raise ValueError(
            f"spacing is {(dz, dy, dx)}, but the focus has a radius of {airy:.3g} and a depth of "
            f"{depth:.3g}; give the spacing and the wavelength in one unit"
        )
    if pinhole is None and excitation is not None:
        raise ValueError("excitation shapes only a confocal PSF; give the pinhole too, or omit it")
    across: float
    along: float
    across, along = (ACROSS, ALONG) if pinhole is None else (ACROSS_IF_CONFOCAL, ALONG_IF_CONFOCAL)
    opening = 0.0 if pinhole is None else airy * min(length(pinhole, "pinhole"), ACROSS)
    across, along = across + opening / airy, along + opening / airy
    planes = math.inf if slices is None else max(count(slices, "slices"), 2 * depth / dz)
    z = dz * np.arange(int(min(along * depth / dz + 1, planes)))
    rows, columns = (int(across * airy / side) for side in (dy, dx))
    furthest = math.hypot((rows + 1) * dy, (columns + 1) * dx) + opening
    radii = np.arange(0, furthest + airy, airy / STEPS)
    table = intensity(z, radii, na, wavelength, index)
    fine = [math.ceil(4 * side / airy) for side in (dy, dx)]
    if pinhole is not None:
        laser = 0.9 * wavelength if excitation is None else length(excitation, "excitation")
        table = intensity(z, radii, na, laser, index) * _through(table, radii, opening)
        fine = [1, 1]
    else:
        table *= np.cos(np.pi / 2 * np.interp(radii / (across * airy), (FADING, 1), (0, 1))) ** 2
    y, x = (
        side * (np.arange((reach + 1) * n) - (n - 1) / 2) / n
        for side, reach, n in zip((dy, dx), (rows, columns), fine, strict=True)
    )
    light = _at(table, radii, np.hypot.outer(y, x))
    octant = light.reshape(len(z), rows + 1, fine[0], columns + 1, fine[1]).mean(axis=(2, 4))
    psf = np.pad(octant.clip(0), [(side - 1, 0) for side in octant.shape], "reflect")
    return np.asarray(psf / psf.sum())


def intensity(z: Host, radii: Host, na: float, wavelength: float, index: float) -> Host:
    """Return the light at each distance `z` from the focal plane, and each radius."""
    from scipy.special import j0, j1, jv, roots_legendre

    k, half_angle = 2 * np.pi * index / wavelength, math.asin(na / index)
    # Far from the focus, the integrand turns through hundreds of radians.
    phase = k * math.hypot(z.max(), radii.max()) * half_angle
    nodes, weights = roots_legendre(int(phase / 2) + 20)
    angles = half_angle * (nodes + 1) / 2
    sin, cos = np.sin(angles), np.cos(angles)
    waves = np.exp(1j * k * np.outer(z, cos)) * (weights * np.sqrt(cos) * sin)
    v = k * np.outer(sin, radii)
    terms = (1 + cos, j0(v)), (math.sqrt(2) * sin, j1(v)), (1 - cos, jv(2, v))
    return np.asarray(sum(np.abs((waves * factor) @ bessel) ** 2 for factor, bessel in terms))


def _through(table: Host, radii: Host, opening: float) -> Host:
    """Return how much light passes a round hole, from a point at each radius."""
    steps = max(math.ceil(2 * opening / radii[1]), 4)
    rings = opening * (np.arange(steps) + 0.5) / steps
    turns = np.exp(1j * np.pi * (np.arange(2 * steps) + 0.5) / (2 * steps))
    passed = (
        ring * _at(table, radii, np.abs(radii[:, None] + ring * turns)).sum(axis=-1)
        for ring in rings
    )
    return np.asarray(sum(passed))


def _at(table: Host, radii: Host, distances: Host) -> Host:
    from scipy.interpolate import CubicSpline

    return np.asarray(CubicSpline(radii, table, axis=1)(np.minimum(distances, radii[-1])))
