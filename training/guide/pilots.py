"""Each example's pilot, made on the device that trains."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import grey_closing

from mfoe import backends
from mfoe._util.arrays import Array
from mfoe.backends.dlpack import adopt, on_device_of
from mfoe.estimate.schedule import TOL_FACTORS, default_tol, plan_job
from mfoe.model.starter import Starter
from mfoe.model.weights import Weights
from mfoe.solvers import passes
from training.guide.examples import Example, Posed
from training.simulation.operators import MaskedFilter

PILOT_ITERATIONS = 80
WIDE_HOLE = 8  # pixels


@dataclass(frozen=True)
class Pilots:
    """Makes pilots as a solve with the guide will."""

    weights: Weights  #: without a guide
    any_noise: bool
    network: Starter | None  #: whose guess serves in denoising

    def example(self, posed: Posed, device: str) -> Example:
        """Return the whole example, on the host, where cutting patches from it takes no launch."""
        clean, y, op = posed.clean, posed.problem.y, posed.problem.op
        sent = torch.tensor(y, device=device)
        with on_device_of(sent):
            found = self.pilot(posed, adopt(sent)[0])
            pilot, gradient = (torch.from_dlpack(array).cpu().numpy() for array in found)
        numbers = np.array(posed.parameters.sigma), np.array(posed.parameters.lam)
        if not isinstance(op, MaskedFilter):
            ones = np.broadcast_to(np.float32(1), clean[:1].shape)
            return Example(clean, y, pilot, gradient, ones, ones, *numbers)
        if self.any_noise:  # the error inside a wide hole would outweigh that beside it
            clean = np.where(grey_closing(op.mask, WIDE_HOLE, mode="wrap") > 0, clean, pilot)
        return Example(clean, y, pilot, gradient, op.mask[None], op.gains[None], *numbers)

    def pilot(self, posed: Posed, y: Array) -> tuple[Array, Array]:
        """Return the pilot and the data term's gradient, on the device of the measurements `y`."""
        problem, parameters = replace(posed.problem, y=y, weights=self.weights), posed.parameters
        if self.network and not posed.solved:
            x = self.network(y[None], np.array([parameters.sigma]), backends.select(y).layers)[0]
        else:
            tol = None
            if posed.task == "volume":
                tol = default_tol(problem, parameters) * TOL_FACTORS["volume"][0]
            x = passes.solve(plan_job(problem, parameters, None, tol, PILOT_ITERATIONS)).x
        if (op := problem.op) is None:
            return x, y - x
        return x, op.adjoint(y - op.forward(x)) / parameters.lam
