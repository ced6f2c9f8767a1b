"""The entry points: `solve` and `minimize`."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array
from mfoe._util.progress import progress_bar
from mfoe.backends.dlpack import on_device_of
from mfoe.estimate.options import Options
from mfoe.estimate.settings import found_noise, surveyed
from mfoe.model.weights import Weights
from mfoe.noise.inexact import Inexact
from mfoe.noise.level import Level, Levels
from mfoe.outcome import Outcome, warn
from mfoe.solvers.passes import GROUP_PIXELS
from mfoe.stacks.axes import Stack
from mfoe.stacks.labelled import strip
from mfoe.stacks.lazy import LazyStack
from mfoe.stacks.loop import restore_each


@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` found, and how.

    For a batch, everything but `x` is a NumPy array of the batch's shape.

    Attributes
    ----------
    x : array
        The image.
    converged : bool
        Whether the steps fell below `tol`.
    iterations : int
        The number of accepted steps on the energy that x minimises. Warm-up steps on easier
        energies, and a guide's first pass, belong to the start and are not among them.
    evaluations : int
        Of the regularizer, in all the work on this image: the start, short solves that estimate
        the noise, solves that were repeated without outliers, and each tile.
    history : ndarray
        That energy at the start and after each iteration.
    noise, lam, sigma, data_range : float
        The parameters that were used. Passing them back repeats the solve. Where the noise was
        found not to be white, `noise` is a typical deviation that carries the whole model with it.
    noise_model : str
        What kind of noise it is, and how strong, in words.
    stopped : {"converged", "max_iter", "overflow"}
        Why the solve ended.
    outliers : int
        How many measurements were left out.
    fits : bool or None
        True if the result was checked and explains y, False if it got a `FitWarning`, and None if
        it was not checked.
    spacing : (float, float, float) or None
        That of a volume's voxels: as given, or as it appears in the data.
    operator_error : float
        How far the operator was found to be from the one that made y, as the deviation of the white
        noise that would do as much harm. `noise` includes it. It is 0 if `noise` was given.
    """

    x: Array
    converged: Any
    iterations: Any
    evaluations: Any
    history: Any
    noise: Any
    lam: Any
    sigma: Any
    data_range: Any
    noise_model: Any = None
    stopped: Any = None
    outliers: Any = 0
    fits: Any = True
    spacing: Any = None
    operator_error: Any = 0.0


