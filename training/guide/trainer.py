"""One step of the guide's training, and the state that a checkpoint holds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfoe._util import metrics
from mfoe._util.arrays import Host
from mfoe.estimate.schedule import plan_job
from mfoe.model.guide import IMAGE_TASKS, TASKS, Guide, widths_of
from mfoe.model.starter import FILES, Starter
from mfoe.model.weights import Weights
from mfoe.solvers import passes
from training.checkpoint import weights_as_tensor
from training.guide.backward import backpropagate
from training.guide.examples import Example, Pool, Posed
from training.guide.network import Network
from training.guide.pilots import PILOT_ITERATIONS, Pilots
from training.outer import Outer, process_share
from training.recipe import Recipe
from training.simulation.problems import blind_denoising, inverse_problem
from training.soap import Soap
from training.validation import denoising_psnr, psnr

REFRESH = 50  # steps between the optimizer's changes of basis, each of which costs two steps
VALIDATION_PROBLEMS = 24
# These multiply the recipe's iterations. An operator's flat directions take longer to settle. And a
# rough solve gives a gradient that is good enough (a cosine of 0.94) until the run nears its end.
INVERSE_EFFORT, LAST_EFFORT = 1.8, 1.7


class GuideTrainer(Outer):
    """Trains the networks that ``recipe.guide`` names, in turn."""

    examples: Pool

    def __init__(
        self, weights: Weights, recipe: Recipe, images: Sequence[Host], device: str
    ) -> None:
        self.start, self.device = weights, device
        self.tasks = IMAGE_TASKS if recipe.guide == "both" else (recipe.guide,)
        held = {*(weights.guide.networks if weights.guide else ())}
        held |= {"volume"} if recipe.guide == "volume" else {*IMAGE_TASKS}
        self.networks = {task: self._network(task, recipe) for task in TASKS if task in held}
        module = nn.ModuleDict(self.networks).to(device)
        self.any_noise = recipe.noise == "any" or bool(weights.guide and weights.guide.any_noise)
        self.own_pilot = _own_pilot(weights, recipe)
        pilot = self.export()._pilot if self.any_noise and weights.channels in FILES else None
        self.pilots = Pilots(weights._unguided, self.any_noise, pilot)
        self.examples = Pool(
            weights._unguided, images, recipe, self.tasks, self.any_noise, process_share()
        )
        super().__init__(recipe, module, Soap.for_layers(module, REFRESH), (recipe.rate,) * 2)

    def accumulate_gradient(self) -> float:
        """The loss is the error over the pilot's, with much noise counting little more."""
        self.optimizer.zero_grad()
        loss = self.backward(self.examples.task(self.steps), self.batch())
        return self._gathered(loss / self.recipe.batch)

    def prepare(self, example: Posed) -> Example:
        return self.pilots.example(example, self.device)

    def batch(self) -> Example:
        """Draw this step's patches."""
        return self.examples.batch(self.steps, self.drawn())

    def backward(self, task: str, batch: Example) -> Tensor:
        """Return the sum of the patches' losses, and accumulate its gradient."""
        recipe, denoising = self.recipe, task != "inverse"
        effort = 1 + (LAST_EFFORT - 1) * (self.steps / recipe.steps) ** 3
        effort *= 1 if denoising else INVERSE_EFFORT
        tensors = [torch.tensor(part, device=self.device) for part in batch[:6]]
        clean, _, pilot, *_ = tensors

        def losses(x: Tensor) -> Tensor:
            rms = ((x - clean).square().flatten(1).mean(dim=1) + 1e-12).sqrt()
            # A typical patch is 0.115 sqrt(sigma) off in denoising, and 0.04 under an operator.
            if denoising:
                return rms / torch.tensor(0.115 * np.sqrt(batch.sigma)).to(rms)
            return 2 * (rms / 0.04).sqrt()

        sent, before = Example._make([*tensors, *batch[6:]]), losses(pilot)
        return backpropagate(
            self.networks[task], sent, lambda x: (losses(x) - before).sum(), recipe, effort
        )

    def export(self, training: Mapping[str, Any] | None = None) -> Weights:
        networks = {task: network.export() for task, network in self.networks.items()}
        guide = Guide(networks, self.any_noise, self.own_pilot)
        return replace(self.start, guide=guide, training=training or {})

    def validate(self, images: Sequence[Host]) -> float:
        """A recipe for any noise is scored on that too, as it trades one for the other."""
        weights, any_noise, scores = self.export(), self.recipe.noise == "any", []
        side = min(self.recipe.patch, *(min(image.shape[1:]) for image in images))
        numbers = range(min(VALIDATION_PROBLEMS, 4 * len(images)))
        if self.tasks != ("inverse",):
            scores.append(denoising_psnr(weights, images, self.recipe))
        if "denoising" in self.tasks and any_noise:
            rng = np.random.default_rng(0)
            shots = (blind_denoising(weights._unguided, images, 2 * side, rng) for _ in numbers)
            each = [metrics.psnr(_solve(weights, *posed), clean, 1) for clean, *posed in shots]
            scores.append(float(np.mean(each)))
        if "inverse" in self.tasks:
            rng = np.random.default_rng(0)
            drawn = (
                inverse_problem(weights, images[n % len(images)], side, rng, any_noise)
                for n in numbers
            )
            each = [psnr(_solve(weights, *posed), clean) for clean, *posed in drawn]
            scores.append(float(np.mean(each)))
        return float(np.mean(scores))

    def state(self) -> dict[str, Any]:
        return {**super().state(), "start": weights_as_tensor(self.start)}

    def _network(self, task: str, recipe: Recipe) -> Network:
        """Start from the weights' own network, or else from the nearest that has been trained."""
        own = self.start.guide.networks if self.start.guide else {}
        layers, widths = own.get(task), recipe.guide_widths
        if task in self.tasks and (layers is None or not layers["fields"].any()):
            lenders = own
            if recipe.guide_from and not own:
                if (lender := Weights.load(recipe.guide_from).guide) is None:
                    raise ValueError(f"{recipe.guide_from} has no guide; leave out guide_from")
                lenders = lender.networks
            nearest = (lenders[name] for name in (task, *TASKS) if name in lenders)
            layers = next((one for one in nearest if one["fields"].any()), layers)
        widths = widths_of(layers) if own and layers else widths
        network = Network(self.start, task, widths, recipe.seed)
        if layers is not None:
            network.take_over(layers)
        return network


def _solve(weights: Weights, problem: Any, parameters: Any) -> Host:
    job = plan_job(replace(problem, weights=weights), parameters, max_iter=2 * PILOT_ITERATIONS)
    return np.asarray(passes.solve(job).x)


def _own_pilot(weights: Weights, recipe: Recipe) -> Mapping[str, Host] | None:
    """Return the layers of the pilot network that the new weights are to hold, if any."""
    if not recipe.pilot_from:
        return weights.guide.pilot if weights.guide else None
    layers = Starter.load(Path(recipe.pilot_from)).layers
    if (channels := len(layers["fields"]) // 4) != weights.channels:
        raise ValueError(
            f"{recipe.pilot_from} is for {channels} channels, and the weights have "
            f"{weights.channels}; train the pilot with as many"
        )
    return {name: values.astype(np.float16) for name, values in layers.items()}
