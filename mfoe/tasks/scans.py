"""The part that `mfoe.ct.reconstruct` and `mfoe.mri.reconstruct` share: read, solve, return."""

import inspect
from collections.abc import Callable
from typing import Any

from mfoe._util.arrays import Array
from mfoe.backends.dlpack import on_device_of
from mfoe.estimate.options import Options
from mfoe.tasks import notes
from mfoe.tasks.inputs import Named, Source, scan_of
from mfoe.tasks.solving import solve_here
from mfoe.tasks.task import Task


def reconstructed(
    scan: Any,
    task_of: Callable[[Source | Named], Task],
    weights: Any = None,
    progress: bool = False,
    **keywords: Any,
) -> Array:
    """Return the image of a user's array or file. The `keywords` are those of a solve."""
    known = set(inspect.signature(Options.check).parameters) - {"ndim"}
    if unknown := sorted(set(keywords) - known):
        raise TypeError(f"{unknown[0]} is no option of a scan; see the function's help for those")
    options = Options.check(**keywords)
    if options.deviations is not None:
        raise ValueError("noise is an array, which only mfoe.solve takes; pass one number")
    with on_device_of(scan):
        source, restore = scan_of(scan)
        task = task_of(source)
        if options.spacing and task.ndim == 2:
            raise ValueError("spacing is for the voxels of a volume; pass volume=True too")
        x, outcomes = solve_here(task, weights, task.completed(options), None, progress)
        notes.note(f"noise: {outcomes[len(outcomes) // 2].options.noise}")
        return restore(task.model.with_planes(x).pixels)
