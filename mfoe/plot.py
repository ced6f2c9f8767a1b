"""Pictures of weights and of results. They need the ``plot`` extra.

Each function returns a Matplotlib figure, to save with ``savefig`` or to show in a notebook.
"""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfoe._util import checks
from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe._util.metrics import psnr
from mfoe.model.weights import Weights
from mfoe.operators.psf import profile
from mfoe.regularizer import Regularizer
from mfoe.result import Result

__all__ = ["compare", "convergence", "cuts", "fields", "filters", "potential", "response"]


def compare(
    images: Mapping[str, Any],
    reference: Any = None,
    zoom: tuple[slice, slice] | None = None,
    *,
    psf: Any = None,
    uncertainty: Any = None,
) -> Any:
    """Show images side by side, on one scale.

    Parameters
    ----------
    images : dict
        Titles, and grey or RGB (height, width, 3) images. Complex ones show their magnitude.
    reference : array, optional
        Shown last. It sets the scale, and each title gains a PSNR over its range of values.
    zoom : (slice, slice), optional
        Rows and columns to enlarge in a second row, such as ``np.s_[40:104, 80:144]``.
    psf : array, optional
        A 2-D point spread function or a grid of them, to show beside them on a scale of its own.
    uncertainty : array, optional
        What `mfoe.uncertainty` gave, to show with a colour bar. Colours are averaged.

    Examples
    --------
    >>> from mfoe import plot
    >>> square = np.pad(np.ones((12, 12)), 10)
    >>> y = square + np.random.default_rng(0).normal(0, 0.1, square.shape)
    >>> figure = plot.compare({"noisy": y, "denoised": mfoe.solve(y, noise=0.1)}, square)
    >>> figure.savefig("compare.png")
    """
    panels = {title: _real(image) for title, image in images.items()}
    if reference is not None:
        truth = _real(reference)
        panels = {_with_psnr(title, image, truth): image for title, image in panels.items()}
        panels["reference"] = truth
    if not panels:
        raise ValueError("images is empty; pass a dict of titles and images")
    last = list(panels.values())[-1]
    low, high = np.quantile(last, [0.001, 0.999])
    rows, aspect = 1 + (zoom is not None), min(max(last.shape[0] / last.shape[1], 0.3), 2)
    columns = len(panels) + (uncertainty is not None) + (psf is not None)
    figure, axes = _figure(rows, columns, 3.4, 3.4 * aspect + 0.4 / rows)
    if uncertainty is not None:
        planes = [_real(uncertainty)] + ([] if zoom is None else [_real(uncertainty)[zoom]])
        _draw_uncertainty(axes[:, len(panels)], planes, [1.0] * rows)
    if psf is not None:
        _draw_psf(axes[:, -1], np.asarray(psf, np.float64))
    for column, (title, image) in zip(axes.T, panels.items(), strict=False):
        shown = np.clip((image - low) / (high - low or 1), 0, 1)
        _show(column[0], shown, title, vmin=0, vmax=1)
        if zoom is not None:
            down, across = (
                range(side)[part] for side, part in zip(image.shape, zoom, strict=False)
            )
            corner = across.start - 0.5, down.start - 0.5
            frame = require("matplotlib.patches", "plot").Rectangle
            column[0].add_patch(frame(corner, len(across), len(down), fill=False, color="orange"))
            _show(column[1], shown[zoom], "", vmin=0, vmax=1, interpolation="nearest")
    return figure


def cuts(volumes: Mapping[str, Any], spacing: Sequence[float] | None = None) -> Any:
    """Show three orthogonal cuts through each volume, which has a scale of its own.

    They meet where the last one's contrast has its centre.

    Parameters
    ----------
    volumes : dict
        Titles, and (slices, height, width) arrays, with any three colours last.
    spacing : (float, float, float), optional
        The distances between slices, rows and columns, to draw the cuts in proportion.
    """
    if not volumes or any(np.ndim(volume) < 3 for volume in volumes.values()):
        raise ValueError("pass a dict of titles and volumes, of shape (slices, height, width)")
    centre = centre_of_contrast(np.asarray(list(volumes.values())[-1]))
    planes = {
        title: [_real(np.take(volume, at, axis)) for axis, at in enumerate(centre)]
        for title, volume in volumes.items()
    }
    return draw_cuts(planes, checks.spacing(spacing))


def centre_of_contrast(volume: Host) -> list[int]:
    """Return the mean place of the voxels, each counted by its squared distance from the median."""
    step = math.ceil((volume.size / 2**22) ** (1 / 3))
    sample = np.abs(volume[::step, ::step, ::step]).astype(np.float64)
    weights = (sample - np.median(sample)) ** 2 + 1e-30
    places = (np.arange(side) * step for side in weights.shape[:3])
    return [round(np.average(at, weights=profile(weights, axis))) for axis, at in enumerate(places)]


