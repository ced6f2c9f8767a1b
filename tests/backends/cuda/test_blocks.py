"""The filters' energies and the fields' derivatives, against the portable path in float64."""

import pytest

from mfoe.backends.cuda import blocks
from mfoe.backends.cuda.fused import Fused
from mfoe.backends.portable import Portable

from .models import COLOUR, DEFAULT, DOUBLE, SINGLE, Model
from .test_fused import assert_close, inputs


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (DEFAULT, (2, 35, 66)),
        (DEFAULT, (1, 1, 3)),
        (COLOUR, (2, 6, 33)),
        (Model("spline", 1, 1, 7, DOUBLE), (1, 33, 4)),
        (Model("linf", 15, 1, 3, SINGLE), (1, 3, 4)),
    ],
    ids=str,
)
def test_both_match_the_portable_path(cupy, model, shape, random_fields, rng):
    weights, mu, _, x, v = inputs(model, rng, *shape)
    arrays = random_fields(weights, shape[0], shape[1:]).astype(model.dtype), x, v

    def results(backend, fields, x, v):
        return backend.energies(weights, x), backend.field_derivatives(weights, mu, fields, x, v)

    assert blocks.serves(weights, cupy.asarray(x), True) == (model.members < 15)
    found = results(Fused(), *map(cupy.asarray, arrays))
    expected = results(Portable(), *(array.astype(DOUBLE) for array in arrays))
    assert_close([result.get() for result in found], expected, model.dtype)


def test_the_energies_are_one_launch(emulated, rng):
    weights, _, _, x, _ = inputs(DEFAULT, rng, 1, 4, 4)
    Fused().energies(weights, x := emulated.asarray(x))
    emulated.counts.clear()
    Fused().energies(weights, x)
    assert +emulated.counts == {"launches": 1}
