"""Blind deblurring: the point spread function, from the blurred picture alone."""

import numbers
import warnings
from typing import Any

import numpy as np

from mfoe._util import checks
from mfoe._util.arrays import Array, Host, is_complex, like, namespace
from mfoe.backends.dlpack import adopt, is_labelled, on_device_of
from mfoe.blind import kernels
from mfoe.blind.grid import local_psfs
from mfoe.blind.picture import Picture
from mfoe.blind.verdict import best_psf, psfs_disagree, varies_across_frame
from mfoe.operators.inputs import count, host_copy
from mfoe.outcome import FitWarning

LEAST_SIDE, LEAST_CELL = 48, 24  # pixels


def estimate_psf(
    y: Array,
    *,
    size: int | None = None,
    start: Array | None = None,
    channel_axis: int | None = None,
    grid: int | tuple[int, int] | None = None,
) -> Array:
    """Estimate the point spread function (PSF) of camera shake or missed focus.

    Parameters
    ----------
    y : array
        One blurred picture, in any units. Masked entries, NaN and outliers are ignored. The
        work on images is done on its device.
    size : int, optional
        The longest side that the PSF may have, in pixels. By default, a third of the picture's
        shorter side. The PSF is only as large as it needs to be.
    start : array, optional
        A PSF that is nearly right, to be refined.
    channel_axis : int, optional
        The axis of the colours, which share one PSF.
    grid : int or (int, int), optional
        For a blur that varies across the frame, the rows and columns of a grid of PSFs. The result
        then has the axes (rows, columns, height, width).

    Returns
    -------
    array
        Of y's kind, on its device.
        Ready for ``Blur(psf, shape)``: non-negative, with odd sides and a sum of 1, and centred on
        its centre of mass. A sharp picture gets a point, ``[[1.0]]``.

    Warns
    -----
    FitWarning
        If no PSF explains the picture. Then a point is returned, so that nothing is sharpened.
        Also if the blur plainly varies across the frame, and no `grid` is asked for, or if two
        searches disagree. Then the best PSF is returned.

    Notes
    -----
    The PSF maximises a variational bound on the evidence p(y | PSF), with the sharp image
    integrated out under a sparse prior on its gradients [1]_, from coarse scales to fine ones.

    References
    ----------
    .. [1] Levin, Weiss, Durand and Freeman, Efficient marginal likelihood optimization in blind
       deconvolution, CVPR 2011. doi:10.1109/CVPR.2011.5995308

    Examples
    --------
    >>> from skimage import data
    >>> sharp = data.camera()[100:228, 180:308] / 255
    >>> y = mfoe.operators.Blur(np.eye(7) / 7, sharp.shape).forward(sharp)
    >>> psf = mfoe.estimate_psf(y)
    >>> x = mfoe.solve(y, mfoe.operators.Blur(psf, y.shape))
    >>> bool(np.std(x - sharp) < 0.6 * np.std(y - sharp))
    True
    """
    size, start = checks.count(size, "size"), _checked_start(start)
    with on_device_of(y):
        masked = np.ma.getmaskarray(y) if np.ma.isMaskedArray(y) else None
        y, restore = adopt(y.data if is_labelled(y) else y)
        picture = Picture.of(*_channels(y, masked, channel_axis))
        psf = _found(picture, size, start, _checked_cells(grid, picture.values.shape))
        return restore(like(psf, y, namespace(y).float64))


def _found(
    picture: Picture, size: int | None, start: Host | None, cells: tuple[int, int] | None
) -> Host:
    psf: Host | None = kernels.point()
    if not picture.blank:
        size = size or min(picture.values.shape) // 3
        grainy = picture.with_correlated_noise()
        psf, rival = best_psf(grainy, size, start)
        if cells is not None:
            psf = local_psfs(grainy, psf, cells, size)
        elif psf is not None and psf.size > 1 and varies_across_frame(grainy, psf):
            warnings.warn(
                "the blur varies across the picture, so one PSF may leave ripples; crop it to a "
                "part with one blur, or pass grid=5",
                FitWarning,
                stacklevel=3,
            )
        elif psf is not None and psf.size > 1 and psfs_disagree(picture, psf, rival):
            warnings.warn(
                "two searches found very different PSFs, so the result may have ghosts; compare it "
                "with the input, or crop it to a part with clear edges and no stripes",
                FitWarning,
                stacklevel=3,
            )
    if psf is None:
        warnings.warn(
            "no PSF explains the picture, so it is not sharpened: it has too few edges, or parts "
            "of it are sharp, or its blur varies; crop it to a part with clear edges and one blur"
            + ", or pass grid=5"
            * (cells is None),
            FitWarning,
            stacklevel=3,
        )
        psf = kernels.point()
    psf = psf.clip(0) / psf.sum(axis=(-2, -1), dtype=np.float64, keepdims=True)
    return np.tile(psf, (*cells, 1, 1)) if cells and psf.ndim == 2 else psf


def _channels(y: Array, masked: Host | None, axis: Any) -> tuple[Array, Array | None]:
    """Return the picture as (channels, height, width), and marks of what is missing from it."""
    y = checks.floating(y, "y", finite=False)
    if is_complex(y):
        raise TypeError(f"y has dtype {y.dtype}; pass an array of real numbers")
    if axis is not None and not (
        isinstance(axis, numbers.Integral) and -y.ndim <= int(axis) < y.ndim
    ):
        raise ValueError(
            f"channel_axis is {axis!r}, but y has shape {y.shape}; name one of its axes"
        )
    if y.ndim != 2 + (axis is not None):
        raise ValueError(
            f"y has shape {y.shape}, but a PSF is estimated from one 2-D picture; pass "
            "channel_axis=-1 for a colour image, or one picture of a stack"
        )
    xp = namespace(y)

    def arranged(array: Array) -> Array:
        return array[None, ...] if axis is None else xp.moveaxis(array, axis, 0)

    channels = arranged(y)
    if min(channels.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"y has shape {y.shape}, which is too small to show its blur; pass a picture of at "
            f"least {LEAST_SIDE} pixels a side"
        )
    missing = (
        ~xp.isfinite(channels) if masked is None else ~xp.isfinite(channels) | arranged(masked)
    )
    if not bool(xp.any(missing)):
        return channels, None
    if bool(xp.all(xp.any(missing, axis=0))):
        raise ValueError("all of y is masked or NaN; pass a picture of which a part is measured")
    return xp.where(missing, xp.zeros_like(channels), channels), missing


def _checked_start(start: Any) -> Host | None:
    if start is None:
        return None
    start = host_copy(start, "start").astype(np.float64)
    if start.ndim != 2 or start.sum() <= 0:
        raise ValueError(
            f"start has shape {start.shape} and a sum of {start.sum():.3g}; pass a 2-D image of a "
            "bright point"
        )
    return np.asarray(start.clip(0) / start.clip(0).sum())


def _checked_cells(grid: Any, shape: tuple[int, ...]) -> tuple[int, int] | None:
    if grid is None:
        return None
    if np.shape(grid) not in ((), (2,)):
        raise ValueError(f"grid is {grid!r}; pass a positive integer, or the rows and the columns")
    rows, columns = (count(n, "grid") for n in np.broadcast_to(grid, 2).tolist())
    if min(shape) < 2 * LEAST_SIDE or min(shape[0] / rows, shape[1] / columns) < LEAST_CELL:
        raise ValueError(
            f"a grid of {rows}x{columns} is too fine for a picture of {shape[0]}x{shape[1]}; it "
            f"needs {2 * LEAST_SIDE} pixels a side, and {LEAST_CELL} in a cell"
        )
    return rows, columns