def draw_cuts(
    planes: Mapping[str, Sequence[Host]],
    spacing: Sequence[float] | None,
    uncertainty: Sequence[Host] | None = None,
) -> Any:
    """Draw a column of the cuts that are normal to z, y and x, for each title."""
    last, (z, y, x) = list(planes.values())[-1], spacing or (1, 1, 1)
    aspects = y / x, z / x, z / y
    heights = np.clip([a * len(p) / p.shape[1] for a, p in zip(aspects, last, strict=True)], 0.2, 2)
    columns = len(planes) + (uncertainty is not None)
    figure, axes = _figure(3, columns, 3.4, 3.4 * heights.mean() + 0.2, height_ratios=heights)
    if uncertainty is not None:
        _draw_uncertainty(axes[:, -1], uncertainty, aspects)
    for column, (title, three) in zip(axes.T, planes.items(), strict=False):
        low, high = np.quantile(np.concatenate([plane.ravel() for plane in three]), [0.001, 0.999])
        for row, (plane, aspect) in enumerate(zip(three, aspects, strict=True)):
            shown = np.clip((plane - low) / (high - low or 1), 0, 1)
            _show(column[row], shown, "" if row else title, vmin=0, vmax=1, aspect=aspect)
    for plot, name in zip(axes[:, 0], ("xy", "xz", "yz"), strict=True):
        plot.set_ylabel(name)
    return figure


def fields(
    pilot: Any,
    weights: str | os.PathLike[str] | Weights = "general.npz",
    sigma: float = 0.1,
    *,
    denoising: bool = False,
) -> Any:
    """Show a pilot beside a guide's fields, each averaged over all groups. Blue is below 1.

    Parameters
    ----------
    pilot : array
        One grey or RGB (height, width, 3) image, on the unit scale.
    weights, sigma, denoising
        As for `mfoe.Regularizer`.
    """
    image = _real(pilot)
    planes = np.moveaxis(image, -1, 0) if image.ndim == 3 else image
    guided = Regularizer(weights, sigma, pilot=planes, denoising=denoising)._guided
    assert guided is not None and guided[1].fields is not None
    logarithms = np.log2(guided[1].fields[0]).mean(axis=(0, 1))
    aspect = min(max(image.shape[0] / image.shape[1], 0.3), 2)
    figure, axes = _figure(1, 3, 4, 3.4 * aspect + 0.4)
    _show(axes[0, 0], image.clip(0, 1), "pilot")
    titles = "log2 of m, the filters' scale", "log2 of a, the factor of mu"
    means = logarithms[:-1].mean(axis=0), logarithms[-1]
    for plot, title, mean in zip(axes[0, 1:], titles, means, strict=True):
        reach = np.quantile(np.abs(mean), 0.995) or 1
        shown = _show(plot, mean, title, vmin=-reach, vmax=reach)
        shown.set_cmap("RdBu_r")
        figure.colorbar(shown, shrink=0.8)
    return figure


def filters(weights: str | os.PathLike[str] | Weights = "bsd.npz") -> Any:
    """Show the filters, a group to a column and each on its own scale, above their spectra."""
    taps = np.moveaxis(Weights.load(weights).filters, 2, -1)
    spectra = np.abs(np.fft.fftshift(np.fft.fft2(taps, (32, 32), axes=(2, 3)), axes=(2, 3)))
    groups, members = taps.shape[:2]
    figure, axes = _figure(2, 1, max(0.6 * groups, 3), 0.6 * members + 0.3)
    _show(axes[0, 0], _mosaic(0.5 + _unit_peak(taps) / 2), "filters", interpolation="nearest")
    _show(axes[1, 0], _mosaic(_unit_peak(spectra)), "magnitudes of their spectra")
    return figure


def potential(
    weights: str | os.PathLike[str] | Weights = "bsd.npz",
    group: int = 0,
    members: tuple[int, int] = (0, 1),
    sigma: float = 0.1,
) -> Any:
    """Show a group's potential over two of its responses, or over its only one."""
    weights = Weights.load(weights)
    groups, size = weights.filters.shape[:2]
    if not 0 <= group < groups or (size > 1 and len(set(members) & set(range(size))) != 2):
        raise ValueError(f"{weights} has no group {group} with members {members}; count from 0")
    line = np.linspace(-sigma / 3, sigma / 3, 201)
    z = np.zeros((size, line.size**2 if size > 1 else line.size))
    z[list(members) if size > 1 else [0]] = np.reshape(
        np.meshgrid(*[line] * min(size, 2)), (-1, z.shape[1])
    )
    mu = weights.mu(sigma)[group].reshape(1, 1, 1)
    values = weights.lam * weights.potential.group(group).value_and_gradient(z[None], mu)[0].ravel()
    figure, axes = _figure(1, 1, 4.8, 4)
    plot, label = axes[0, 0], r"$\lambda\,\psi$"
    if size == 1:
        plot.plot(line, values)
        plot.set(xlabel="response", ylabel=label)
    else:
        figure.colorbar(plot.contourf(line, line, values.reshape(line.size, -1), 20), label=label)
        plot.set(xlabel=f"response {members[0]}", ylabel=f"response {members[1]}", aspect=1)
    plot.set_title(f"group {group}, sigma = {sigma:g}")
    return figure


