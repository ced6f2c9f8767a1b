"""The course of a solve, as data. `mfoe.estimate.schedule` chooses it, and `passes` follows it."""

from dataclasses import dataclass
from typing import Literal

from mfoe.operators.base import Operator


@dataclass(frozen=True)
class Stop:
    """How the change that is held against the tolerance is measured."""

    #: Steps that it is the mean of. One says little: that after a restart or a failure is tiny.
    window: int = 5
    least_steps: int = 0
    #: Between these counts of steps, the tolerance falls in proportion to the count.
    tightening: tuple[float, float] = (1, 1)
    earlier: int = 0  #: steps that count towards that
    #: The shape of a row, and the part of it that counts, if not all.
    seen: tuple[tuple[int, ...], tuple[slice, ...]] | None = None


@dataclass(frozen=True)
class Stage:
    """Some steps on an easier energy, with sigma and lam multiplied by these factors."""

    steps: int
    sigma: float
    lam: float


@dataclass(frozen=True)
class Pass:
    """A descent on one energy, after any stages on pixels twice as wide and on its own."""

    stop: Stop
    memory: int  #: pairs of L-BFGS
    loosening: float = 1  #: multiplies the tolerance
    coarse: tuple[Stage, ...] = ()
    fine: tuple[Stage, ...] = ()


@dataclass(frozen=True)
class Schedule:
    """All that a solve does. Jobs with equal ones can share a batch."""

    final: Pass
    #: The user's or the operator's image, y less its finest detail, or the starter's guess.
    start: Literal["given", "smoothed", "starter"]
    #: The weight of the data's curvature in the preconditioner, or None to go without one.
    data_share: float | None
    #: The task of the guide, and what it reads: the end of a first pass, or the starter's pilot.
    task: str | None = None
    pilot: Pass | None = None
    halved: Operator | None = None  #: for the coarse stages, if the operator has such a form
    tiled: bool = False  #: whether a denoising goes by tiles, or slice by slice
    exact: bool = True  #: whether the tolerance needs the gradient in full precision
