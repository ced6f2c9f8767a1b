"""The report of one image's solve, and the warnings that it calls for."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from mfoe._util.arrays import Array, Host
from mfoe.estimate.options import Options
from mfoe.solvers.tiled import sum_histories


class ConvergenceWarning(RuntimeWarning):
    """A solve reached `max_iter` before it settled."""


class FitWarning(RuntimeWarning):
    """The result does not explain y as the noise model says it should, so it may be wrong."""


@dataclass(frozen=True)
class Outcome:
    """How a solve went. It does not hold the image."""

    options: Options  #: settled
    converged: bool
    evaluations: int
    history: Host
    outliers: int = 0  #: that were left out
    suspects: int = 0  #: that look like outliers, but were kept
    complaint: str | None = None  #: about the fit
    checked: bool = False  #: whether the fit was looked at
    #: Returns each pixel's deviation, if the options asked to remember the solve. Tiles do not.
    deviations: Callable[[], Array] | None = None
    unmeasured: str | None = None  #: what the operator does not see

    @property
    def fits(self) -> bool | None:
        """Whether the result explains y, or None if that is not known."""
        return False if self.complaint else self.checked or None

    @property
    def stopped(self) -> str:
        """Why the solve ended."""
        if not math.isfinite(self.history[-1]):
            return "overflow"
        return "converged" if self.converged else "max_iter"

    @classmethod
    def of_tiles(cls, tiles: Sequence["Outcome"]) -> "Outcome":
        """Return the outcome of an image, from those of its tiles. Overlaps count twice."""
        return cls(
            tiles[0].options,
            all(tile.converged for tile in tiles),
            sum(tile.evaluations for tile in tiles),
            sum_histories([tile.history for tile in tiles]),
            sum(tile.outliers for tile in tiles),
            sum(tile.suspects for tile in tiles),
            next((tile.complaint for tile in tiles if tile.complaint), None),
            all(tile.checked for tile in tiles),
            unmeasured=tiles[0].unmeasured,
        )


def warn(outcomes: Sequence[Outcome], stacklevel: int = 1) -> None:
    """Warn once of each thing that the user should know of a stack."""
    for message, kind in _messages(outcomes):
        warnings.warn(message, kind, stacklevel=stacklevel + 1)


def _messages(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, type[Warning]]]:
    def subject(count: int, one: str) -> str:
        return one if len(outcomes) == 1 else f"{count} of {len(outcomes)} images"

    if complaints := [outcome.complaint for outcome in outcomes if outcome.complaint]:
        yield f"{subject(len(complaints), 'the result')} may be wrong: {complaints[0]}", FitWarning
    if unsettled := sum(not outcome.converged for outcome in outcomes):
        advice = "" if complaints else "; raise max_iter, or tol"
        which = subject(unsettled, "the solve")
        yield f"{which} did not converge within max_iter iterations{advice}", ConvergenceWarning
    if left := sum(outcome.outliers for outcome in outcomes if outcome.options.outliers is None):
        message = (
            f"{left} of the measurements stand far out, as hot pixels and spikes do, and were left "
            "out; outliers=False keeps them, and outliers=True leaves them out without this warning"
        )
        yield message, RuntimeWarning
    if kept := sum(outcome.suspects for outcome in outcomes):
        message = (
            f"{kept} of the pixels lie far beyond the rest, as hot pixels and fill values do, and "
            "were kept; outliers=True replaces them, and outliers=False keeps them in silence"
        )
        yield message, RuntimeWarning
