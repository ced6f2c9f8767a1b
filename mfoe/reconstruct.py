"""The entry points: `solve`, `minimize` and `uncertainty`."""

import inspect
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array
from mfoe._util.progress import progress_bar
from mfoe.backends.dlpack import on_device_of
from mfoe.estimate.options import Options
from mfoe.estimate.settings import estimate_noise_model, screen_and_analyse
from mfoe.model.weights import Weights
from mfoe.noise.level import Level
from mfoe.outcome import Outcome, warn
from mfoe.result import Result, report, shaped
from mfoe.solvers.passes import GROUP_PIXELS
from mfoe.stacks.axes import Stack
from mfoe.stacks.joint import for_parts
from mfoe.stacks.labelled import strip
from mfoe.stacks.lazy import LazyStack
from mfoe.stacks.loop import restore_each, with_film_noise

# What gives each living result its uncertainty. Kept apart, so that a result stays plain data.
_UNCERTAINTIES: WeakKeyDictionary[Result, Callable[[], Array]] = WeakKeyDictionary()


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
    keep_flux: bool | None = None,
) -> Array:
    r"""Recover an image from the measurements ``y = op(x) + noise``.

    Parameters
    ----------
    y : array
        The measurements, in any units. Leading axes are a batch of independent images.
        Masked entries, NaN, and padding around a picture count as unmeasured. Under a
        `VStack` or a `BlockDiag`, y is a list with an array for each part, and `noise` may be one.
    op : operator, optional
        One of `mfoe.operators`, a dense or sparse matrix, a SciPy, PyLops or SigPy operator, or a
        pair of functions ``(forward, adjoint)``. None denoises.
    weights : str, path or Weights, optional
        A shipped name, a file, or loaded weights. The default is ``"general.npz"``, which is
        guided; ``"bsd.npz"`` is faster and a little worse. Where `channel_axis` marks three
        channels, taken as red, green and blue, it is ``"general-color.npz"``, or
        ``"bsd-camera.npz"`` if a camera's noise is found in them. Three channels that show
        unrelated things, as stains do, get the grey weights. A grey volume gets
        ``"bsd-volume.npz"``, unless it is thin or its slices are far apart.
    noise : float, array, str or (float, float), optional
        By default, mfoe finds out what kind it is and how strong, and adds the error that it finds
        in the operator. Noise that is given is used as it is. A number is the standard
        deviation of white noise in y's units, for each part of a complex y. An array gives one for
        each measurement, or for each image. ``"white"``, ``"poisson-gaussian"``, ``"speckle"`` and
        ``"rician"`` name the kind to estimate, and a pair ``(gain, offset)`` states the variance,
        gain x + offset. ``"line-offsets"`` also takes off offsets of whole rows or columns,
        which by default come off only where a film shows them to be the sensor's.
    lam : float, optional
        Multiplies the trained lambda. Chosen by default; 1 for denoising.
    sigma : float, optional
        The prior's noise level, as a share of `data_range`. Chosen by default;
        ``noise / data_range`` for denoising.
    data_range : float, optional
        The span of x that maps to 1. Estimated by default.
    shape : tuple of int, optional
        The shape of x, for an operator that acts on flat vectors.
    channel_axis : int, optional
        The axis of y that holds colour channels. Under an operator that mixes them, that of x.
    bounds : (float or None, float or None), optional
        Limits on x, such as ``(0, None)``. By default, light under a blur stays above zero, or
        above its sky or background if it shows one. ``(None, None)`` lifts that.
    x0 : array, optional
        Where to start, shaped like the result.
    solver : {"lbfgs", "heavy-ball"}
        Both descend at every iteration. "heavy-ball" is the paper's Algorithm 1, and slower.
    tol : float, optional
        Stop when the last few steps change a pixel by less than this share of `data_range` each,
        root mean square. The default stops short of convergence. A denoising's PSNR is usually
        within 0.1 dB of the converged one, and can differ by 0.3 dB in dim images.
    max_iter : int, optional
        The most steps for each image, warm-up included. 1000 by default.
    callback : callable, optional
        Called with the current image after each step, warm-up included.
    progress : bool
        Show a progress bar.
    per_slice : bool, optional
        False makes the images of a batch share the parameters that a few of them give, and warns
        of those whose noise differs. True chooses for each image. So does the default, except that
        the frames of a film share one noise model unless a frame's noise departs from it.
    outliers : bool, optional
        Whether hot pixels, zingers and spikes are left out. By default they are left out under an
        operator and kept in denoising, and a warning counts them.
    ndim : {2, 3}, optional
        With 3, the last three axes of x are one volume, such as a z-stack or a video, whose slices
        help one another. A 3-D operator implies it. A 2-D one then measures each slice.
    spacing : (float, float, float), optional
        The distances between a volume's slices, rows and columns, in any one unit. By default,
        it is judged from how much neighbours differ along each axis.
    keep_flux : bool, optional
        Whether to restore signal that was removed with the noise. True adds the smoothed residual,
        so that sums over a few pixels keep the measured flux, and its noise: use it for photometry.
        False adds nothing. By default, a denoising adds back the parts of the residual that are
        significant (patches, events in single frames, whole lines), and an image of mostly faint
        points is treated as with True. With an unusual `lam` or `sigma`, the default is False.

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
    With r the `data_range`, and but for what `keep_flux` puts back, x is a stationary point of

    .. math:: \tfrac12 \|H x - y\|^2 + \mathrm{lam}\, \lambda\, r^2 R_\sigma(x / r).

    R and the heavy ball are those of [1]_, and L-BFGS is that of [2]_. Denoising undoes the
    transform of photon counts as in [3]_.

    References
    ----------
    .. [1] Ducotterd and Unser, "Multivariate Fields of Experts for Convergent Image
       Reconstruction", 2026. arXiv:2508.06490v2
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
        noise=for_parts(noise, op),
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
        keep_flux=keep_flux,
    )
    return _solve(y, op, weights, options, shape, channel_axis, x0, callback, progress)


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
    keep_flux: bool | None = None,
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
        noise=for_parts(noise, op),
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
        keep_flux=keep_flux,
    )
    with on_device_of(y):
        stack = Stack.check(y, op, weights, replace(options, remember=True), shape, channel_axis)
        result, outcomes = _minimize(stack, x0, callback, progress)
    result = replace(result, x=label(result.x))
    each = [outcome.deviations for outcome in outcomes if outcome.deviations]

    def deviations() -> Array:
        with on_device_of(y):
            if len(each) == len(outcomes):
                return label(stack.join([one() for one in each]))
            # An image that needed tiles had no room to remember them.
            again = replace(stack.options, remember=False, with_uncertainty=_deviation_alone)
            return label(_minimize(replace(stack, options=again), x0, None, False)[0].x)

    _UNCERTAINTIES[result] = deviations
    return result


def uncertainty(
    y: Array | Result,
    op: Any = None,
    weights: str | os.PathLike[str] | Weights | None = None,
    **options: Any,
) -> Array:
    """Estimate the error of each pixel that `solve` returns, bias included.

    Parameters
    ----------
    y : Result or array
        What `minimize` returned, with no other argument. Or the measurements, to be solved first.
        A Result that was copied or unpickled has lost its measurements, and is refused.
    op, weights, **options
        As for `solve`.

    Returns
    -------
    array
        A real deviation for each pixel of x, in its units; for a complex x, that of each part.
        About 90% of the true values lie within 1.645 deviations of x.

    Notes
    -----
    This is a parametric bootstrap: it simulates measurements of two images like x and solves both.
    Their errors are calibrated against true errors on training problems. It cannot know of an
    object that left no trace in x, nor of a wrong operator. The errors of neighbouring pixels are
    correlated, so the error of a sum does not follow from these.

    Examples
    --------
    >>> from skimage.data import camera
    >>> clean = camera()[100:196, 200:296]
    >>> y = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> result = mfoe.minimize(y)
    >>> print(0.85 < np.mean(abs(result.x - clean) < 1.645 * mfoe.uncertainty(result)) < 0.95)
    True
    """
    if unknown := sorted(options.keys() - inspect.signature(solve).parameters.keys()):
        raise TypeError(f"{unknown[0]} is no option of mfoe.solve; see its help for those")
    if not isinstance(y, Result):
        names = "shape", "channel_axis", "x0", "callback", "progress"
        others = [options.pop(name, None) for name in names]
        options["noise"] = for_parts(options.get("noise"), op)
        checked = replace(Options.check(**options), with_uncertainty=_deviation_alone)
        found = _solve(y, op, weights, checked, *others)
    elif options or op is not None or weights is not None:
        raise TypeError("a Result knows its operator and its options; pass it alone")
    elif y not in _UNCERTAINTIES:
        raise ValueError(
            "this Result was copied or loaded, and has lost its measurements; pass the one that "
            "mfoe.minimize returned, or y with the arguments of the solve"
        )
    else:
        found = _UNCERTAINTIES[y]()
    # Tiles are gathered in an array of the image's type.
    return abs(found) if "complex" in str(found.dtype) else found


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
        options = with_film_noise(stack.problem, stack.layout.stack, options)
        problems = map(stack.problem, np.ndindex(stack.layout.stack))
        together = max(GROUP_PIXELS * math.prod(stack.layout.stack) // math.prod(stack.y.shape), 1)
        levels = []
        while group := list(islice(problems, together)):
            for found, analysis in screen_and_analyse(group, options):
                levels.append(Level(estimate_noise_model(found, options, analysis)))
    return shaped(levels, stack.layout.stack)


def _deviation_alone(x: Array, deviation: Array) -> Array:
    return deviation


def _solve(
    y: Array,
    op: Any,
    weights: Any,
    options: Options,
    shape: Any,
    channel_axis: Any,
    x0: Array | None,
    callback: Any,
    progress: bool,
) -> Array:
    y, label = strip(y, op, channel_axis, options.ndim)
    if is_dask_array(y):
        _refuse_what_is_not_lazy(x0, callback, progress)
        return label(LazyStack(y, op, weights, options, shape, channel_axis).solution())
    with on_device_of(y):
        stack = Stack.check(y, op, weights, options, shape, channel_axis)
        return label(_minimize(stack, x0, callback, progress, stacklevel=4)[0].x)


def _minimize(
    stack: Stack, x0: Array | None, callback: Any, progress: bool, stacklevel: int = 3
) -> tuple[Result, Sequence[Outcome]]:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}; pass a function of the current image")
    stack.require_measurements()
    shape, starts = stack.layout.stack, None if x0 is None else stack.split(x0, "x0")
    with progress_bar(math.prod(shape), progress) as show:

        def watch(number: int, current: Callable[[], Array], share: float) -> None:
            show(number, share)
            if callback is not None:
                callback(stack.to_user(current()))

        watcher = watch if progress or callback is not None else None
        solved = restore_each(stack.problem, shape, stack.options, starts, watcher)
        images, outcomes = zip(*solved, strict=True)
    warn(outcomes, stacklevel)
    reports = [report(outcome) for outcome in outcomes]
    columns = {name: shaped([one[name] for one in reports], shape) for name in reports[0]}
    return Result(stack.join(images), **columns), outcomes


def _refuse_what_is_not_lazy(x0: Array | None, callback: Any, progress: bool) -> None:
    for name, given, remedy in (
        ("x0", x0 is not None, "leave it out"),
        ("callback", callback is not None, "leave it out"),
        ("progress", progress, "compute the result under Dask's own progress bar"),
    ):
        if given:
            raise ValueError(f"{name} does not work with a Dask array; {remedy}")
