"""Fine-tuning the guide on undersampled MRI or CT, where no full scan exists.

It trains on reconstructions that are warped and measured again (see `scans_examples`), and
validates on lines or views that none of those reconstructions has seen.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import distributed

from mfoe._util.arrays import Array, Host
from mfoe.backends.dlpack import adopt, on_device_of
from mfoe.estimate.chosen import Settings
from mfoe.estimate.schedule import plan_job
from mfoe.model.weights import Weights
from mfoe.solvers import passes
from training.bridge import from_core, to_core
from training.guide.trainer import GuideTrainer
from training.noisy.scans_examples import Rescans, Scene, visible
from training.noisy.scans_passes import Rescan, ScanPass, Split, View
from training.noisy.scans_reading import read_slices
from training.recipe import Recipe
from training.validation import IMAGES

STEPS_A_SLICE = 12  # a slice's solve costs as much as six steps, so a short run reads few
LEAST_ERROR = 0.003  # of the range; below it, an example's weight stops growing


def prepare(
    kind: str, folders: Sequence[Path], start_weights: Weights, recipe: Recipe, device: str
) -> tuple["ScanTrainer", list[Split]]:
    """Return the trainer for folders of "mri" or "ct" scans, and what it validates on."""
    if recipe.guide != "inverse":
        raise ValueError("scans train the guide for inverse problems; set guide = 'inverse'")
    if start_weights.channels != 1:
        raise ValueError("scans are grey, and these weights are for colour; start from grey ones")
    if distributed.is_initialized():
        raise ValueError("scans train in one process; start it without torchrun")
    most = max(recipe.steps // STEPS_A_SLICE, IMAGES)
    trainer = ScanTrainer(
        start_weights, recipe, read_slices(kind, folders, start_weights, most), device
    )
    return trainer, trainer.splits


class ScanTrainer(GuideTrainer):
    """Trains the guide's network for inverse problems, and leaves all else as it is."""

    def __init__(
        self, weights: Weights, recipe: Recipe, slices: Sequence[Settings], device: str
    ) -> None:
        super().__init__(weights, recipe, [], device)
        self.splits: list[Split] = []
        first, scenes, scores = self.export(), [], []
        with on_device_of(torch.zeros(1, device=device)):
            for number, one in enumerate(slices):
                problem = replace(one.problem, weights=first).cut(self._sent)
                if number * IMAGES % len(slices) < IMAGES:  # so many, evenly spread
                    self.splits.append(split := Split.of(problem, one.parameters))
                    scores.append(split.score(x := split.solve(first)))
                else:
                    x = passes.solve(plan_job(problem, one.parameters)).x
                plain = replace(one.problem, weights=weights._unguided)
                scenes.append(Scene(torch.from_dlpack(x).cpu().numpy(), plain, one.parameters))
        self.first_score = fmean(scores)
        self.examples = Rescans(scenes, recipe)  # type: ignore[assignment]

    def prepare(self, example: Scene) -> Rescan:  # type: ignore[override]
        clean, problem, parameters = example
        assert problem.op is not None
        with on_device_of(torch.zeros(1, device=self.device)):
            sent = problem.cut(self._sent, weights=self.start._unguided)
            return Rescan.of(self._sent(clean), visible(problem.op), sent, parameters)

    def accumulate_gradient(self) -> float:
        """The loss is the root mean square error."""
        self.optimizer.zero_grad()
        examples, rng = self.drawn(), np.random.default_rng([self.recipe.seed, self.steps, 1])
        with on_device_of(torch.zeros(1, device=self.device)):
            return fmean(self.descend(one, View.numbered(int(rng.integers(8)))) for one in examples)

    def descend(self, example: Rescan, view: View) -> float:
        """Accumulate the gradient of one example's error, and return that error."""
        recipe, batch = self.recipe, example.seen(view)
        clean, mask = torch.from_dlpack(batch.clean), torch.from_dlpack(batch.mask)
        planes = batch.pilot[0, :, None], batch.data_gradient[0, :, None]
        (fields,) = self.networks["inverse"](*planes, batch.sigma.repeat(len(clean[0])))
        second = ScanPass(example, view, batch, adopt(fields.detach())[0])
        x = from_core(second.solve(recipe.max_iter), clean.shape).requires_grad_()
        loss = ((mask * (x - clean)).square().mean() + LEAST_ERROR**2).sqrt()
        upstream = to_core(torch.autograd.grad(loss, x)[0])
        (found,) = second.derivatives(to_core(x), upstream, recipe.backward_steps, recipe.damping)
        fields.backward(from_core(found, fields.shape))
        return float(loss.detach())

    def validate(self, images: Sequence[Any]) -> float:
        """Return the PSNR of what is held out of some of the `splits`."""
        if self.steps == 0:
            return self.first_score
        weights = self.export()
        with on_device_of(torch.zeros(1, device=self.device)):
            return fmean(split.score(split.solve(weights)) for split in images)

    def _sent(self, array: Host) -> Array:
        return adopt(torch.tensor(np.array(array), device=self.device))[0]
