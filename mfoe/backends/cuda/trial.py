"""Tries a kernel on each device before its first use, as not every card has been seen to run it."""

import warnings
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.backends.cuda.launch import Program, cupy

#: Runs a program on a small input. It gives each result, and what the portable path finds on the
#: host, which has nothing to compile.
SelfTest = Callable[[], Iterable[tuple[Array, Host]]]

_verdicts: dict[Hashable, bool] = {}


def passes(program: Program, trial: SelfTest, tolerance: float) -> bool:
    """Tell whether a program is right on the current device. Only the first call waits for it."""
    key = cupy(), cupy().cuda.Device().id, program
    if key not in _verdicts:
        error = np.max([_error(found.get(), expected) for found, expected in trial()])
        _verdicts[key] = bool(error <= tolerance)
        if not _verdicts[key]:
            warnings.warn(
                f"mfoe's kernel {program.file} is off by {error:.1e} on GPU {key[1]}, where "
                f"{tolerance:.0e} is allowed, so slower code takes its place. Results are not "
                "affected. Please report this, with the output of cupy.show_config().",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[key]


def _error(found: Host, expected: Host) -> float:
    """Return the largest difference, over the largest entry."""
    return float(np.abs(found - expected).max()) / max(float(np.abs(expected).max()), 1e-30)
