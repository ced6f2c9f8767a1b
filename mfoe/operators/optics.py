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
MOST_ABERRATION = 2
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
    aberration: float = 0.0,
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
    aberration : float, optional
        Spherical aberration: the root mean square error of the wavefront at the best focus, in
        wavelengths. Its sign says to which side of the focus the rings lie.

    Returns
    -------
    ndarray
        With odd sides and a sum of 1.

    Notes
    -----
    The focus is that of Richards and Wolf [1]_ for unpolarised light. A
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
    if not abs(aberration) <= MOST_ABERRATION:
        raise ValueError(
            f"aberration is {aberration}; give it in wavelengths, within {MOST_ABERRATION} of zero"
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
    z = np.r_[-z[:0:-1], z] if aberration else z
    rows, columns = (int(across * airy / side) for side in (dy, dx))
    furthest = math.hypot((rows + 1) * dy, (columns + 1) * dx) + opening
    radii = np.arange(0, furthest + airy, airy / STEPS)
    table = intensity(z, radii, na, wavelength, index, aberration)
    fine = [math.ceil(4 * side / airy) for side in (dy, dx)]
    if pinhole is not None:
        laser = 0.9 * wavelength if excitation is None else length(excitation, "excitation")
        exciting = intensity(z, radii, na, laser, index, aberration * wavelength / laser)
        table = exciting * _through(table, radii, opening)
        fine = [1, 1]
    else:
        table *= np.cos(np.pi / 2 * np.interp(radii / (across * airy), (FADING, 1), (0, 1))) ** 2
    y, x = (
        side * (np.arange((reach + 1) * n) - (n - 1) / 2) / n
        for side, reach, n in zip((dy, dx), (rows, columns), fine, strict=True)
    )
    light = _at(table, radii, np.hypot.outer(y, x))
    octant = light.reshape(len(z), rows + 1, fine[0], columns + 1, fine[1]).mean(axis=(2, 4))
    mirrored = [(0 if aberration else len(z) - 1, 0), (rows, 0), (columns, 0)]
    psf = np.pad(octant.clip(0), mirrored, "reflect")
    return np.asarray(psf / psf.sum())


def intensity(
    z: Host, radii: Host, na: float, wavelength: float, index: float, aberration: float = 0.0
) -> Host:
    """Return the light at each distance `z` from the focal plane, and each radius."""
    from scipy.special import j0, j1, roots_legendre

    k, half_angle = 2 * np.pi * index / wavelength, math.asin(na / index)
    # Far from the focus, the integrand turns through hundreds of radians.
    phase = k * math.hypot(z.max(), radii.max()) * half_angle
    nodes, weights = roots_legendre(int(phase / 2 + 60 * abs(aberration)) + 20)
    angles = half_angle * (nodes + 1) / 2
    sin, cos = np.sin(angles), np.cos(angles)
    area = weights * sin * cos
    error = sin**4 - np.polyval(np.polyfit(cos, sin**4, 1, w=np.sqrt(area)), cos)
    error *= 2 * np.pi * aberration / math.sqrt(np.average(error**2, weights=area))
    waves = np.exp(1j * (k * np.outer(z, cos) + error)) * (weights * np.sqrt(cos) * sin)
    v = k * np.outer(sin, radii)
    zeroth, first = j0(v), j1(v)
    second = np.divide(2 * first, v, out=np.ones_like(v), where=v > 0) - zeroth
    terms = (1 + cos, zeroth), (math.sqrt(2) * sin, first), (1 - cos, second)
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
    from scipy.interpolate import make_interp_spline

    return np.asarray(make_interp_spline(radii, table, axis=1)(np.minimum(distances, radii[-1])))
