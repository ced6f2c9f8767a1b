"""A parametric bootstrap: images like the result are measured and solved for as the scene was."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Array, clip, is_complex, like, namespace, smooth, widen
from mfoe._util.linalg import random_array
from mfoe.estimate.chosen import Settings
from mfoe.solvers import passes

# A result lacks what its solve loses, so measuring it again as it is would miss the bias. Of six
# kinds of scene, these two ranked the errors best on training problems; a third added 2%.
SHARPENING = 1.5
TEXTURE = 0.35, 1.0, 2.0  # the shares of three octaves, from the finest

#: Gets settings and their solve's image, and puts back what the user's result gets back.
Finish = Callable[[Settings, Array], Array]


@dataclass(frozen=True)
class Bootstrap:
    """Images as the solver sees them, without their margin and over the data range."""

    x: Array
    returned: Array  #: the part of x that was put back after the solve
    errors: tuple[Array, ...]  #: of the simulated solves
    gradient: Array  #: of the solve's data term, with each residual over its own deviation
    simulated_gradient: Array  #: that of the first simulated solve
    unmeasured: Array  #: 1 at the pixels that no measurement depends on
    noise: float  #: over the operator's gain
    denoising: bool
    independent: bool

    @classmethod
    def of(cls, settings: Settings, plain: Array, finish: Finish) -> "Bootstrap":
        """Solve twice more. `plain` is the solver's result, with its margin."""
        x = finish(settings, plain)
        problem, xp, rng = settings.problem, namespace(x), np.random.default_rng(0)
        ndim, span = problem.ndim, settings.parameters.data_range
        gain = 1.0 if problem.op is None else problem.gain
        detail = x - smooth(x, ndim)
        amplitude = span * xp.sqrt(widen(smooth(power(detail / span), ndim), 2, ndim))
        scenes = x + SHARPENING * detail, x + amplitude * _texture(x, ndim, rng)
        scanner = _Simulation.of(settings, x)
        errors, gradients = [], []
        for scene in (clip(s, *problem.bounds) if problem.bounds else s for s in scenes):
            y = scanner.forward(scene) + scanner.noise(rng)
            simulated = scanner.settings_for(y)
            found = passes.solve(simulated.job()).x
            errors.append(finish(simulated, found) - scene)
            gradients.append(scanner.gradient(y, found) / gain**2)

        def seen(image: Array) -> Array:
            return image[(..., *problem.crop)] / span

        blind = scanner.adjoint(_white(problem.y, rng))[(..., *problem.crop)] == 0
        return cls(
            seen(x),
            seen(x - plain),
            tuple(map(seen, errors)),
            seen(scanner.gradient(problem.y, plain) / gain**2),
            seen(gradients[0]),
            xp.astype(blind, amplitude.dtype),
            settings.parameters.noise / (gain * span),
            problem.op is None,
            settings.treatment.independent,
        )


def power(x: Array) -> Array:
    """Return the square, or for complex numbers the mean of those of their parts."""
    xp = namespace(x)
    return (xp.real(x) ** 2 + xp.imag(x) ** 2) / 2 if is_complex(x) else x * x


@dataclass(frozen=True)
class _Simulation:
    """The instrument, after any transform that stabilises the variance."""

    settings: Settings
    deviations: Array  #: of each measurement over the typical one; 0 where none is made
    trust: Array | None  #: of least squares, in place of the noise's own likelihood

    @classmethod
    def of(cls, settings: Settings, x: Array) -> "_Simulation":
        problem, found, xp = settings.problem, settings.measurements, namespace(x)
        ones = xp.ones_like(abs(problem.y))
        trust, balance = problem.trust, ones
        if (uneven := settings.treatment.deviations) is not None:
            expected = x if problem.op is None else problem.op.forward(x)
            trust = (ones if trust is None else trust) / uneven(expected) ** 2
        elif settings.treatment.mixing is None and problem.op is not found.problem.op:
            assert found.problem.op is not None
            balanced = found.problem.op._balanced()
            balance = ones * (1 if balanced is None else like(balanced[0], ones))
        weights = ones if trust is None else trust
        measured = (weights > 0) if problem.op is None else (weights > 0) & (problem.response != 0)
        deviations = balance / xp.sqrt(xp.where(measured, weights, ones))
        return cls(settings, xp.where(measured, deviations, xp.zeros_like(ones)), trust)

    def forward(self, x: Array) -> Array:
        op = self.settings.problem.op
        return x if op is None else op.forward(x)

    def adjoint(self, y: Array) -> Array:
        op, xp = self.settings.problem.op, namespace(y)
        y = xp.where(self.deviations > 0, y, xp.zeros_like(y))
        return y if op is None else op.adjoint(y)

    def noise(self, rng: np.random.Generator) -> Array:
        settings = self.settings
        return settings.parameters.noise * self.deviations * _white(settings.problem.y, rng)

    def gradient(self, y: Array, x: Array) -> Array:
        residual, trust = y - self.forward(x), self.settings.problem.trust
        return self.adjoint(residual if trust is None else residual * namespace(y).sqrt(trust))

    def settings_for(self, y: Array) -> Settings:
        problem = replace(self.settings.problem, y=y, trust=self.trust, likelihood=None, sides=None)
        return replace(self.settings, problem=problem)


def _white(model: Array, rng: np.random.Generator) -> Array:
    return like(random_array(rng, tuple(model.shape), is_complex(model)), model)


def _texture(model: Array, ndim: int, rng: np.random.Generator) -> Array:
    """Return noise whose power falls with the frequency, as a scene's does."""
    fine = _white(model, rng)
    middle = widen(fine, 1, ndim)
    octaves = fine, middle, widen(middle, 2, ndim)
    texture = sum(share * octave for share, octave in zip(TEXTURE, octaves, strict=True))
    return texture / float(namespace(model).mean(power(texture))) ** 0.5
