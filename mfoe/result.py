"""What `mfoe.minimize` returns."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.noise.inexact import Inexact
from mfoe.noise.level import Level, Levels
from mfoe.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` found, and how.

    For a batch, everything but `x` is a NumPy array of the batch's shape. While it lives, it
    holds copies of y and x, so that ``mfoe.uncertainty(result)`` need not solve again.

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
    unmeasured : str or None
        In words, if the operator does not see the mean of x, and what was put in its place.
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
    unmeasured: Any = None


def report(outcome: Outcome) -> dict[str, Any]:
    """Return the fields of one image's `Result`, but for x."""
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
        "unmeasured": outcome.unmeasured,
        "fits": outcome.fits,
        "spacing": outcome.options.spacing,
    }


def shaped(values: list[Any], batch: tuple[int, ...]) -> Any:
    """Return the values of a batch's images as an array of its shape."""
    if not batch:
        return values[0]
    if any(isinstance(value, Level) for value in values):
        return Levels.of(values, batch)
    plain = all(isinstance(value, numbers.Number) for value in values)
    return np.fromiter(values, type(values[0]) if plain else object).reshape(batch)