def solve(
    y: Array,
    op: Any = None,
    weights: str | os.PathLike[str] | Weights | None = None,
    *,
    noise: Any = None,
    lam: float | None = None,
    sigma: float | None = None,
    data_range: float | None = None,
    shape: Sequence[int] | None = None,
    channel_axis: int | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    x0: Array | None = None,
    solver: str = "lbfgs",
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Array], Any] | None = None,
    progress: bool = False,
    per_slice: bool | None = None,
    outliers: bool | None = None,
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Array:
    r"""Recover an image from the measurements ``y = op(x) + noise``.

    Parameters
    ----------
    y : array
        The measurements, in any units. Leading axes are a batch of independent images.
        Masked entries, NaN under a `Mask`, and padding around a picture count as unmeasured.
    op : operator, optional
        One of `mfoe.operators`, a dense or sparse matrix, a SciPy, PyLops or SigPy operator, or a
        pair of functions ``(forward, adjoint)``. None denoises.
    weights : str, path or Weights, optional
        A shipped name, a file, or loaded weights. The default is ``"bsd.npz"``. Where
        `channel_axis` marks three channels, taken as red, green and blue, it is
        ``"bsd-color.npz"``, or ``"bsd-camera.npz"`` if a camera's noise is found in them.
        Three channels that show unrelated things, as stains do, get ``"bsd.npz"``.
        A grey volume gets ``"bsd-volume.npz"``, unless its slices are far apart.
    noise : float, array, str or (float, float), optional
        By default, mfoe finds out what kind it is and how strong, and adds the error that it finds
        in the operator. To noise that is given, nothing is added. A number is the standard
        deviation of white noise in y's units, for each part of a complex y. An array gives one for
        each measurement, or for each image. ``"white"``, ``"poisson-gaussian"``, ``"speckle"`` and
        ``"rician"`` name the kind to estimate, and a pair ``(gain, offset)`` states the variance,
        gain x + offset.
    lam : float, optional
        Multiplies the trained lambda. Chosen by default; 1 for denoising.
    sigma : float, optional
        The prior's noise level, on the unit scale. Chosen by default; ``noise / data_range`` for
        denoising.
    data_range : float, optional
        The span of x that maps to 1. Estimated by default.
    shape : tuple of int, optional
        The shape of x, for an operator that acts on flat vectors.
    channel_axis : int, optional
        The axis of y that holds colour channels.
    bounds : (float or None, float or None), optional
        Limits on x, such as ``(0, None)``.
    x0 : array, optional
        Where to start, shaped like the result.
    solver : {"lbfgs", "heavy-ball"}
        Both descend at every iteration. "heavy-ball" is the paper's Algorithm 1, and slower.
    tol : float, optional
        Stop when the last five steps change a pixel by less than this share of `data_range` each,
        root mean square. In denoising, the default stops within about 0.02 dB of convergence.
        Under an operator, it stops where little more is to be seen.
    max_iter : int, optional
        The most steps for each image, warm-up included. 1000 by default.
    callback : callable, optional
        Called with the current image after each step, warm-up included.
    progress : bool
        Show a progress bar.
    per_slice : bool, optional
        False makes the images of a batch share the parameters that a few of them give, and warns
        of those whose noise differs. By default each gets its own.
    outliers : bool, optional
        Whether hot pixels, zingers and spikes are left out. By default they are under an operator
        and are kept in denoising, either way with a warning that counts them.
    ndim : {2, 3}, optional
        With 3, the last three axes of x are one volume, such as a z-stack or a video, whose slices
        help one another. A 3-D operator implies it. A 2-D one then measures each slice.
    spacing : (float, float, float), optional
        The distances between a volume's slices, rows and columns, in any one unit. By default,
        it is judged from how much neighbours differ along each axis.

    Returns
    -------
    array
        x, as the same kind of array as y, on its device and in its units. float32 and float64 are
        kept, and other types give float32. A Dask array gives a lazy one, and xarray's
        labels are kept where they still hold.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` is reached.
    FitWarning
        If x does not explain y, which points to a wrong operator or a wrong model of the noise.

    Notes
    -----
    With r the `data_range`, x is a stationary point of

    .. math:: \tfrac12 \|H x - y\|^2 + \mathrm{lam}\, \lambda\, r^2 R_\sigma(x / r).

    R and the heavy ball are those of [1]_, and L-BFGS is that of [2]_. Denoising undoes the
    transform of photon counts as in [3]_.

    References
    ----------
    .. [1] Ducotterd and Unser, "Multivariate Fields of Experts for Convergent Image
       Reconstruction", 2025. arXiv:2508.06490
    .. [2] Liu and Nocedal, Mathematical Programming 45, 1989. doi:10.1007/BF01589116
    .. [3] Makitalo and Foi, "A closed-form approximation of the exact unbiased inverse of the
       Anscombe variance-stabilizing transformation", IEEE Transactions on Image Processing 20,
       2011.

    Examples
    --------
    >>> import mfoe, numpy as np
    >>> square = np.pad(np.ones((24, 24)), 20)
    >>> noise = np.random.default_rng(0).normal(0, 0.02, square.shape)
    >>> denoised = mfoe.solve(square + noise)
    >>> print(np.std(denoised - square) < 0.01)
    True
    >>> blur = mfoe.operators.Blur(np.ones((3, 3)) / 9, square.shape)
    >>> sharp = mfoe.solve(blur.forward(square) + noise, blur)
    >>> print(np.std(sharp - square) < 0.02)
    True
    """
    options = Options.check(
        noise=noise,
        lam=lam,
        sigma=sigma,
        data_range=data_range,
        bounds=bounds,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        per_slice=per_slice,
        outliers=outliers,
        ndim=ndim,
        spacing=spacing,
    )
    y, label = strip(y, op, channel_axis, ndim)
    if is_dask_array(y):
        _refuse_what_is_not_lazy(x0, callback, progress)
        return label(LazyStack(y, op, weights, options, shape, channel_axis).solution())
    with on_device_of(y):
        stack = Stack.check(y, op, weights, options, shape, channel_axis)
        return label(_minimize(stack, x0, callback, progress).x)


