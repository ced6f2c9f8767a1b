"""The solves of training on scans, each under the scan's own operator."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, Host, like, namespace, to_real
from mfoe._util.linalg import inner
from mfoe.estimate import holdout
from mfoe.estimate.inconsistency import ramp
from mfoe.estimate.schedule import TOL_FACTORS, default_tol, plan_job
from mfoe.model.weights import Weights
from mfoe.operators import MRI
from mfoe.solvers import passes
from mfoe.solvers.objective import Energy
from mfoe.solvers.precondition import Curvature, Preconditioner
from mfoe.solvers.problem import Parameters, Problem
from mfoe.solvers.scaled import Scaled
from training.guide.examples import Example
from training.guide.second_pass import SecondPass


def pilot_of(problem: Problem, parameters: Parameters) -> Array:
    """Return the end of a guided solve's first pass, which no guide changes."""
    problem = replace(problem, weights=problem.weights._unguided)
    tol = TOL_FACTORS["inverse"][0] * default_tol(problem, parameters)
    return passes.solve(plan_job(problem, parameters, tol=tol)).x


@dataclass(frozen=True)
class Split:
    """A slice, and its problem without the lines or views that are held out."""

    whole: Problem
    kept: Problem
    parameters: Parameters
    held: Array  #: like y: the root of a held-out measurement's weight, and else 0
    pilot: Array  #: of `kept`

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters) -> "Split":
        """Hold out a fifth of the views or readouts, or of the lines beyond the centre."""
        op = problem.op
        assert op is not None
        kept, _, held, counts = holdout.split(problem, marks := op._held_out())
        if min(counts) == 0:
            raise ValueError(
                "a scan has too few views, or lines beyond the centre of k-space, to hold some "
                "out; it needs three, so take it out of the folder"
            )
        if isinstance(op, MRI):  # whose preconditioner then knows of the gaps
            kept = replace(kept, op=replace(op, mask=op.mask & ~marks))
        held = held if problem.trust is None else held * problem.trust**0.5
        return cls(problem, kept, parameters, held, pilot_of(kept, parameters))

    def solve(self, weights: Weights) -> Array:
        """Return the image from the measurements that are kept."""
        problem = replace(self.kept, weights=weights)
        return passes.solve(plan_job(problem, self.parameters, self.pilot)).x

    def score(self, x: Array) -> float:
        """Return how well an image predicts the held-out measurements, as a PSNR."""
        op, y = self.whole.op, self.whole.y
        assert op is not None
        peak = self.parameters.data_range * self.whole.gain
        # With the ramp, the error of the views is that of the image.
        errors = ramp(y, op, 0.5)((op.forward(x) - y) * self.held / peak)
        return 10 * math.log10(inner(self.held, self.held) / inner(errors, errors))


@dataclass(frozen=True)
class View:
    """One of the eight ways to flip and transpose an image. The filters are not alike in them."""

    flips: tuple[int, ...]
    transposed: bool

    @classmethod
    def numbered(cls, number: int) -> "View":
        """Return one of them."""
        return cls(((), (-1,), (-2,), (-2, -1))[number // 2 % 4], number % 2 == 1)

    def __call__(self, images: Array) -> Array:
        images = namespace(images).flip(images, axis=self.flips)
        return images.mT if self.transposed else images

    def undone(self, images: Array) -> Array:
        """Return the images as they were."""
        return namespace(images).flip(images.mT if self.transposed else images, axis=self.flips)


@dataclass(frozen=True)
class Rescan:
    """An example on the solver's scale. Its images are (1, real planes, height, width)."""

    clean: Array
    pilot: Array
    data_gradient: Array
    visible: Array  #: 1 for the pixels whose error counts
    energy: Energy
    spectrum: Host  #: of H^T H, and even
    sigma: float

    @classmethod
    def of(cls, clean: Array, visible: Host, problem: Problem, parameters: Parameters) -> "Rescan":
        """Solve for the pilot."""
        xp, energy, spectrum = (
            namespace(clean),
            Scaled(problem, parameters).energy(),
            problem.spectrum,
        )
        assert spectrum is not None
        truth, pilot = (
            to_real((x - problem.offset) / parameters.data_range)
            for x in (clean, pilot_of(problem, parameters))
        )
        rows = truth, pilot, energy.data_gradient(pilot)
        truth, pilot, slope = (xp.reshape(row, (1, *problem.planes)) for row in rows)
        spectrum = (spectrum + np.roll(np.flip(spectrum), 1, (0, 1))) / 2
        return cls(truth, pilot, slope, like(visible, truth), energy, spectrum, parameters.sigma)

    def seen(self, view: View) -> Example:
        """Return it as a batch of one. Its y is the energy's, and its mask is `visible`."""
        xp, prior = namespace(self.pilot), self.energy.prior
        images = self.clean, self.pilot, self.data_gradient, self.visible
        clean, pilot, slope, mask = (
            xp.asarray(view(image), copy=True, order="C") for image in images
        )
        spectrum = np.roll(np.flip(self.spectrum, view.flips), 1, view.flips)  # 0 stays first
        gains = like(np.sqrt(spectrum.T if view.transposed else spectrum), pilot)
        numbers = np.array([self.sigma]), prior.lam / prior.weights.lam
        return Example(clean, self.energy.y, pilot, slope, mask, gains, *numbers)


class ScanPass(SecondPass):
    """The guided solve of a view of an example."""

    def __init__(self, example: Rescan, view: View, batch: Example, fields: Array) -> None:
        self.batch, self.xp, self.view, self.own = batch, namespace(fields), view, example.energy
        shape = tuple(batch.pilot.shape[1:])
        self.prior = replace(self.own.prior, shape=shape, fields=(fields,))
        trust = None if self.own.misfit is None else self.own.misfit.trust
        self.roots: Array = 1 if trust is None else trust**0.5
        self.energy = Energy(self.roots * batch.y, self.prior, self._forward, self._adjoint)
        data = Curvature.of(batch.gains**2, batch.mask / self.xp.mean(batch.mask))
        self.metric = Preconditioner.of(data, self.prior, batch.sigma)

    def _forward(self, x: Array) -> Array:
        images = self.view.undone(self.xp.reshape(x, self.batch.pilot.shape))
        return self.roots * self.own.forward(self._flat(images))

    def _adjoint(self, y: Array) -> Array:
        images = self.xp.reshape(self.own.adjoint(self.roots * y), (1, *self.own.prior.shape))
        return self._flat(self.view(images))
