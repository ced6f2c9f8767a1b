"""How far measurements are from being those of any image, where some of them are redundant."""

import math
from collections.abc import Callable

import numpy as np

from mfoe._util.arrays import Array, is_complex, like, namespace
from mfoe._util.linalg import conjugate_gradients, inner, random_array
from mfoe.operators.base import Operator
from mfoe.operators.fourier import fast_length, transform

# On a simulated scan, this many find 86% of the error, and 0.15% of the peak where there is none.
STEPS = 20
LEAST_REDUNDANCY = 1e-4  # of white noise's power. If a fit leaves less, it can explain anything.


def inconsistency(op: Operator, y: Array, measured: Array, enough: float = 0.0) -> float:
    """Return the deviation of the white noise that least squares would fit as badly as it fits `y`.

    Conjugate gradients take from `y` what an image explains. The same steps, taken on white noise,
    tell what share of any error goes with it. They end once the answer is below `enough`.
    `y` has a first axis of channels, and it and `op` are zero where `measured` is.
    """
    xp, norm = namespace(y), op.norm()
    if not (scale := float(xp.max(xp.abs(y)))):
        return 0.0
    filtered = ramp(y, op, y.shape[1] / (np.pi * max(op.shape[-2:])))
    noise = like(random_array(np.random.default_rng(0), (1, *y.shape[1:]), is_complex(y)), y)
    pair = filtered(xp.concat([y / scale, noise * measured]))
    whole, found = inner(pair[-1, ...], pair[-1, ...]), [math.inf]

    def forward(x: Array) -> Array:
        return filtered(op.forward(x)) / norm

    def adjoint(values: Array) -> Array:
        return op.adjoint(filtered(values)) / norm

    def of_y(a: Array, b: Array) -> float:
        return inner(a[:-1, ...], b[:-1, ...]) / y.shape[0]

    def measure(done: int, x: Array) -> bool:
        if done % 4 == 1 or done == STEPS:
            left = pair - forward(x)
            redundant = inner(left[-1, ...], left[-1, ...])
            some = redundant > LEAST_REDUNDANCY * whole
            found.append(scale * math.sqrt(of_y(left, left) / redundant) if some else 0.0)
        return found[-1] <= enough

    right = adjoint(pair)
    x = conjugate_gradients(lambda x: adjoint(forward(x)), right, STEPS, 1e-5, of_y, None, measure)
    if found[-1] > enough:
        measure(STEPS, x)
    return found[-1]


def ramp(y: Array, op: Operator, knee: float) -> Callable[[Array], Array]:
    """Return the filter after which all frequencies of x below `knee` count alike in projections.

    Other measurements are left as they are.
    """
    if op.measurement_kind() != "projections" or is_complex(y):
        return lambda values: values
    detectors = y.shape[-1]
    size = fast_length(2 * detectors)
    frequencies = np.maximum(np.fft.rfftfreq(size), 0.5 / size)
    gains = like(np.sqrt(np.minimum(frequencies / knee, 1)), y)

    def filtered(views: Array) -> Array:
        spectra = transform("rfftn", views, s=(size,), axes=(-1,)) * gains
        return transform("irfftn", spectra, s=(size,), axes=(-1,))[..., :detectors]

    return filtered
