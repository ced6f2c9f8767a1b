"""What came of one image's solve, and the warnings that it calls for."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from mfoe._util.arrays import Host
from mfoe.problem.options import Options


class ConvergenceWarning(RuntimeWarning):
    """A solve reached `max_iter` before it settled."""


@dataclass(frozen=True)
class Outcome:
    """All but the image."""

    options: Options  #: settled
    converged: bool
    evaluations: int
    history: Host


def warn(outcomes: Sequence[Outcome], stacklevel: int = 1) -> None:
    """Warn once of each thing that went wrong in a stack."""
    if unsettled := sum(not outcome.converged for outcome in outcomes):
        which = "the solve" if len(outcomes) == 1 else f"{unsettled} of {len(outcomes)} images"
        message = f"{which} did not converge within max_iter iterations; raise max_iter, or tol"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
