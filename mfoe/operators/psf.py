"""Point spread functions as they are measured: what is wrong with one, and how to mend it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.operators.inputs import host_copy, length

# A border of values under this share of the peak, which hold no more than this share of the sum,
# is not worth a margin. In single precision, the transforms' rounding is about as large.
NEGLIGIBLE, NEGLIGIBLE_SUM = 1e-6, 5e-3
LARGE = 32  # a smaller PSF costs little, and is used to its last value
PEDESTAL = 0.1  # of the sum
# Between the outermost eighth of a crop and the next, the tail of an Airy pattern rises by a half.
FLAT = 0.2
FAINT = 1e-3  # of the peak, where `prepare_psf` cuts a bead that has no noise
HAZE_WIDTH = 5
MOST_RESAMPLING = 30  # spacings that differ by more are in different units


def prepare_psf(
    bead: Array,
    *,
    bead_spacing: Sequence[float] | None = None,
    spacing: Sequence[float] | None = None,
) -> Host:
    """Turn the image of a bright point into a point spread function for `Blur`.

    The background, which is the median of the corners or of the border, is taken off, and so is all
    that is not joined to the brightest spot. That spot's centre of mass is moved to the middle, to
    a fraction of a pixel. The result is cropped to it, and divided by its sum. A stack keeps the
    haze that is joined to the spot.

    Parameters
    ----------
    bead : array
        A picture or a stack of one bead or star, with some background around it. A PSF with its
        origin in the corner, as for an FFT, will do too.
    bead_spacing, spacing : tuple of float, optional
        The sides of the bead's pixels and of the data's, in one unit, to resample it for the data.

    Returns
    -------
    ndarray
        Non-negative, with odd sides and a sum of 1.

    Examples
    --------
    >>> bead = np.full((21, 21), 100.0)
    >>> bead[4:7, 11:14] += 900 * np.outer([1, 2, 1], [1, 2, 1])
    >>> (16 * mfoe.operators.prepare_psf(bead)[1]).round()
    array([2., 4., 2.])
    """
    from scipy import ndimage

    image = host_copy(bead, "bead").astype(np.float64)
    if image.ndim not in (2, 3) or image.size == 0:
        raise ValueError(f"bead has shape {image.shape}; pass one grey picture, or one stack")
    ratios = spacing_ratios(bead_spacing, spacing, image.ndim)
    if _in_corner(image):
        image = np.fft.fftshift(image)
    border, corners = _shell(image, 0), _offset(image)
    # In a tight crop the bead's own light reaches the middle of each side.
    if corners is not None and np.median(border) > np.median(corners) + _deviation(corners):
        border = corners
    image -= np.median(border)
    noise = _deviation(border)
    smooth = ndimage.uniform_filter(image, 3, mode="constant")
    if smooth.max() <= max(2 * noise, -smooth.min()):
        raise ValueError(
            "bead has no spot that is brighter than its border; pass a crop around one bright "
            "point, with some background on every side"
        )
    level = max(2.5 * noise / 3 ** (image.ndim / 2), FAINT * smooth.max())
    labels, count = ndimage.label(smooth > level, np.ones((3,) * image.ndim))
    spot = 1 + int(np.argmax(ndimage.sum_labels(image, labels, np.arange(1, count + 1))))
    haze = _haze(image, labels, spot, level, noise) if image.ndim == 3 else 0
    image = np.where(labels == spot, image.clip(0), haze)
    image = image[_support(image)]
    centre = _centre_of_mass(np.where(image > level, image, 0) if image.ndim == 3 else image)
    nearest = np.rint(centre).astype(int)
    reach = np.maximum(nearest, image.shape - nearest - 1) + 1
    image = np.pad(image, np.column_stack([reach - nearest, reach + nearest + 1 - image.shape]))
    if np.abs(nearest - centre).max() > 0.05:
        image = ndimage.shift(image, nearest - centre, mode="grid-constant").clip(0)
    reach = np.abs(np.argwhere(image > FAINT**2 * image.max()) - reach).max(axis=0)
    image = image[
        tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(image.shape, reach, strict=True))
    ]
    return resampled(image / image.sum(), ratios)


def _haze(stack: Host, labels: Host, spot: int, level: float, noise: float) -> Host:
    """Return the faint cones of light around a stack's spot, which hold much of a widefield PSF.

    Single voxels cannot tell them from noise, but wider means can.
    """
    from scipy import ndimage

    faint = np.where(labels == 0, stack, 0)
    mean = ndimage.uniform_filter(faint, HAZE_WIDTH)
    share = ndimage.uniform_filter(np.float64(1) * (labels == 0), HAZE_WIDTH)
    mean = np.minimum(mean / np.maximum(share, 0.1), level)
    lit = mean > max(3 * noise / HAZE_WIDTH**1.5, FAINT**2 * stack.max())
    parts = ndimage.label(lit | (labels == spot))[0]
    return np.where(parts == parts[labels == spot].max(), mean.clip(0), 0)


def resampled(psf: Host, ratios: Sequence[float]) -> Host:
    """Share a PSF's light out among pixels `ratios` times as long. Its middle stays the middle."""
    from scipy.interpolate import PchipInterpolator

    for axis, ratio in enumerate(ratios):
        if abs(ratio - 1) > 0.01:
            edges = np.arange(psf.shape[axis] + 1) - psf.shape[axis] // 2 - 0.5
            reach = math.ceil(np.abs(edges).max() / ratio - 0.5)
            wanted = ratio * (np.arange(-reach, reach + 2) - 0.5)
            gathered = np.cumulative_sum(psf, axis=axis, include_initial=True)
            # The interpolant rises wherever its points do, so no pixel comes out negative.
            with np.errstate(over="ignore"):
                gathered = PchipInterpolator(edges, gathered, axis)(wanted.clip(*edges[[0, -1]]))
            psf = np.diff(gathered, axis=axis).clip(min(psf.min(), 0))
    return psf


