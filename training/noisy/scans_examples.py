"""Examples for equivariant imaging (Chen, Tachella and Davies 2021).

A scan resolves some directions and misses others. Turned and shrunk, its reconstruction has real
detail where the scanner measures nothing, and so can stand for a truth.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import affine_transform

from mfoe._util.arrays import Host
from mfoe.estimate.holdout import measured_entries
from mfoe.operators import MRI, NonCartesianMRI, Operator
from mfoe.operators.mri.encoding import Encoding
from mfoe.solvers.problem import Parameters, Problem
from training.loader import Examples
from training.recipe import Recipe

# On validation heads at 8 times, 0.9 to 1.25 does about as well, and 1.4 to 2.3 gains half as much.
MOST_SHRINKING = 1.6
GROUP = 8  # examples that take turns, until each has been used `reuse` times


class Scene(NamedTuple):
    """An image of (1, height, width), and how it is measured."""

    clean: Host
    problem: Problem
    parameters: Parameters


@dataclass
class Rescans(Examples):
    """Reconstructions that are warped, and measured again with their own operator and noise."""

    scenes: Sequence[Scene]
    recipe: Recipe

    def __getitem__(self, key: int) -> Scene:
        rng = np.random.default_rng([self.recipe.seed, key])
        image, problem, parameters = self.scenes[key % len(self.scenes)]
        op = problem.op
        assert op is not None
        if isinstance(op, MRI):  # the guide reads one real plane at a time, and two cost double
            image, op = np.abs(image), replace(op, real=True)
        clean = warped(image * visible(op), op, rng) * visible(op)
        if has_bands(op):
            clean, op = band(clean, op, self.recipe.patch, rng)
            problem = replace(problem, trust=None)
        exact = Problem(
            op.forward(clean), op, problem.weights, crop=problem.crop, trust=problem.trust
        )
        y = exact.y + parameters.noise * _noise(exact, rng)
        return Scene(clean, replace(exact, y=y.astype(exact.y.dtype)), parameters)

    def keys(self, step: int) -> list[int]:
        banded = all(has_bands(scene.problem.op) for scene in self.scenes)
        count, uses = self.recipe.batch if banded else 1, GROUP * self.recipe.reuse
        return [n // uses * GROUP + n % GROUP for n in range(step * count, (step + 1) * count)]

    def reused(self, key: int, step: int) -> bool:
        return key // GROUP >= self.keys(step + 1)[0] // GROUP


def visible(op: Operator) -> Host:
    """Mark the pixels that a coil sees, or all. The others only continue the rim."""
    return op._coil_power() > 0 if isinstance(op, Encoding) else np.ones(op.shape, bool)


def warped(image: Host, op: Operator, rng: Generator) -> Host:
    """Return the image mirrored or not, turned by 45 to 135 degrees either way, and shrunk."""
    periodic = isinstance(op, Encoding)  # so copies fill the room; around a CT's object is air
    grid = np.array(op._grid if isinstance(op, Encoding) else op.shape)
    angle, shrinking = rng.uniform(0.25, 0.75) * np.pi, rng.uniform(1, MOST_SHRINKING)
    cos, sin = np.cos(angle), np.sin(angle)
    matrix = shrinking * np.array([[cos, -sin], [sin, cos]]) * rng.choice([-1, 1], 2)
    shift = rng.uniform(-0.35, 0.35, 2) * (shrinking - 1) * grid
    offset = (grid - 1) / 2 + shift - matrix @ (grid - 1) / 2
    mode = "grid-wrap" if periodic else "grid-constant"
    sets = [affine_transform(one, matrix, offset, mode=mode) for one in image.reshape(-1, *grid)]
    return np.reshape(sets, image.shape)


def has_bands(op: Operator | None) -> bool:
    """Tell whether whole lines are sampled, so that each place along them is a problem apart."""
    return isinstance(op, MRI) and len(op._across()) == 1


def band(image: Host, op: Operator, width: int, rng: Generator) -> tuple[Host, MRI]:
    """Return a few places along the readout, likelier ones with contrast, and their operator.

    At an equal cost, whole slices gain a third less on validation heads.
    """
    assert isinstance(op, MRI)
    (across,), sets = op._across(), image.reshape(-1, *op._grid)
    contrast = sets.std(axis=across).sum(axis=0, dtype=np.float64)
    width = min(width, len(contrast))
    chances = np.convolve(contrast, np.ones(width), "valid")
    first = rng.choice(len(chances), p=chances / chances.sum())
    part: Any = (..., slice(first, first + width), *[slice(None)] * (across == -1))
    cut = replace(op, mask=op.mask[part], maps=None if op.maps is None else op.maps[part])
    return sets[part].reshape(1, *cut.shape), cut


def _noise(problem: Problem, rng: Generator) -> Host:
    """Return noise whose typical deviation is 1, as the problem weighs its measurements."""
    parts = rng.standard_normal((2, *problem.y.shape))
    noise = parts[0] + 1j * parts[1] if np.iscomplexobj(problem.y) else parts[0]
    if problem.trust is not None:
        noise /= np.sqrt(np.where(problem.trust > 0, problem.trust, 1))
    if isinstance(problem.op, NonCartesianMRI):
        noise *= problem.op._factors()
    return np.asarray(noise * measured_entries(problem))
