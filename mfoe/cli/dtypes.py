"""Whether a result can go back into its input's type."""

from dataclasses import replace

import numpy as np

from mfoe import files
from mfoe._util.arrays import Host
from mfoe.files import depth, formats, gaps
from mfoe.operators import Operator
from mfoe.tasks.task import Task

WINDOW, WINDOWS = 512, 4  # the side and the number of those by which a lazy result is judged
SMOOTHING = 3.0  # pixels: a Gaussian that stands in for the denoising


def loss(result: files.Image, task: Task, kind: formats.Format) -> str | None:
    """Say what the input's type would lose, if the format has floats that would not."""
    if kind in (formats.PNG, formats.JPEG, formats.DICOM, formats.BART):
        return None
    dtype = task.model.pixels.dtype
    if isinstance(result.pixels, np.ndarray):
        # Denoising gathers no light. What it puts above a saturated pixel is a guess.
        return depth.loss(result, dtype, kind, clipping=task.op is not None)
    if dtype.kind not in "iu":
        return None
    # A store's type is fixed before its first chunk is solved, so the input has to tell.
    windows = _windows(task)
    ops = (one.op for one in task.channels or [task] if isinstance(one.op, Operator))
    if psfs := [psf for op in ops if (psf := op.impulse_response()) is not None]:
        # A point's light is gathered into one pixel at the most.
        top = task.model.full_scale or np.iinfo(dtype).max
        if (
            np.ptp(np.quantile(gaps.fill_nan(windows, np.median), [0.5, 1]))
            / min(psf.max() for psf in psfs)
            > top
        ):
            return f"a deconvolved point may be clipped at {top:.0f}"
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(windows, SMOOTHING, axes=(1, 2))
    return depth.loss(replace(result, pixels=smooth), dtype, kind, clipping=False)


def _windows(task: Task) -> Host:
    """Return the middles of a few planes, from all over the stack."""
    planes, stack = gaps.with_nan(task.model), task.model.stack_shape
    sides = planes.shape[len(stack) :][:2]
    middle = [slice(max(side - WINDOW, 0) // 2, (side + WINDOW) // 2) for side in sides]
    count = int(np.prod(stack))
    chosen = np.unique((np.arange(WINDOWS) + 0.5) * count // WINDOWS).astype(int)
    return np.array([planes[*np.unravel_index(n, stack), *middle] for n in chosen], np.float32)
