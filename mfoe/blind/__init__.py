"""Blind deblurring: the point spread function, from the blurred picture alone."""

import numbers
import warnings
from typing import Any

import numpy as np

from mfoe._util import checks
from mfoe._util.arrays import Array, Host
from mfoe.blind import kernels
from mfoe.blind.picture import Picture
from mfoe.blind.search import search
from mfoe.blind.verdict import Verdict, verdict
from mfoe.operators.inputs import host_copy
from mfoe.outcome import FitWarning

LEAST_SIDE = 48  # pixels


def estimate_psf(
    y: Array,
    *,
    size: int | None = None,
    start: Array | None = None,
    channel_axis: int | None = None,
) -> Host:
    """Estimate the point spread function (PSF) of camera shake or missed focus.

    Parameters
    ----------
    y : array
        One blurred picture, in any units. It is read on the CPU.
    size : int, optional
        The longest side that the PSF may have, in pixels. By default, a third of the picture's
        shorter side. The PSF is only as large as it needs to be.
    start : array, optional
        A PSF that is nearly right, to be refined.
    channel_axis : int, optional
        The axis of the colours, which share one PSF.

    Returns
    -------
    ndarray
        Ready for ``Blur(psf, shape)``: non-negative, with odd sides and a sum of 1, and centred on
        its centre of mass. A sharp picture gets a point, ``[[1.0]]``.

    Warns
    -----
    FitWarning
        If no PSF explains the picture. Then a point is returned, so that nothing is sharpened.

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
    picture = Picture.of(_channels(y, channel_axis))
    if not np.ptp(picture.values):
        return kernels.point()
    psf = search(picture, size, start)
    found = verdict(picture, psf)
    if found is Verdict.UNEXPLAINED:
        warnings.warn(
            "no PSF explains the picture, so it is not sharpened: parts of it are sharp, or the "
            "blur varies across it, or it has too few edges; crop it to a part with one blur",
            FitWarning,
            stacklevel=2,
        )
    return (
        psf.astype(np.float64) / psf.sum(dtype=float)
        if found is Verdict.BLURRED
        else kernels.point()
    )


def _channels(y: Any, axis: Any) -> Host:
    """Return the picture as (channels, height, width)."""
    y = host_copy(y, "y")
    if axis is not None and not (
        isinstance(axis, numbers.Integral) and -y.ndim <= int(axis) < y.ndim
    ):
        raise ValueError(
            f"channel_axis is {axis!r}, but y has shape {y.shape}; name one of its axes"
        )
    if y.ndim != 2 + (axis is not None) or y.size == 0:
        raise ValueError(
            f"y has shape {y.shape}, but a PSF is estimated from one 2-D picture; pass "
            "channel_axis=-1 for a colour image, or one picture of a stack"
        )
    channels = y[None] if axis is None else np.moveaxis(y, axis, 0)
    if min(channels.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"y has shape {y.shape}, which is too small to show its blur; pass a picture of at "
            f"least {LEAST_SIDE} pixels a side"
        )
    return channels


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
