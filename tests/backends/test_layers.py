"""The compiled layers of a network, against SciPy and against the portable path."""

import numpy as np
import pytest
from scipy import ndimage, special

import mfoe
from mfoe.backends.cpu.native import Native, instruction_sets
from mfoe.model import guide

pytestmark = [
    pytest.mark.parametrize("name", instruction_sets()),
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
]


def tolerance(dtype):
    return 1e-4 if dtype == np.float32 else 1e-12


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 5, 7), (1, 17, 4, 8), (3, 32, 13, 18)])
def test_a_layer_is_a_correlation_and_a_silu(name, dtype, size, shape, rng):
    weight, bias = 0.2 * rng.standard_normal((21, shape[1], size, size)), rng.standard_normal(21)
    bias[:2] = -200, 200  # far beyond what exp can hold
    x, onto = rng.standard_normal(shape), rng.standard_normal((shape[0], 21, *shape[2:]))
    sums = [
        [sum(ndimage.correlate(*pair, mode="constant") for pair in zip(image, taps, strict=True))]
        for image in x
        for taps in weight
    ]
    sums = np.reshape(sums, onto.shape) + bias[:, None, None]
    layers = Native(name).layers({"a1": weight, "a1_bias": bias})
    planes_last = np.moveaxis(np.moveaxis(x, 1, -1).copy(), -1, 1)
    for planes in x, planes_last:
        found = layers(planes.astype(dtype), "a1", onto=onto.astype(dtype))
        np.testing.assert_allclose(found, onto + sums * special.expit(sums), atol=tolerance(dtype))


def test_a_network_matches_the_portable_path_on_any_number_of_threads(
    name, dtype, random_weights, with_guide, rng
):
    network = with_guide(random_weights()).guide.networks["inverse"]
    inputs = [("picture", rng.standard_normal((2, 9, 60, 76)).astype(dtype))]
    expected, found = guide.logits(guide.banded(network), inputs, (59, 75)), []
    for count in 1, 3:
        mfoe.set_num_threads(count)
        found.append(guide.logits(Native(name).layers(network), inputs, (59, 75)))
    mfoe.set_num_threads(None)
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], expected, atol=tolerance(dtype))