def spacing_ratios(
    old: Sequence[float] | None, new: Sequence[float] | None, ndim: int
) -> list[float]:
    """Return how many times as long the data's pixels are as the PSF's, along each axis."""
    if old is None and new is None:
        return []
    if old is None or new is None or not np.shape(old) == np.shape(new) == (ndim,):
        raise ValueError(
            f"bead_spacing is {old!r} and spacing is {new!r}; pass both, of {ndim} lengths"
        )
    ratios = [
        length(b, "spacing") / length(a, "bead_spacing") for a, b in zip(old, new, strict=True)
    ]
    if not 1 / MOST_RESAMPLING < min(ratios) <= max(ratios) < MOST_RESAMPLING:
        raise ValueError(f"the PSF's spacing is {old} and the data's {new}; give both in one unit")
    return ratios


def flaws(psf: Host) -> list[str]:
    """Return what makes `psf` look like a raw measurement, each worded to follow "the PSF"."""
    psf, found = psf.astype(np.float64), []
    if psf.sum() <= 0.05 * np.abs(psf).sum():  # a derivative, say
        return []
    if _in_corner(psf):
        return ["has its origin in the corner, not in the middle"]
    corners = _offset(psf)
    if min(psf.shape) >= 7:
        outer, inner = _shell(psf, 0), _shell(psf, 1)
        level, noise = np.median(outer), _deviation(outer)
        flat = abs(np.median(inner) - level) <= 0.05 * abs(level) + 0.7 * noise
        # One of a computed PSF's rings can be nearly as level as a background.
        flat = flat and not (_is_symmetric(psf) and outer.min() < 0.9 * level > 0)
        if flat and psf.max() - level > max(10 * noise, 0.1 * abs(level)):
            if abs(level) > max(PEDESTAL * psf.mean(), 4 * noise / outer.size**0.5):
                found.append(f"stands on a background of {level:.3g}")
            elif noise * psf.size > PEDESTAL * psf.sum():
                found.append("has noise all around it")
            psf = np.where(psf > level + 5 * noise, psf - level, 0)
    if not found and corners is not None:
        found.append(f"stands on a background of {np.median(corners):.3g}")
        psf = psf - np.median(corners)
    middle, light = np.array(psf.shape) // 2, psf.clip(0)
    centre = _centre_of_mass(light)
    radius = np.sqrt(sum(_moment(light, axis, centre[axis], 2) for axis in range(psf.ndim)))
    distance = float(np.linalg.norm(centre - middle))
    # A streak may well start in the middle.
    if distance > max(radius, 2) and light[tuple(middle)] < 0.1 * light.max():
        found.append(f"lies {distance:.1f} pixels from the middle, which moves the image")
    return found


