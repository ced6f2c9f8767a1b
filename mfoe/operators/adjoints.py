"""The dot test, which tells whether an operator's adjoint matches its forward."""

import math

import numpy as np

from mfoe._util.arrays import Array, like
from mfoe._util.linalg import inner, random_array
from mfoe.operators.base import Operator
from mfoe.operators.inputs import floating

# Rounding in single precision gives up to 1e-5; a wrong boundary rule, 1e-2 and more.
TOLERANCE = 1e-3


def check_adjoint(op: Operator, reference: Array, rtol: float) -> float:
    """Return the mismatch on arrays like `reference`, and raise if it is above `rtol`."""

    def probe(shape: tuple[int, ...], complex_valued: bool) -> Array:
        values = random_array(rng, shape, complex_valued)
        if reference is None:
            return op._probe(values)
        return like(values, reference, floating(like(0, reference), complex_valued).dtype)

    rng, trials = np.random.default_rng(0), []
    for _ in range(3):
        x, v = (
            probe(op.shape, op.complex_image),
            probe(op.measurement_shape, op.complex_measurements),
        )
        measured, back = op.forward(x), op.adjoint(v)
        # Against white noise, an inner product is about as large as the other vector's norm.
        size = math.sqrt((inner(measured, measured) + inner(back, back)) / 2)
        trials.append((inner(measured, v), inner(x, back), size))
    left, right, sizes = np.array(trials).T
    if not np.isfinite(trials).all():
        raise ValueError(f"{op._name} returns NaN or infinity for finite input; it must be linear")
    if not sizes.any():
        raise ValueError(f"{op._name} maps every image to zero, so nothing is measured")
    mismatch = math.hypot(*(left - right)) / math.hypot(*sizes)
    if mismatch <= rtol:
        return mismatch
    remedy = "look for a missing flip or conjugate, another boundary rule, or an inverse"
    if left.all() and np.allclose(right / left, right[0] / left[0], rtol=1e-2, atol=0):
        remedy = f"it is {right[0] / left[0]:.6g} times the true adjoint, so check its scaling"
    raise ValueError(
        f"the adjoint of {op._name} does not match its forward: <H x, v> and <x, H^T v> differ "
        f"by {mismatch:.2g} of their size, where {rtol:g} is allowed; {remedy}"
    )