def response(weights: str | os.PathLike[str] | Weights = "bsd.npz") -> Any:
    """Show the impulse and frequency response of W^T W, averaged over any channels."""
    taps = Weights.load(weights).filters
    power = np.sum(np.abs(np.fft.fft2(taps, (128, 128))) ** 2, axis=(0, 1)).mean(axis=0)
    near = slice(65 - taps.shape[-1], 64 + taps.shape[-1])
    impulse = np.fft.fftshift(np.fft.ifft2(power).real)[near, near]
    figure, axes = _figure(1, 2, 4.2, 3.6)
    figure.colorbar(_show(axes[0, 0], impulse, "impulse response", interpolation="nearest"))
    figure.colorbar(_show(axes[0, 1], np.fft.fftshift(power), "frequency response"))
    return figure


def convergence(results: Mapping[str, Result]) -> Any:
    """Plot how far above the lowest of them each named solve of one image is, by iteration."""
    if not results or any(np.ndim(result.converged) for result in results.values()):
        raise ValueError("pass a dict of names and results of mfoe.minimize, each for one image")
    lowest = min(result.history.min() for result in results.values())
    figure, axes = _figure(1, 1, 5.5, 3.6)
    for name, result in results.items():
        excess = result.history - lowest
        axes[0, 0].semilogy(np.where(excess > 0, excess, np.nan), label=name)
    axes[0, 0].set(xlabel="iteration", ylabel="objective above the lowest")
    axes[0, 0].legend()
    return figure


def _figure(rows: int, columns: int, width: float, height: float, **grid: Any) -> tuple[Any, Any]:
    size = columns * width, rows * height
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **grid)


def _show(axes: Any, image: Host, title: str, **options: Any) -> Any:
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(image, cmap="gray", **options)


def _draw_uncertainty(column: Any, planes: Sequence[Host], aspects: Sequence[float]) -> None:
    planes = [plane.mean(axis=2) if plane.ndim == 3 else plane for plane in planes]
    top = np.quantile(np.concatenate([plane.ravel() for plane in planes]), 0.995) or 1
    for row, (plane, aspect) in enumerate(zip(planes, aspects, strict=True)):
        title = "" if row else "uncertainty"
        shown = _show(column[row], plane, title, vmin=0, vmax=top, aspect=aspect)
        shown.set_cmap("magma")
    column[0].figure.colorbar(shown, cax=column[0].inset_axes((1.03, 0, 0.04, 1)))


def _draw_psf(column: Any, psf: Host) -> None:
    if psf.ndim not in (2, 4):
        raise ValueError(f"psf has shape {psf.shape}; pass a 2-D one, or a grid of them")
    tiles = _unit_peak(np.array(psf.clip(0), ndmin=4).swapaxes(0, 1)[..., None])
    shown = _mosaic(tiles) ** 0.5  # the root shows faint trails
    _show(column[0], shown, "PSF, {}x{}".format(*psf.shape[-2:]), interpolation="nearest")
    for unused in column[1:]:
        unused.set_axis_off()


def _real(image: Any) -> Host:
    image = np.asarray(image)
    if image.ndim < 2 or image.shape[2:] not in ((), (3,)):
        raise ValueError(
            f"an image has shape {image.shape}; pass (height, width), or with 3 colours"
        )
    return np.asarray(np.abs(image) if np.iscomplexobj(image) else image, np.float64)


def _with_psnr(title: str, image: Host, truth: Host) -> str:
    span = float(np.ptp(truth))
    score = psnr(image, truth, span) if span and image.shape == truth.shape else math.inf
    return f"{title}, {score:.2f} dB" if score < math.inf else title


def _unit_peak(tiles: Host) -> Host:
    return tiles / np.maximum(np.abs(tiles).max(axis=(2, 3, 4), keepdims=True), 1e-30)


def _mosaic(tiles: Host) -> Host:
    """Lay (groups, members, side, side, channels) out with a white line between tiles."""
    framed = np.pad(tiles, ((0, 0), (0, 0), (1, 0), (1, 0), (0, 0)), constant_values=1)
    picture = np.hstack([np.vstack(group) for group in framed])[1:, 1:]
    return picture if picture.shape[2] == 3 else picture.mean(axis=2)