def minimize(
    y: Array,
    op: Any = None,
    weights: str | os.PathLike[str] | Weights | None = None,
    *,
    noise: Any = None,
    lam: float | None = None,
    sigma: float | None = None,
    data_range: float | None = None,
    shape: Sequence[int] | None = None,
    channel_axis: int | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    x0: Array | None = None,
    solver: str = "lbfgs",
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Array], Any] | None = None,
    progress: bool = False,
    per_slice: bool | None = None,
    outliers: bool | None = None,
    ndim: int | None = None,
    spacing: Sequence[float] | None = None,
) -> Result:
    """Do what `solve` does, with the same arguments, and return a `Result`.

    Examples
    --------
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> y = square + np.random.default_rng(0).normal(0, 0.1, square.shape)
    >>> result = mfoe.minimize(y, noise=0.1)
    >>> print(result.x.shape, result.stopped, result.history[-1] < result.history[0])
    (32, 32) converged True
    """
    y, label = strip(y, op, channel_axis, ndim)
    if is_dask_array(y):
        raise TypeError("y is a Dask array, whose result is not known yet; use mfoe.solve")
    options = Options.check(
        noise=noise,
        lam=lam,
        sigma=sigma,
        data_range=data_range,
        bounds=bounds,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
        per_slice=per_slice,
        outliers=outliers,
        ndim=ndim,
        spacing=spacing,
    )
    with on_device_of(y):
        stack = Stack.check(y, op, weights, options, shape, channel_axis)
        result = _minimize(stack, x0, callback, progress)
    return replace(result, x=label(result.x))


def estimate_noise(
    y: Array,
    op: Any = None,
    *,
    shape: Sequence[int] | None = None,
    channel_axis: int | None = None,
    ndim: int | None = None,
) -> Any:
    """Find the noise in measurements, as `solve` does when `noise` is left out.

    Parameters
    ----------
    y, op, shape, channel_axis, ndim
        As for `solve`.

    Returns
    -------
    float
        A typical standard deviation in y's units, or for a batch an array of them. For correlated
        noise, it is that of the white noise that would do as much harm, and it includes the
        operator's error. ``str(level.model)`` describes what was found, and passing the level as
        `noise` gives `solve` all of that.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 5, (200, 200))
    >>> round(mfoe.estimate_noise(y))
    5
    """
    if is_dask_array(y):
        raise TypeError("y is a Dask array; pass a part of it, as in y[0].compute()")
    with on_device_of(y):
        options = Options.check(ndim=ndim)
        stack = Stack.check(y, op, None, options, shape, channel_axis)
        problems = map(stack.problem, np.ndindex(stack.layout.stack))
        together = max(GROUP_PIXELS * math.prod(stack.layout.stack) // math.prod(stack.y.shape), 1)
        levels = []
        while group := list(islice(problems, together)):
            for found, reading in surveyed(group, options):
                levels.append(Level(found_noise(found, options, reading)))
    return _shaped(levels, stack.layout.stack)


def _minimize(stack: Stack, x0: Array | None, callback: Any, progress: bool) -> Result:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}; pass a function of the current image")
    shape, starts = stack.layout.stack, None if x0 is None else stack.split(x0, "x0")
    with progress_bar(math.prod(shape), progress) as show:

        def watch(number: int, current: Callable[[], Array], share: float) -> None:
            show(number, share)
            if callback is not None:
                callback(stack.to_user(current()))

        watcher = watch if progress or callback is not None else None
        solved = restore_each(stack.problem, shape, stack.options, starts, watcher)
        images, outcomes = zip(*solved, strict=True)
    warn(outcomes, stacklevel=3)
    reports = [_report(outcome) for outcome in outcomes]
    columns = {name: _shaped([report[name] for report in reports], shape) for name in reports[0]}
    return Result(stack.join(images), **columns)


def _refuse_what_is_not_lazy(x0: Array | None, callback: Any, progress: bool) -> None:
    for name, given, remedy in (
        ("x0", x0 is not None, "leave it out"),
        ("callback", callback is not None, "leave it out"),
        ("progress", progress, "compute the result under Dask's own progress bar"),
    ):
        if given:
            raise ValueError(f"{name} does not work with a Dask array; {remedy}")


def _report(outcome: Outcome) -> dict[str, Any]:
    noise = outcome.options.noise
    return {
        "converged": outcome.converged,
        "iterations": len(outcome.history) - 1,
        "evaluations": outcome.evaluations,
        "history": outcome.history,
        **outcome.options.keywords(),
        "noise_model": str(noise),
        "operator_error": noise.error.level if isinstance(noise, Inexact) else 0.0,
        "stopped": outcome.stopped,
        "outliers": outcome.outliers,
        "fits": outcome.fits,
        "spacing": outcome.options.spacing,
    }


def _shaped(values: list[Any], batch: tuple[int, ...]) -> Any:
    if not batch:
        return values[0]
    if any(isinstance(value, Level) for value in values):
        return Levels.of(values, batch)
    plain = all(isinstance(value, numbers.Number) for value in values)
    return np.fromiter(values, type(values[0]) if plain else object).reshape(batch)