def trimmed(psf: Host) -> tuple[Host, Any]:
    """Cut off a border that holds nothing, which would widen the margin.

    Return the taps, and the index among them of the middle of `psf`.
    """
    middle, sizes = tuple(n // 2 for n in psf.shape), np.abs(psf.astype(np.float64))
    box = _support(sizes, middle)
    if max(sizes[box].shape) > LARGE:
        tight = _support(sizes > NEGLIGIBLE * sizes.max(), middle)
        lost = sizes.sum() - sizes[tight].sum()
        if sizes[tight].size < sizes[box].size / 4 and lost <= NEGLIGIBLE_SUM * abs(psf.sum()):
            taps = psf[tight].astype(np.float64)
            return taps * (psf.sum(dtype=np.float64) / taps.sum()), _within(middle, tight)
    return psf[box].astype(np.float64), _within(middle, box)


def profile(values: Host, axis: int, reduction: Any = np.sum) -> Host:
    """Reduce all axes but one."""
    return np.asarray(reduction(values, axis=_others(values, axis)))


def _within(index: tuple[int, ...], box: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(i - part.start for i, part in zip(index, box, strict=True))


def _support(values: Host, point: tuple[int, ...] | None = None) -> tuple[slice, ...]:
    """Return the least box around all that is not zero, and around `point`."""
    box = []
    for axis in range(values.ndim):
        used = np.flatnonzero(values.any(axis=_others(values, axis))).tolist()
        used += [] if point is None else [point[axis]]
        box.append(slice(min(used), max(used) + 1))
    return tuple(box)


def _in_corner(psf: Host) -> bool:
    """Tell whether the light lies around the first entry, wrapped, and not around the middle."""
    if max(psf.shape) < 5:
        return False
    light = psf - np.median(psf)
    if light.max() <= 0:
        return False
    light = np.where(light > 0.2 * light.max(), light, 0)
    middle = tuple(slice(n // 4, n - n // 4) for n in psf.shape)
    corner, centre = np.fft.fftshift(light)[middle].sum(), light[middle].sum()
    near_origin = np.roll(light, 1, tuple(range(psf.ndim)))[(slice(3),) * psf.ndim]
    return bool(corner > 0.9 * light.sum() > 9 * centre and near_origin.any())


def _shell(image: Host, depth: int) -> Host:
    """Return the values that lie `depth` pixels in from the frame, along the longer axes.

    Those of a stack are from the slices around the focus, as haze reaches the rim of the others.
    """
    if image.ndim == 3:
        focus = int(profile(image, 0, np.max).argmax())
        return np.concatenate([_shell(one, depth) for one in image[max(focus - 2, 0) : focus + 3]])
    box = image[tuple(slice(depth, n - depth) if n > 2 * depth else slice(n) for n in image.shape)]
    axes = [axis for axis, n in enumerate(box.shape) if n >= min(3, max(box.shape))]
    return np.concatenate([box.take([0, -1], axis).ravel() for axis in axes])


def _offset(image: Host) -> Host | None:
    """Return the values furthest from the peak, if they show a camera's offset.

    That is level and stands clear of its own noise, however bright the bead. A PSF's tail falls.
    """
    if image.ndim == 3:
        image = image[int(profile(image, 0, np.max).argmax())]
    if min(image.shape) < 7 or _is_symmetric(image):
        return None
    offsets = np.indices(image.shape).T - np.unravel_index(image.argmax(), image.shape)
    ordered = image.ravel()[np.argsort(-np.hypot(*offsets.T), axis=None, kind="stable")]
    outer, inner = np.array_split(ordered, 8)[:2]
    level = np.median(outer)
    clear = 3 * _deviation(outer) < level < image.max() / 3 and image.min() > level / 2
    matters = level * image.size > NEGLIGIBLE_SUM * image.sum()
    return outer if clear and matters and abs(np.median(inner) - level) < FLAT * level else None


def _is_symmetric(psf: Host) -> bool:
    """Tell whether a PSF is symmetric about its peak, which none with noise is."""
    peak = np.array(np.unravel_index(psf.argmax(), psf.shape))
    reach = np.minimum(peak, psf.shape - peak - 1)
    around = psf[tuple(map(slice, peak - reach, peak + reach + 1))]
    return bool(around.size > 1 and np.allclose(around, np.flip(around), rtol=1e-4, atol=0))


def _deviation(values: Host) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _centre_of_mass(light: Host) -> Host:
    return np.array([_moment(light, axis, 0, 1) for axis in range(light.ndim)])


def _moment(light: Host, axis: int, origin: float, order: int) -> Any:
    return np.average(
        (np.arange(light.shape[axis]) - origin) ** order, weights=profile(light, axis)
    )


def _others(values: Host, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(values.ndim) if other != axis)
