"""Descent methods for equation (1), on a batch of independent problems in lockstep."""

from collections.abc import Callable

from mfoe.solvers.heavy_ball import HeavyBall
from mfoe.solvers.lbfgs import LBFGS
from mfoe.solvers.loop import Solver

__all__ = ["LBFGS", "SOLVERS", "HeavyBall"]

#: Each takes an objective and a start.
SOLVERS: dict[str, Callable[..., Solver]] = {"lbfgs": LBFGS.at, "heavy-ball": HeavyBall.at}
