"""``--reference`` and ``--plot``: comparing a result with the truth and with its input."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe._util.atomic import atomic_path
from mfoe._util.extras import require
from mfoe._util.metrics import psnr
from mfoe.ct.gaps import filled
from mfoe.files import gaps
from mfoe.files.checks import describe
from mfoe.files.writing import check_free, unwritable
from mfoe.plot import centre_of_contrast, compare, draw_cuts
from mfoe.stacks.shared import evenly_spaced
from mfoe.tasks.arrays import in_memory, to_numpy
from mfoe.tasks.task import Task, check_finite

PLOT_ENDINGS = (".png", ".pdf", ".svg", ".jpg")
INNER = np.s_[3:-3, 3:-3]  # where SSIM's window fits
PLOT_SIDE = 2048  # of the middle part that is drawn of a larger image


def read_reference(source: str, task: Task) -> tuple[Host, float]:
    """Return the true planes in the result's units, and the peak that PSNR refers to."""
    require("skimage.metrics", "io")
    image, model = files.read(source), task.model
    if image.pixels.shape == model.pixels.shape and model.slice_axis in image.stack_axes:
        image = replace(image, slice_axis=model.slice_axis)
    truth, shape = np.asarray(image.planes), model.planes.shape
    if truth.squeeze().shape != tuple(side for side in shape if side > 1):
        raise ValueError(
            f"{source} is {describe(truth.shape)}, but the result is {describe(shape)}; "
            "give a reference of that shape"
        )
    check_finite(truth, source, "a reference must have none")
    truth = _real(truth.reshape(shape))
    peak = image.full_scale or (1.0 if truth.min() >= 0 and 0.5 < truth.max() <= 1 else None)
    # An 8-bit reference is often held against 16 bits, or against floats from 0 to 1.
    wanted = model.full_scale
    if not wanted and model.pixels.dtype.kind == "f" and 0 < np.nanmax(model.pixels) < 2:
        wanted = 1.0
    if peak and wanted:
        return truth * (wanted / peak), wanted
    return truth, peak or float(np.ptp(truth)) or 1.0


def scores(x: Array, truth: Host, peak: float, task: Task) -> str:
    """Return PSNR and SSIM, as the means over the slices, away from their gaps."""
    ssim = require("skimage.metrics", "io").structural_similarity
    psnrs, ssims = [], []
    for index in np.ndindex(task.model.stack_shape):
        found = as_scored(np.asarray(x[index]), task)
        if not (known := ~np.isnan(found)).any():
            continue
        psnrs.append(psnr(found[known], truth[index][known], peak))
        if min(found.shape[:2]) >= 7:  # SSIM's window
            found, axis = np.where(known, found, truth[index]), task.channel_axis
            local = ssim(truth[index], found, data_range=peak, channel_axis=axis, full=True)[1]
            ssims += [local[INNER][known[INNER]].mean()] if known[INNER].any() else []
    similarity = f", SSIM {np.mean(ssims):.4f}" if ssims else ""
    return f"PSNR {np.mean(psnrs):.2f} dB{similarity} (peak {peak:g})"


def as_scored(x: Host, task: Task) -> Host:
    """Return a result's magnitude, clipped to what the input's type can hold."""
    top = task.model.full_scale
    return np.clip(_real(x), 0, top) if top else _real(x)


def check_plot(path: Path, force: bool) -> None:
    """Fail now where drawing would fail later."""
    require("matplotlib", "plot")
    if path.suffix.lower() not in PLOT_ENDINGS:
        raise ValueError(f"cannot draw {path}; end its name in one of {' '.join(PLOT_ENDINGS)}")
    check_free(path, force)


def plot(
    path: Path, x: Array, truth: Host | None, task: Task, spacing: Any, errors: Array | None = None
) -> None:
    """Draw the middle slice before and after, or three cuts through a volume."""
    (index,) = evenly_spaced(task.stack, 1)
    y, op = task.problem(index) if callable(task.op) else (task.y[index], task.op)
    if op is not None and op._members() and not callable(task.op):
        zoom = op.shape[0] // y.shape[1]
        images = {"first input": task.finish(y[0].repeat(zoom, 0).repeat(zoom, 1), op)}
    elif op is not None and (op.measurement_shape != op.shape or op.complex_measurements):
        images = {"direct reconstruction": task.finish(op.start(filled(in_memory(y))), op)}
    else:
        images = {"input": task.finish(y, op)}

    def shown(image: Array) -> Host:
        return gaps.fill_nan(_real(to_numpy(image[*map(_middle, image.shape[:2])])), np.min)

    def through(volume: Array) -> list[Host]:
        return [shown(volume[(*(slice(None),) * axis, at)]) for axis, at in enumerate(centre)]

    images["mfoe"] = x[index]
    if task.ndim == 3:
        centre = [side // 2 for side in images["mfoe"].shape[:3]]
        if isinstance(x, np.ndarray):
            centre = centre_of_contrast(gaps.fill_nan(x[index], np.mean))
        images |= {} if truth is None else {"reference": truth[index]}
        cuts = {name: through(volume) for name, volume in images.items()}
        figure = draw_cuts(cuts, spacing, None if errors is None else through(errors[index]))
    else:
        figure = compare(
            {name: shown(image) for name, image in images.items()},
            reference=None if truth is None else shown(truth[index]),
            psf=task.psf,
            uncertainty=None if errors is None else shown(errors[index]),
        )
    try:
        with atomic_path(path) as temporary:
            figure.savefig(temporary)
    except OSError as error:
        raise unwritable(path, error) from error


def _middle(side: int) -> slice:
    return slice(max(side - PLOT_SIDE, 0) // 2, (side + PLOT_SIDE) // 2)


def _real(values: Host) -> Host:
    return (np.abs(values) if values.dtype.kind == "c" else values).astype(np.float64)
