"""How far a scan is from being the projection of any image.

A bright scan has far less noise than error: its edges are finer than the pixels, the beam hardens,
the stage wobbles. A solve that trusts it down to its noise turns that error into speckle.
"""

import math

import numpy as np

from mfoe._util.arrays import Array, like, namespace
from mfoe._util.linalg import conjugate_gradients, inner
from mfoe.operators.base import Operator
from mfoe.operators.fourier import fast_length, transform

# On a simulated engine, this many find 86% of the error, and 0.15% of the peak where there is none.
STEPS = 20
# Of the steps from one detector to the next. On the engine, the pixels' size leaves 0.14 of them,
# and an axis that is half a detector off 0.84. That is a fault to report, and not to smooth over.
MOST_ERROR = 0.3


def with_error(op: Operator, y: Array, pixel_size: float, noise: float) -> float:
    """Return the deviation of one measurement's noise and error together.

    `noise` may be a guess that is too high, as where the object leaves no run of detectors quiet.
    """
    steps = y[..., 1:] - y[..., :-1]
    most = MOST_ERROR * math.sqrt(inner(steps, steps) / max(math.prod(steps.shape), 1))
    return min(inconsistency(op, y, pixel_size), max(noise, most))


def inconsistency(op: Operator, y: Array, pixel_size: float) -> float:
    """Return the deviation of the white noise that least squares would fit as badly as it fits `y`.

    Conjugate gradients take from `y` what an image explains. The same steps, taken on white noise,
    tell what share of any error goes with it.
    """
    xp, detectors = namespace(y), y.shape[-1]
    if not (scale := float(xp.max(xp.abs(y)))):
        return 0.0
    # The views overlap below this frequency, and evening that out saves most of the steps.
    overlap, size = y.shape[0] / (np.pi * max(op.shape[-2:])), fast_length(2 * detectors)
    frequencies = np.maximum(np.fft.rfftfreq(size), 0.5 / size)
    gains = like(np.sqrt(np.minimum(frequencies / overlap, 1)), y)

    def filtered(views: Array) -> Array:
        spectra = transform("rfftn", views, s=(size,), axes=(-1,)) * gains
        return transform("irfftn", spectra, s=(size,), axes=(-1,))[..., :detectors]

    def forward(x: Array) -> Array:
        return filtered(op.forward(x)) / pixel_size

    def adjoint(views: Array) -> Array:
        return op.adjoint(filtered(views)) / pixel_size

    def of_scan(a: Array, b: Array) -> float:
        return inner(a[0, ...], b[0, ...])

    noise = like(np.random.default_rng(0).standard_normal(y.shape, np.float32), y)
    pair = filtered(xp.stack([y / scale, noise]))
    fit = conjugate_gradients(lambda x: adjoint(forward(x)), adjoint(pair), STEPS, 1e-5, of_scan)
    left = pair - forward(fit)
    return scale * math.sqrt(of_scan(left, left) / (inner(left[1, ...], left[1, ...]) or math.inf))
