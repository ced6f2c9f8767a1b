"""Descent methods for equation (1), on a batch of independent problems in lockstep."""

from mfoe.solvers.heavy_ball import HeavyBall
from mfoe.solvers.lbfgs import LBFGS
from mfoe.solvers.loop import Solver

__all__ = ["LBFGS", "SOLVERS", "HeavyBall"]

SOLVERS: dict[str, type[Solver]] = {"lbfgs": LBFGS, "heavy-ball": HeavyBall}
